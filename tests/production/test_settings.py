"""Settings are read as the manual says, and the manual has them all."""

import re
from pathlib import Path

import pytest

from app.settings import ENV_PREFIX, Settings, load_settings
from propensity.model.errors import InvalidInput

MANUAL = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()


def test_the_manual_gives_every_setting_and_its_default(monkeypatch):
    rows = dict(re.findall(r"^\| `([A-Z_]+)` \|.*?\| (?:`(.*?)`)?", MANUAL, re.MULTILINE))
    assert {name.lower() for name in rows} == Settings.model_fields.keys()
    del rows["ARCHIVE"]  # its default is given in words
    for name, default in rows.items():
        monkeypatch.setenv(ENV_PREFIX + name, default)
    assert load_settings().model_dump() == Settings.model_construct().model_dump()


@pytest.mark.parametrize(
    ("name", "value"), [("FSYNC", "never"), ("MAX_BATCH", "0"), ("MAX_BODY_BYTES", "64MB")]
)
def test_a_bad_value_is_refused_by_name(monkeypatch, name, value):
    monkeypatch.setenv(ENV_PREFIX + name, value)
    with pytest.raises(InvalidInput, match=f"{ENV_PREFIX}{name} .* is '{value}'"):
        load_settings()
