"""The demo's result, for a terminal."""

from rich.console import Console

from app.commands.printing import Terminal
from app.demo.world import CANDIDATES, SLOTS, World
from propensity.evaluation.answers import Evaluation
from propensity.model.errors import Unavailable
from propensity.report.comparisons import Findings
from propensity.report.headline import headline
from propensity.report.numbers import roughly


def show(console: Console, world: World, evaluation: Evaluation, lost_clicks: int) -> None:
    leader, earned = Findings(evaluation, "ipw").leader, evaluation.logging_value
    if not (leader and leader.lift and leader.difference.stderr and earned):
        raise Unavailable("demo_failed", f"The log gave no lift: {headline(evaluation)}.")
    (old, old_variance), (new, new_variance) = map(world.clicks_per_page, ("old", "new"))
    # With half of n pages in each arm, the difference has a variance of 2·(v_old + v_new) / n.
    ab_pages = 2 * (old_variance + new_variance) / leader.difference.stderr**2
    estimate, interval = leader.lift.texts(signed=True)
    traffic = f"{ab_pages / evaluation.decisions:.1f} times the traffic"
    figures = {
        "True lift": f"{new / old - 1:+.1%}",
        "Our estimate": f"{estimate} (95% interval: {interval})",
        "An A/B test needs": f"{traffic} to be as precise: {roughly(ab_pages)} pages",
        "Logging earned": f"{earned / old:.1%} of the clicks that old alone would have",
    }
    terminal = Terminal(console)
    terminal.say(
        f"Simulated: {evaluation.decisions:,} pages of {SLOTS} items, "
        f"from {CANDIDATES} candidates that two rankers scored."
    )
    console.line()
    terminal.say(headline(evaluation), "bold")
    console.line()
    for label, figure in figures.items():
        terminal.say(f"  {label:<19}{figure}")
    console.line()
    terminal.say("The simulated users click just as the position weights assume.", "dim")
    terminal.say("About one interval in twenty misses the true lift.", "dim")
    if lost_clicks:
        late = f"{lost_clicks:,} clicks came too late to count, as this machine is busy."
        terminal.say(late, "yellow")
