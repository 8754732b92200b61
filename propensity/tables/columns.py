"""Which column plays which role, whatever people have called it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Final

from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import NAME_PATTERN
from propensity.tables.table import Table

# Each role's names, in tiers. The first tier with a match decides; two matches in it are ambiguous.
_NAMES: Final = {
    "action": (
        "action",
        "action_id chosen_action item_id item arm arm_id product_id article_id content_id ad_id "
        "movie_id video_id sku",
        "product treatment variant",
    ),
    "context": (
        "context",
        "context_id user_id user customer_id visitor_id member_id uid",
        "segment segment_id customer",
    ),
    "propensity": (
        "propensity",
        "propensity_score pscore logging_propensity logging_probability logging_prob "
        "action_probability action_prob behavior_probability behaviour_probability",
        "probability prob",
    ),
    "reward": (
        "reward",
        "click clicked is_click is_clicked clicks conversion converted purchase purchased "
        "outcome revenue",
    ),
    "estimate": (
        "estimate",
        "estimates estimated_reward reward_estimate expected_reward predicted_reward prediction "
        "predicted_ctr pctr mu_hat q_hat",
        "score",
    ),
    "probability": ("probability", "prob target_probability target_prob", "p pi"),
    "event_id": ("event_id", "decision_id", "impression_id"),
    "row_count": ("impressions n_impressions num_impressions sample_weight",),
}
# An unnamed column, as R, pandas, Arrow, readr and Spark write one.
_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+|_c\d+")
NUMBER: Final = re.compile(r"[-+]?[\d.,]+%?")
_LISTED = 40


def plain(name: str) -> str:
    """A name without what people vary: `Item ID`, `itemId` and `item_id` are one."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


_TIERS: Final = {
    role: [{plain(name) for name in tier.split()} for tier in tiers]
    for role, tiers in _NAMES.items()
}
_KNOWN: Final = {name for tiers in _TIERS.values() for tier in tiers for name in tier}


def known_names(further: Iterable[str]) -> frozenset[str]:
    """The plain names that mark a row as a header."""
    return frozenset(_KNOWN.union(map(plain, further)))


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(name) is not None


def named(table: Table, name: str) -> int | None:
    """The column of that name: exactly if there is one, else whatever its case and spaces."""
    exact = [at for at, column in enumerate(table.columns) if column == name]
    wanted = plain(name)
    loose = [at for at, column in enumerate(table.columns) if plain(column) == wanted]
    return _only(table, name, exact or loose, "rename or remove one")


def find(
    table: Table, role: str, chosen: str | None = None, *, settable: bool = False
) -> int | None:
    """The column that the user chose for a role, or else the one with a usual name for it.

    `settable` says that the role has an option by which to choose, for messages to point to.
    """
    if chosen is not None:
        if (position := named(table, chosen)) is None:
            raise column_problem(
                "missing_column", table, role, f"has no column {shown(chosen)} for the {role}"
            )
        return position
    remedy = f"name only the right one `{role}`{_or_set(role) * settable}"
    return _only(table, role, candidates(table, role), remedy)


def candidates(table: Table, role: str) -> list[int]:
    """The columns that have the best claim to a role."""
    names = [plain(column) for column in table.columns]
    for tier in _TIERS[role]:
        if matches := [at for at, name in enumerate(names) if name in tier]:
            return matches
    return []


def require(table: Table, role: str) -> int:
    if (position := find(table, role)) is None:
        raise missing(table, role)
    return position


def missing(table: Table, role: str, *, settable: bool = False) -> InvalidInput:
    remedy = f"name one `{role}`{_or_set(role) * settable}"
    is_unknown = _KNOWN.isdisjoint(map(plain, table.columns))
    if table.spreadsheet and is_unknown and any(map(NUMBER.fullmatch, table.columns)):
        remedy = f"its first row looks like data, so add a header and in it {remedy}"
    elif table.spreadsheet and is_unknown and len(table.columns) == 1:
        remedy = "it reads as one column, so separate the cells by commas, semicolons or tabs"
    return column_problem("missing_column", table, role, f"has no {role} column; {remedy}")


def prefixed(table: Table, prefix: str) -> dict[str, int]:
    """The columns called `<prefix>_<name>`, by name."""
    found: dict[str, int] = {}
    for at, column in enumerate(table.columns):
        if match := re.fullmatch(rf"({prefix})[_ ](.+)", column, re.IGNORECASE | re.DOTALL):
            # A prefix with capitals shows that the whole header has changed case.
            name = as_name(table, at, match[2] if match[1] == prefix else match[2].lower())
            if name in found:
                _only(table, f"{prefix}_{name}", [found[name], at], "rename or remove one")
            found[name] = at
    return found


def as_name(table: Table, position: int, text: str) -> str:
    """A target's or a score set's name, from a column's."""
    name = "_".join(text.split())
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInput(
            "invalid_name",
            f"{table.name}, column {shown(table.columns[position])}: a name takes 1 to 64 of "
            "the letters A to Z, digits, '_', '.' and '-'; rename or remove the column",
        )
    return name


def column_problem(code: str, table: Table, role: str, fault: str) -> InvalidInput:
    columns = [column[:200] for column in table.columns if not is_index(column)]
    return InvalidInput(
        code,
        f"{table.name} {fault}. Its columns are {listed(columns) or 'unnamed'}",
        {"file": table.name, "role": role, "columns": columns},
    )


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(shown(name) for name in names[:_LISTED]) + more


def _or_set(role: str) -> str:
    return f", or set {role}= to its name"


def _only(table: Table, role: str, matches: list[int], remedy: str) -> int | None:
    if len(matches) > 1:
        names = listed([table.columns[at] for at in matches])
        raise column_problem(
            "ambiguous_column",
            table,
            role,
            f"has several columns that could be the {role}: {names}; {remedy}",
        )
    return matches[0] if matches else None
