import pytest
import typer
from typer.testing import CliRunner

from app.commands import reproduce as command
from app.reproduce.results import figure
from app.reproduce.studies import STUDIES, run_study
from propensity.model.errors import InvalidInput


def invoke(*arguments):
    cli = typer.Typer()
    cli.command()(command.reproduce)
    return CliRunner().invoke(
        cli, [str(argument) for argument in arguments], catch_exceptions=False
    )


def test_every_study_writes_its_plot_and_its_rows(tmp_path):
    pytest.importorskip("matplotlib")
    assert invoke("--quick", "--output", tmp_path / "new").exit_code == 0
    table = (tmp_path / "new" / "figures.md").read_text()
    for name in STUDIES:
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert f"| {name} |" in table
    assert "| 0.96 | 0.964 | yes |" in table
    assert "| 181, 3.93e-5 | 178, 3.77e-5 | yes |" in table
    assert "| 71.5, 1.94e-3 | 33, 9.06e-5 | no |" in table


def test_without_matplotlib_the_table_is_still_written(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "find_spec", lambda name: None)
    result = invoke("--only", "alignment", "--output", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["figures.md"]
    assert "install matplotlib" in result.stdout


def test_the_seed_decides_the_result():
    first, again, other = (run_study("contrast", seed, quick=True).findings for seed in (1, 1, 2))
    assert first == again != other


def test_agreement_means_within_a_tenth():
    assert [figure("x", ours, 100).agrees for ours in (89, 91, 109, 111)] == [
        False,
        True,
        True,
        False,
    ]


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(InvalidInput, match="'nois' is no study; use histogram"):
        invoke("--only", "nois", "--output", tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InvalidInput, match="choose another --output"):
        invoke("--only", "alignment", "--output", tmp_path / "file")
