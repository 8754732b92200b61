import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from app.commands import reproduce as command
from app.reproduce.click_models import USERS, endless_logs, lifts
from app.reproduce.pages import DESIGNS, RATES, SLATE, rankers
from app.reproduce.results import figure
from app.reproduce.studies import STUDIES, markdown_table, run_study
from app.reproduce.world import Run
from propensity.model.errors import InvalidInput


def invoke(*arguments):
    cli = typer.Typer()
    cli.command()(command.reproduce)
    return CliRunner().invoke(
        cli, [str(argument) for argument in arguments], catch_exceptions=False
    )


@pytest.mark.slow
def test_every_study_writes_its_plot_and_its_rows(tmp_path):
    pytest.importorskip("matplotlib")
    assert invoke("--quick", "--output", tmp_path / "new").exit_code == 0
    table = (tmp_path / "new" / "figures.md").read_text()
    for name in STUDIES:
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert f"| {name} |" in table


def test_a_study_writes_its_plot_and_sets_the_paper_beside_ours(tmp_path):
    pytest.importorskip("matplotlib")
    assert invoke("--only", "alignment", "--output", tmp_path).exit_code == 0
    assert (tmp_path / "alignment.png").read_bytes().startswith(b"\x89PNG")
    assert "| 0.96 | 0.964 | yes |" in (tmp_path / "figures.md").read_text()


def test_the_soft_greedy_figures():
    table = markdown_table({"soft-greedy": run_study("soft-greedy", 0, quick=True)})
    assert "| 181, 3.93e-5 | 178, 3.77e-5 | yes |" in table
    assert "| 71.5, 1.94e-3 | 33, 9.06e-5 | no |" in table


def test_a_lift_reads_true_under_the_right_weights_and_under_fitted_ones():
    run, weights = Run(np.random.default_rng(0)), np.array(SLATE.weights)
    contexts = [rankers(run, 0.4) for _ in range(8)]
    users = [lambda rates: rates * weights, USERS["true weights 1/j"]]
    logs = [endless_logs(DESIGNS["contrast"], context, users) for context in contexts]
    orders = np.array([np.argsort([-c.estimates, -c.scores["new"]])[:, :10] for c in contexts])

    def lift(true_weights):
        old, new = (RATES[orders] @ true_weights).sum(axis=0)
        return 100 * (new / old - 1)

    assert lifts([log[0] for log in logs]) == pytest.approx([lift(weights)] * 3)
    true, default, fitted = lifts([log[1] for log in logs])
    assert [true, fitted] == pytest.approx([lift(1 / np.arange(1, 11))] * 2, rel=1e-4)
    assert abs(default - true) > 1


def test_a_user_who_stops_clicks_at_most_once():
    chances = USERS["reads every slot until a click"](np.array([[0.5, 0.2, 0.1]]))
    assert chances[0] == pytest.approx([0.5, 0.5 * 0.2, 0.5 * 0.8 * 0.1])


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
