import gzip
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest
from typer.testing import CliRunner

from app.cli import cli
from propensity.model.errors import Problem
from tests.support.api import ok
from tests.support.files import as_csv, as_parquet
from tests.support.servers import eventually

ROWS = [
    {"item_id": "a", "pscore": 0.5, "click": 1, "target_old": 0.5, "target_new": 0.25},
    {"item_id": "b", "pscore": 0.5, "click": 0, "target_old": 0.5, "target_new": 0.75},
]
COMMAND = [sys.executable, "-m", "app", "evaluate"]


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def save(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
        return name

    return save


def run(*arguments):
    return CliRunner().invoke(cli, ["evaluate", *arguments], catch_exceptions=False)


def rows_in(*arguments):
    return json.loads(run(*arguments, "--json").stdout)["rows"]


def test_json_is_what_the_service_answers(save, client):
    files = {
        "log": gzip.compress(as_csv(ROWS)),
        "target": b"action,probability\na,1\n",
        "estimates": b"action,estimate\na,0.5\n",
    }
    log, target, estimates = (save(name, content) for name, content in files.items())
    options = ["--target", target, "--estimates", estimates, "--baseline", "old", "--level", "0.9"]
    printed = json.loads(run(log, *options, "--json").stdout)
    named = {name: (name, content) for name, content in files.items()}
    assert printed == ok(client.post("/evaluate?baseline=old&level=0.9", files=named))
    assert printed["targets"]["target"]["dr"]["estimate"] == 1


def test_the_table_has_estimates_diagnostics_and_warnings(save):
    text = " ".join(run(save("log.csv", as_csv(ROWS)), "--baseline", "old").stdout.split())
    assert text.startswith("new is not clearly different from old: −0.25 clicks a decision")
    for words in ("Rows: 2. Mean reward: 0.5", "reward = click", "propensity = pscore"):
        assert words in text
    assert "new IPW 0.25 0.25" in text
    assert "IPW - old -0.25 0.25" in text
    assert "new 2 1.6 1 1.5" in text
    assert "Warning for new: The effective sample size" in text


def test_globs_are_expanded_and_each_file_counts_once(save):
    for name in ("logs/a.csv", "logs/b.csv", "logs/may/c.csv", "[odd].csv"):
        save(name, as_csv(ROWS))
    assert rows_in("logs/*.csv", "./logs/a.csv") == 4
    assert rows_in("logs/**/*.csv") == 6
    assert rows_in("[odd].csv") == 2


def test_a_folder_gives_its_parquet_files_but_not_a_writers_leftovers(save):
    kept = ("day=1/part-0.snappy.parquet", "day=2/000000_0")
    for name in (*kept, "_temporary/part-1.parquet", ".part-0.parquet", "part-2.parquet.tmp"):
        save(f"out/{name}", as_parquet(ROWS))
    save("out/_SUCCESS", b"")
    save("out/README", b"Notes")
    assert rows_in("out") == 4


def test_the_services_archive_gives_what_the_service_answers(service, slot, client):
    slot.put(window=0.01, reward={"default": 1}, targets={"best": {"kind": "top_k", "k": 1}})
    slot.put_context("u1", {"a": 0.5, "b": 0.2})
    slot.act_batch([{}] * 20)
    eventually(lambda: slot.stats()["archived"] == 20)
    folder = service.settings["data_dir"] / "archive" / f"experiment={slot.name}"
    printed = json.loads(run(str(folder), "--json").stdout)
    answered = ok(client.get(f"{slot.path}/evaluation"))
    assert printed["rows"] == 20
    for estimator in ("ipw", "dr"):
        ours, theirs = (answer["targets"]["best"][estimator] for answer in (printed, answered))
        assert ours["interval"] == pytest.approx(theirs["interval"])


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("nothing*.csv", "no file matches 'nothing"),
        ("archive", "several experiments"),
    ],
)
def test_files_that_cannot_be_found_or_pooled_are_refused(save, argument, message):
    for name in ("a", "b"):
        save(f"archive/experiment={name}/part.parquet", as_parquet(ROWS))
    with pytest.raises(Problem, match=message):
        run(argument)


def test_a_bad_option_is_told_by_its_flag(save):
    result = run(save("log.csv", as_csv(ROWS)), "--reward-max", "-1")
    assert result.exit_code == 2
    assert "--reward-max" in result.stderr


def test_limits_come_from_the_services_variables(save, monkeypatch):
    monkeypatch.setenv("PROPENSITY_MAX_UNPACKED_BYTES", "10")
    with pytest.raises(Problem, match="raise PROPENSITY_MAX_UNPACKED_BYTES"):
        run(save("log.gz", gzip.compress(as_csv(ROWS))))


def test_html_is_written_beside_the_output_and_never_over_a_log(save, tmp_path):
    log, other = save("may.csv", as_csv(ROWS)), save("june.csv", as_csv(ROWS))
    assert rows_in(log, "--html", "report.html") == 2
    assert "<title>Evaluation of may.csv</title>" in (tmp_path / "report.html").read_text()
    assert run("--html", other, log).exit_code == 2
    assert (tmp_path / other).read_bytes() == as_csv(ROWS)
    with pytest.raises(Problem, match="cannot be written"):
        run(log, "--html", "nowhere/report.html")


def test_a_refusal_names_flags_exits_with_one_and_leaves_nothing_behind(tmp_path):
    log = as_csv([*ROWS, ROWS[0] | {"click": None}])
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    done = subprocess.run([*COMMAND, "-"], input=log, capture_output=True, env=environment)
    assert (done.returncode, done.stdout) == (1, b"")
    for words in (b"stdin, line 4, column 'click'", b"--missing-reward 0", b"--bad-rows skip"):
        assert words in done.stderr
    assert not any(tmp_path.glob("propensity-*"))


def test_a_terminal_gets_a_progress_bar_that_stays_out_of_the_json(tmp_path):
    (log := tmp_path / "log.csv").write_bytes(as_csv(ROWS))
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*COMMAND, log, "--json"], stdout=subprocess.PIPE, stderr=terminal, env=environment
    ) as process:
        os.close(terminal)
        shown = b""
        with suppress(OSError), open(screen, "rb", buffering=0) as file:  # Linux ends with EIO
            while piece := file.read(4096):
                shown += piece
        assert json.load(process.stdout)["rows"] == 2
    assert b"Evaluating" in shown
    assert b"100%" in shown
