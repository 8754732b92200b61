"""Vowpal Wabbit's decision logs (DSJSON), as Azure Personalizer and the Decision Service write."""

from collections.abc import Generator, Mapping
from math import isclose
from typing import Any, Final

import polars as pl

from propensity.model.errors import InvalidInput, shown
from propensity.tables.formats.json_table import JsonRows, as_series, field_of
from propensity.tables.formats.vw_text import multi_slot
from propensity.tables.source import Notice
from propensity.tables.table import FAULT, LINE, Column, Table, joined, rows_per_chunk

_ROLES: Final = {
    "action": "a[0]",
    "propensity": "p[0]",
    "cost": "_label_cost",
    "event_id": "EventId",
    "time": "Timestamp",
    "drop": "pdrop",
    "unshown": "_skipLearn",
}
_MARKS = {"_label_cost", "_labelindex", "_label_ca", "_outcomes"}

Record = dict[str, Any]


class DsjsonTable(Table):
    format_name = "a Vowpal Wabbit log"

    def __init__(self, rows: JsonRows) -> None:
        roles = dict(_ROLES)
        if "Timestamp" not in rows.keys:
            del roles["time"]
        # The other fields, such as the context `c`, are used only where an option names them.
        others = [(key,) for key in rows.keys if key not in roles.values()] + rows.inner
        super().__init__(rows.text.name, list(roles.values()), list(map(".".join, others)))
        self.roles = {role: at for at, role in enumerate(roles)}
        self._paths = [(key,) for key in roles.values()] + others
        self._rows = rows

    @staticmethod
    def fits(rows: JsonRows) -> bool:
        return (
            not _MARKS.isdisjoint(map(str.lower, rows.keys))
            or {"a", "p", "c", "EventId"} <= rows.keys.keys()
            or {"RewardValue", "EnqueuedTimeUtc"} <= rows.keys.keys()
        )

    @property
    def encoding_is_assumed(self) -> bool:
        return self._rows.text.encoding_is_assumed

    def read(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        return joined(self._frames(wanted), rows_per_chunk(len(wanted)))

    def _frames(self, wanted: Mapping[str, Column]) -> Generator[pl.DataFrame]:
        strays = 0
        for batch in self._rows.batches:
            lines, rows = [], []
            for text, line in zip(*batch.split(), strict=True):
                if text.startswith(b"["):  # a checkpoint of the service that wrote the log
                    continue
                row = self._rows.parse(text)
                if isinstance(row, dict) and _is_stray_reward(row):
                    strays += 1
                    continue
                lines.append(line)
                rows.append(self._decision(row, line) if isinstance(row, dict) else row)
            faults = [row if isinstance(row, str) else None for row in rows]
            frame = pl.DataFrame({LINE: lines, FAULT: faults}, {LINE: pl.Int64, FAULT: pl.String})
            yield frame.with_columns(
                as_series(key, [field_of(row, self._paths[at]) for row in rows], numeric)
                for key, (at, numeric, *_) in wanted.items()
            )
        if strays:
            message = (
                f"{self.name} has rewards that were joined to no decision, which were left out: "
                f"{strays:,}. Most such rewards came after the wait time, so values count only "
                "those that came within it."
            )
            self.notices.append(Notice(code="unjoined_rewards", message=message))

    def _decision(self, row: Record, line: int) -> Record | str:
        """The record with the shown action as `a[0]` and its propensity as `p[0]`, or its fault."""
        place = f"{self.name}, line {line:,}"
        if "_outcomes" in row:
            raise multi_slot(f"{place}: `_outcomes`")
        if "_label_ca" in row:
            raise InvalidInput(
                "continuous_actions",
                f"{place}: `_label_ca` marks a continuous action, which has a density and no "
                "propensity; only choices among listed actions can be evaluated",
            )
        if _was_never_shown(row):
            return row | {"_skipLearn": True}
        label = _label(row)
        _refuse_apprentice(place, label.get("cost"), row.get("_original_label_cost"))
        choice = _choice(row, label)
        if isinstance(choice, str):
            return choice
        return row | {"a[0]": choice[0], "p[0]": choice[1], "_label_cost": label.get("cost")}


def _is_stray_reward(row: Record) -> bool:
    return ("RewardValue" in row or "Observations" in row) and "a" not in row


def _was_never_shown(row: Record) -> bool:
    """Older logs mark such a decision with `_deferred`, or only by the lack of an activation."""
    if row.get("_skipLearn") is not None:
        return row["_skipLearn"] is True
    if row.get("_deferred") is True:
        return True
    observations = row["o"] if isinstance(row.get("o"), list) else []
    return row.get("DeferredAction") is True and not any(
        field_of(seen, ["ActionTaken"]) is True or field_of(seen, ["DeferredAction"]) is False
        for seen in observations
    )


def _label(row: Record) -> Record:
    """Its action, cost, probability and index. Vowpal Wabbit ignores the case of their names."""
    label: Record = {}
    for key, value in row.items():
        if key == "_label" and isinstance(value, dict):
            label |= {name.lower(): part for name, part in value.items()}
        elif key.startswith("_label"):
            label[key.removeprefix("_label").lstrip("_").lower()] = value
    return label


def _choice(row: Record, label: Record) -> tuple[object, object] | str:
    """The action that was shown and its propensity. As a rule it comes first, but labels decide."""
    actions, probabilities = row.get("a"), row.get("p", row.get("_p"))
    actions = actions if isinstance(actions, list) else []
    action, index = label.get("action"), label.get("index")
    if isinstance(index, int) and index >= 0:
        indexed = index + (0 not in actions)  # actions are numbered from 1, with rare exceptions
        if action is None:
            action = indexed
        elif action != indexed and indexed in actions:
            return (
                f"has `_label_Action` {shown(action)}, but `_labelIndex` {index} means action "
                f"{indexed}; make both name the action that was shown"
            )
    if action is None and actions:
        action = actions[0]
    if not actions or not isinstance(probabilities, list):
        # Some writers multiply this by 1 − pdrop and some do not, so it is a last resort.
        return action, None if row.get("pdrop") else label.get("probability")
    if action not in actions:
        return f"labels action {shown(action)}, which is not in `a`; correct one of them"
    at = actions.index(action)
    return action, probabilities[at] if at < len(probabilities) else None


def _refuse_apprentice(place: str, cost: object, original: object) -> None:
    if not (isinstance(cost, int | float) and isinstance(original, int | float)):
        return
    if cost != original and not _is_rounding(cost, original):
        raise InvalidInput(
            "apprentice_mode",
            f"{place}: `_label_cost` ({shown(cost)}) differs from `_original_label_cost` "
            f"({shown(original)}), so the log is from apprentice mode. There users always saw "
            "the baseline action, and `_label_cost` only scores how well the model imitated it, "
            "so no other policy can be evaluated. Send only the period after the switch to "
            "online mode",
        )


def _is_rounding(first: float, second: float) -> bool:
    """One of the two may have been through float32."""
    return max(abs(first), abs(second)) < 1e300 and isclose(first, second, rel_tol=1e-6)
