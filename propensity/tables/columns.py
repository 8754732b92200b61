"""Which column plays which role, whatever people have called it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Final

from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import NAME_PATTERN
from propensity.model.wording import option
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
}
# Roles that most tables go without. Their names are too common to mark a row as the header.
_FURTHER_NAMES: Final = {
    "user": ("user", "user_id", "customer_id", "visitor_id", "member_id", "uid", "customer"),
    "time": (
        "time",
        "timestamp ts event_time event_timestamp",
        "datetime created_at logged_at",
        "date event_date dt day",
    ),
    "position": ("position", "pos slot slot_position", "rank"),
    "cost": ("cost loss",),
    "log_propensity": (
        "log_prob log_p log_probability log_propensity log_pscore action_log_prob action_logp",
    ),
    "inverse_propensity": (
        "inverse_propensity inv_propensity inverse_probability inv_prob ipw ipw_weight ips_weight",
    ),
    "row_weight": (
        "weight weights row_weight sample_weight sampling_weight example_weight instance_weight",
    ),
    "row_count": (
        "impressions n_impressions num_impressions sample_weight count cnt row_count n_rows "
        "num_rows n_events num_events",
    ),
    "keep_probability": (
        "keep_probability keep_prob keep_rate sample_rate sampling_rate sampling_probability "
        "sample_prob sample_ratio sampling_ratio downsampling_rate downsample_rate subsample_rate "
        "negative_sample_rate negative_sampling_rate neg_sample_rate",
    ),
    "page_propensity": ("page_propensity slate_propensity page_probability slate_probability",),
}
# Names of one role that stand for different things. A general name such as `reward` is in none.
_MEANINGS: Final = (
    "click clicked is_click is_clicked clicks",
    "conversion converted purchase purchased",
    "revenue",
    "user_id user customer_id visitor_id member_id uid customer",
    "segment segment_id",
)
# An unnamed column, as R, pandas, Arrow, readr and Spark write one.
_INDEX = re.compile(r"|Unnamed: \d+|__index_level_\d+__|\.\.\.\d+|_c\d+")
NUMBER: Final = re.compile(r"[-+]?[\d.,]+%?")
_LISTED = 40


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name without what people vary: `Item ID`, `itemId` and `item_id` are one."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


_TIERS: Final = {
    role: [{plain(name) for name in tier.split()} for tier in tiers]
    for role, tiers in (_NAMES | _FURTHER_NAMES).items()
}
_KNOWN: Final = {name for role in _NAMES for tier in _TIERS[role] for name in tier}
_MEANING: Final = {plain(name): names for names in _MEANINGS for name in names.split()}


def known_names(further: Iterable[str]) -> frozenset[str]:
    """The plain names that mark a row as a header."""
    return frozenset(_KNOWN.union(map(plain, further)))


def could_be(role: str, name: str) -> bool:
    """Whether that is a usual name for the role."""
    return any(plain(name) in tier for tier in _TIERS.get(role, ()))


def differ_in_meaning(names: Iterable[str]) -> bool:
    return len({_MEANING.get(plain(name)) for name in names} - {None}) > 1


def is_index(name: str) -> bool:
    return _INDEX.fullmatch(name) is not None


def named(table: Table, name: str) -> int | None:
    """The column of that name: exactly if there is one, else whatever its case and spaces."""
    exact = [at for at, column in enumerate(table.columns) if column == name]
    wanted = plain(name)
    loose = [at for at, column in enumerate(table.columns) if plain(column) == wanted]
    for matches in (exact, loose if "." in name else [at for at in loose if at not in table.inner]):
        if matches:
            outer = [at for at in matches if at not in table.inner]
            return _only(table, name, outer or matches, "rename or remove one")
    return None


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
    names = {at: plain(column) for at, column in outer_columns(table)}
    for tier in _TIERS[role]:
        if matches := [at for at, name in names.items() if name in tier]:
            return matches
    return []


def outer_columns(table: Table) -> list[tuple[int, str]]:
    """Each column with its position, without the fields inside them, which must be named."""
    return [(at, name) for at, name in enumerate(table.columns) if at not in table.inner]


def require(table: Table, role: str) -> int:
    if (position := find(table, role)) is None:
        raise missing(table, role)
    return position


def missing(table: Table, role: str, *, settable: bool = False) -> InvalidInput:
    remedy = f"name one `{role}`{_or_set(role) * settable}"
    if settable and (hint := _hint(table, role)):
        remedy = f"{hint}; otherwise {remedy}"
    is_unknown = _KNOWN.isdisjoint(map(plain, table.columns))
    if table.spreadsheet and is_unknown and any(map(NUMBER.fullmatch, table.columns)):
        remedy = (
            f"its first row looks like data, so add a header, or set {option('header')} to the "
            f"columns' names with commas between, and in it {remedy}"
        )
    elif table.spreadsheet and is_unknown and len(table.columns) == 1:
        remedy = "it reads as one column, so separate the cells by commas, semicolons or tabs"
    return column_problem("missing_column", table, role, f"has no {role} column; {remedy}")


def prefixed(table: Table, prefix: str) -> dict[str, int]:
    """The columns called `<prefix>_<name>`, by name."""
    found: dict[str, int] = {}
    for at, column in outer_columns(table):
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
    return f", or set {option(role)} to its name"


def _hint(table: Table, role: str) -> str | None:
    """For a column that holds the role in another form, which renaming would make it misread."""
    forms: dict[str, list[tuple[str, str, str | None]]] = {
        "reward": [("cost", "is a cost, where less is better", None)],
        "propensity": [
            ("log_propensity", "is its natural logarithm", "log"),
            ("inverse_propensity", "is 1 over it", "inverse"),
        ],
    }
    for other, meaning, scale in forms.get(role, ()):
        for at in candidates(table, other):
            name = table.columns[at]
            setting = option("cost", name)
            if scale:
                setting = f"{option(role, name)} and {option('propensity_scale', scale)}"
            return f"if {shown(name)} {meaning}, set {setting}"
    for at in sorted(table.inner):
        if could_be(role, (name := table.columns[at]).rpartition(".")[2]):
            return f"if it is the field {shown(name)}, set {option(role, name)}"
    return None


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
