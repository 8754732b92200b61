"""Tables as files in every format, and their evaluation with no server."""

import csv
import io
import json
from itertools import count

import openpyxl
import polars as pl
import pytest

from propensity.evaluation.evaluate import evaluate
from propensity.evaluation.options import EvaluationOptions
from propensity.model.errors import Problem
from propensity.model.limits import Limits
from propensity.tables.source import Source


def as_csv(rows, **dialect):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), **{"lineterminator": "\n", **dialect})
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def as_jsonl(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def as_json(rows, **style):
    return json.dumps(rows, **style).encode()


def as_parquet(rows, **types):
    frame = pl.DataFrame(rows, infer_schema_length=None, strict=False)
    frame.cast(types).write_parquet(file := io.BytesIO())
    return file.getvalue()


def as_xlsx(rows):
    return workbook(Sheet1=grid(rows))


def grid(rows):
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


WRITERS = {
    "csv": as_csv,
    "tsv": lambda rows: as_csv(rows, delimiter="\t"),
    "jsonl": as_jsonl,
    "json": as_json,
    "parquet": as_parquet,
    "xlsx": as_xlsx,
}


def codes(answer):
    return [warning.code for warning in answer.warnings]


def warning(answer, code):
    (found,) = (warning for warning in answer.warnings if warning.code == code)
    return found


def repeated(table, times=500):
    header, rows = table.split("\n", 1)
    return f"{header}\n{rows * times}"


@pytest.fixture
def analyst(tmp_path):
    return Analyst(tmp_path)


class Analyst:
    """Evaluates files that are given as bytes or text."""

    def __init__(self, folder):
        self.folder = folder
        self.scratch = folder / "scratch"
        self.scratch.mkdir()
        self._numbers = count()

    def source(self, content, name):
        """A list gives a table in parts."""
        if content is None:
            return None
        if isinstance(content, list):
            return [self.source(part, f"{name}-{n}") for n, part in enumerate(content)]
        path = self.folder / f"file-{next(self._numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Source(path, name)

    def evaluate(
        self, *logs, target=None, estimates=None, outcomes=None, stored=None, limits=None, **options
    ):
        names = ["log"] if len(logs) == 1 else [f"log-{n}" for n in range(len(logs))]
        return evaluate(
            list(map(self.source, logs, names)),
            EvaluationOptions(**options),
            target=self.source(target, "target"),
            estimates=self.source(estimates, "estimates"),
            outcomes=self.source(outcomes, "outcomes"),
            stored=stored,
            scratch=self.scratch,
            limits=Limits(**limits or {}),
        )

    def ipw(self, *logs, **arguments):
        """Of the only target."""
        (target,) = self.evaluate(*logs, **arguments).targets.values()
        return target.ipw.estimate

    def refusal(self, code, *logs, **arguments):
        with pytest.raises(Problem) as caught:
            self.evaluate(*logs, **arguments)
        assert caught.value.code == code, caught.value.detail
        return caught.value

    def bad_rows(self, *logs, **arguments):
        """The line and column of each that is listed."""
        listed = self.refusal("bad_rows", *logs, **arguments).extra["bad_rows"]
        return [(row["line"], row["column"]) for row in listed]
