"""The studies by name, and the table of what they found."""

from collections.abc import Callable, Iterator, Mapping
from zlib import crc32

import numpy as np

from app.reproduce import basics, beyond, click_models, noise, pages, power, soft_greedy
from app.reproduce.results import StudyResult
from app.reproduce.world import Run

STUDIES: dict[str, Callable[[Run], StudyResult]] = {
    "histogram": basics.histogram,
    "alignment": basics.alignment,
    "noise": noise.error_against_noise,
    "shrinkage": noise.shrinkage,
    "soft-greedy": soft_greedy.soft_greedy,
    "top-k-forms": soft_greedy.top_k_forms,
    "contrast": beyond.contrast_against_ab,
    "epsilon-greedy": beyond.against_epsilon_greedy,
    "pages": pages.pages_against_ab,
    "click-models": click_models.wrong_click_models,
    "power": power.planned_power,
}
COLUMNS = ("Study", "Quantity", "Paper", "Ours", "Agrees")


def run_study(name: str, seed: int, *, quick: bool = False) -> StudyResult:
    """Each study has its own stream of random numbers, so it gives the same result alone."""
    return STUDIES[name](Run(np.random.default_rng([seed, crc32(name.encode())]), quick))


def table_rows(results: Mapping[str, StudyResult]) -> Iterator[tuple[str, ...]]:
    for name, result in results.items():
        for found in result.findings:
            verdict = "" if found.agrees is None else "yes" if found.agrees else "no"
            yield name, found.quantity, found.paper, found.ours, verdict


def markdown_table(results: Mapping[str, StudyResult]) -> str:
    rows = [COLUMNS, ("---",) * len(COLUMNS), *table_rows(results)]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
