"""Which columns of an uploaded table are its action, its keys and its numbers."""

from dataclasses import dataclass
from typing import Final, Literal

from propensity.evaluation.log_file import LogFile
from propensity.model.errors import InvalidInput, shown
from propensity.model.spec import Policy
from propensity.model.wording import option
from propensity.tables import columns
from propensity.tables.table import Table

DEFAULT_TARGET: Final = "target"
MAX_TARGETS: Final = 256
# A table may share such a column with the log, but is never keyed by it.
_MEASURES = ("estimate", "propensity", "reward")

Holds = Literal["probabilities", "scores", "list", "estimates"]


@dataclass(frozen=True)
class UploadLayout:
    holds: Holds
    action: int
    keys: dict[str, int]  # the columns beside the action that tell rows apart, by name
    context: str | None  # the one of them that is called like a context
    position: str | None  # the one that is a slot's position; it comes last
    values: dict[str, int]  # by target, or under `estimate`
    ignored: dict[str, int]  # further columns, which the log lacks

    def position_in(self, file: LogFile, key: str) -> int | None:
        """Of the log's column for one of the table's keys."""
        return _position_in(file, key, self.context, self.holds)


def target_columns(table: Table, but: int | None = None) -> dict[str, int]:
    found = {name: at for name, at in columns.prefixed(table, "target").items() if at != but}
    if len(found) > MAX_TARGETS:
        raise InvalidInput(
            "too_many_targets",
            f"{table.name} has {len(found):,} target columns; send at most {MAX_TARGETS}",
        )
    return found


def layout_of(
    table: Table, file: LogFile, policy: Policy | None, *, is_target: bool
) -> UploadLayout:
    """Only the log's columns tell which of the table's are keys."""
    holds: Holds = "estimates"
    if is_target:
        holds, values = _target_values(table, policy)
    else:
        values = {"estimate": columns.require(table, "estimate")}
    chosen = file.options.action
    action = None if chosen is None else columns.named(table, chosen)
    if action is None and (action := columns.find(table, "action")) is None:
        if holds != "list":
            raise columns.missing(table, "action")
        fault = (
            "has no probability column and no action column; give each action a row, with its id "
            "under `action` and, unless they are equally likely, its `probability`"
        )
        raise columns.column_problem("missing_column", table, "probability", fault)
    taken = {action, *values.values()}
    taken.update(at for role in _MEASURES for at in columns.candidates(table, role))
    others = {
        name: at
        for at, name in columns.outer_columns(table)
        if at not in taken and not columns.is_index(name)
    }
    context = _context(table, file, others)
    ignored = {
        name: at
        for name, at in others.items()
        if name != context and _position_in(file, name, context, holds) is None
    }
    keys = {name: at for name, at in others.items() if name not in ignored}
    slot = file.sole("position")
    in_log = {_position_in(file, key, context, holds): key for key in reversed(keys)}
    position = None if slot is None else in_log.get(slot)
    if position is not None:
        keys[position] = keys.pop(position)
    return UploadLayout(holds, action, keys, context, position, values, ignored)


def no_probability(table: Table, column: str) -> InvalidInput:
    return columns.column_problem(
        "missing_column",
        table,
        "probability",
        f"has no probability column; if {shown(column)} holds probabilities, name it "
        f"`probability`; if it holds scores, name it `score` and set {option('target_policy')} to "
        'a policy such as {"kind": "ranking"}; for a list of equally likely actions, remove it',
    )


def _target_values(table: Table, policy: Policy | None) -> tuple[Holds, dict[str, int]]:
    if policy is not None and policy.kind == "uniform":
        return "list", {}
    if policy is not None:
        if (score := columns.find(table, "estimate", policy.scores)) is None:
            fault = (
                f"has no scores for {option('target_policy')} to read; name their column `score`"
            )
            raise columns.column_problem("missing_column", table, "score", fault)
        return "scores", {DEFAULT_TARGET: score}
    if set(values := target_columns(table)) - {"probability", "prob"}:
        return "probabilities", values
    if (probability := columns.find(table, "probability")) is not None:
        return "probabilities", {DEFAULT_TARGET: probability}
    for role in (*_MEASURES, "row_weight"):
        for at in columns.candidates(table, role):
            raise no_probability(table, table.columns[at])
    return "list", {}


def _context(table: Table, file: LogFile, among: dict[str, int]) -> str | None:
    """A table may call it as the log does, or by a usual name."""
    chosen = file.options.context
    position = None if chosen is None else columns.named(table, chosen)
    if position is None:  # several keys such as user_id and segment are no ambiguity
        position = next(iter(columns.candidates(table, "context")), None)
    return table.columns[position] if position is not None and position in among.values() else None


def _position_in(file: LogFile, name: str, context: str | None, holds: Holds) -> int | None:
    if name == context and file.options.context is not None:
        return file.position("context")
    for spelling in (name, f"attribute_{name}") if file.is_own else (name,):
        if (position := columns.named(file.table, spelling)) is not None:
            return position
    if name == context:
        return file.position("context")
    if columns.could_be("position", name) and (file.is_paged or holds == "list"):
        return file.position("position") if file.is_paged else file.sole("position")
    return file.position("event_id") if columns.plain(name) == "eventid" else None
