"""`import propensity`, as an analyst uses it."""

import subprocess
import sys
from datetime import date
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import propensity
from app.commands.flags import SERVICE_ONLY
from propensity.evaluation.options import EvaluationOptions
from propensity.interface.keywords import Options
from tests.support.api import ok

LOG = {
    "day": ["2026-05-01", "2026-05-01", "2026-05-02", "2026-05-02"],
    "device": ["phone", "desk", "phone", "desk"],
    "action": [1, 2, 1, 2],
    "propensity": [0.5, 0.5, 0.25, 0.75],
    "reward": [1, 1, 1, 0],
    "spend": [10.0, 0.0, 0.0, 3.0],
    "target_old": [0.5] * 4,
}
NEW = {"action": [1, 2], "target_new": [0.75, 0.25]}
IPW_NEW = (1.5 + 0.5 + 3 + 0) / 4
IPW_OLD = (1 + 1 + 2 + 0) / 4
FRAMES = {
    "pandas": pd.DataFrame,
    "indexed pandas": lambda data: pd.DataFrame(data).set_index("action"),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": lambda data: pl.DataFrame(data).to_arrow(),
    "duckdb": lambda data: duckdb.from_arrow(pl.DataFrame(data).to_arrow()),
}


def ipw(result, name="new"):
    return result.to_dict()["targets"][name]["ipw"]["estimate"]


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_every_kind_of_frame_serves_as_log_and_as_target(frame):
    assert ipw(propensity.evaluate(frame(LOG), target=frame(NEW))) == IPW_NEW


def test_decimals_paths_and_frames_mix(tmp_path):
    exact = pd.DataFrame(LOG | {"propensity": [Decimal(str(p)) for p in LOG["propensity"]]})
    exact.to_csv(path := tmp_path / "log.csv")
    answer = propensity.evaluate([path, exact], target=pl.DataFrame(NEW))
    assert (answer.to_dict()["rows"], ipw(answer)) == (8, IPW_NEW)


def test_the_dict_is_what_the_route_answers(client, tmp_path):
    files = {"log": pl.DataFrame(LOG).write_csv(), "target": pl.DataFrame(NEW).write_csv()}
    options = {"baseline": "old", "by": "device", "metrics": "spend", "level": 0.9}
    answered = ok(client.post("/evaluate", params=options, files=files))
    result = propensity.evaluate(pl.DataFrame(LOG), target=pl.DataFrame(NEW), **options)
    assert result.to_dict() == answered


def test_the_frame_has_a_row_for_each_target_metric_segment_and_estimator():
    result = propensity.evaluate(
        pl.DataFrame(LOG), target=pl.DataFrame(NEW), baseline="old", by="device", metrics=["spend"]
    )
    rows = result.to_polars().rows_by_key(
        ["target", "metric", "segment", "estimator"], named=True, unique=True
    )
    assert len(rows) == 2 * 4 * 2
    whole = rows["new", "reward", None, "ipw"]
    assert (whole["estimate"], whole["difference"]) == (IPW_NEW, IPW_NEW - IPW_OLD)
    assert whole["verdict"] == "undecided"
    assert "low_ess" in whole["warnings"]
    assert rows["new", "reward", "phone", "ipw"]["estimate"] == (1.5 + 3) / 2
    assert rows["new", "spend", None, "ipw"]["estimate"] == pytest.approx((15 + 1) / 4)
    assert rows["old", "reward", None, "snipw"]["difference"] is None
    assert result.to_pandas().shape == result.to_polars().shape
    sentence = repr(result).splitlines()[0]
    assert sentence.split()[0] in result._repr_html_()


def test_a_period_takes_dates():
    options = {"time": "day", "since": date(2026, 5, 2)}
    assert ipw(propensity.evaluate(pl.DataFrame(LOG), **options), "old") == (2 + 0) / 2


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({"basline": "old"}, "invalid_request", "did you mean baseline="),
        ({"level": 2}, "invalid_request", "level=2: "),
        ({"limits": {"max_id": 3}}, "invalid_request", "no option max_id="),
        ({"baseline": "absent"}, "unknown_baseline", "'old'"),
        ({"reward": "device"}, "bad_rows", "bad_rows='skip'"),
        ({"by": "device", "unit": "absent"}, "missing_column", "'absent'"),
        ({"target": "absent.csv"}, "no_such_file", "absent.csv"),
    ],
)
def test_bad_input_raises_with_its_code_and_pythons_spelling(options, code, words):
    with pytest.raises(propensity.Error) as caught:
        propensity.evaluate(pl.DataFrame(LOG), **options)
    assert caught.value.code == code
    assert words in str(caught.value)


def test_distribution_and_plan_answer_as_their_routes(client):
    context = {"estimates": {"1": 0.9, "2": 0.1}}
    targets = {"all": {"kind": "uniform"}}
    found = propensity.distribution(estimates=pd.Series([0.9, 0.1], [1, 2]), targets=targets)
    assert found["distribution"] == pytest.approx({"1": 0.75, "2": 0.25})
    assert found == ok(client.post("/design", json=context | {"targets": targets}))
    arrays = {"actions": np.array([1, 2]), "estimates": np.array([0.9, 0.1])}
    assert propensity.distribution(**arrays, targets=targets) == found

    body = {"contexts": {"u": context}, "targets": targets, "n": 1000}
    body["designs"] = [{"kind": "neyman"}]
    planned = propensity.plan(**body)
    variance = (0.25 * 0.9 / 0.75 + 0.25 * 0.1 / 0.25 - 0.5**2) / 1000
    assert planned["designs"][0]["mse"] == pytest.approx(variance)
    assert planned == ok(client.post("/plan", json=body))
    with pytest.raises(propensity.Error) as caught:
        propensity.distribution(estimates={"a": 1.5})
    assert caught.value.code == "estimate_out_of_range"


def test_the_typed_options_are_those_that_are_checked():
    assert Options.__annotations__.keys() == EvaluationOptions.model_fields.keys() - SERVICE_ONLY


IMPORTING = """
import os, sys
before = dict(os.environ)
import propensity
assert dict(os.environ) == before
assert not {"numpy", "polars", "pydantic"} & set(sys.modules)
propensity.evaluate, propensity.plan
assert not {"app", "fastapi", "httpx", "redis", "starlette", "uvicorn"} & set(sys.modules)
assert not {"OPENBLAS_NUM_THREADS", "NPY_DISABLE_CPU_FEATURES"} & (os.environ.keys() - before)
"""


def test_importing_is_harmless_also_beside_another_app_package(tmp_path, monkeypatch):
    (tmp_path / "app.py").write_text("raise SystemExit('the wrong app was imported')")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    subprocess.run([sys.executable, "-c", IMPORTING], cwd=tmp_path, check=True)
