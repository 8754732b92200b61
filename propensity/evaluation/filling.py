"""Works out stored targets for one batch of rows. A single decision is a page of one slot."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from propensity.design.allocation import SMALLEST_DRAWABLE, allocate
from propensity.design.choice import Choice
from propensity.design.page_policies import policy_pages
from propensity.design.policies import distribution
from propensity.design.slates import PageAllocation, allocate_page
from propensity.evaluation.choices import Batch, ChoiceRows, factorized, split_by
from propensity.evaluation.click_models import Weighing, position_weights
from propensity.evaluation.findings import Counted
from propensity.evaluation.log_reader import LogReader
from propensity.evaluation.lookup import DirectTerms, Ids, Lookup
from propensity.evaluation.rows import Rows, TargetCells, given, numbers, page_of_each
from propensity.evaluation.spelling import tidied
from propensity.evaluation.unseen import UnseenActions
from propensity.evaluation.uploads import Upload
from propensity.model.context import Floats, Indices
from propensity.model.errors import InvalidInput
from propensity.model.spec import Spec, Target

_ACTIONS_AT_ONCE = 200_000
_LIKELIEST = 100  # of a context's actions, those that are checked for never occurring
_UNKNOWN_ACTIONS = Counted(
    "unknown_actions",
    "Rows whose action is not among the stored context's eligible actions",
    "Stored targets give it probability 0. If they should not, check how the ids are spelled, or "
    "store those actions again.",
)
_CHANGED_CONTEXTS = Counted(
    "contexts_changed",
    "Rows whose context has changed since they were logged",
    "Stored targets read the context as it is now, and their uncovered mass cannot be known. If "
    "the new numbers were learnt from this log, the estimates are too hopeful: evaluate on later "
    "rows.",
)


class Materials(NamedTuple):
    policies: Mapping[str, Target]
    table: Upload | None  # a target table that takes the stored estimates
    estimates: Upload | None
    past_spec: Callable[[str], Spec | None]
    weighing: Weighing
    log: LogReader


class _Held(NamedTuple):
    """A choice's numbers, until there are enough to pair with an uploaded table."""

    rows: Indices
    actions: list[str]
    values: Mapping[str, Floats]


class Filling:
    def __init__(self, materials: Materials, batch: Batch) -> None:
        self._with, self._batch, self._findings = materials, batch, materials.log.findings
        rows, size = batch.rows, len(batch.rows)
        self._found: defaultdict[tuple[str, str], Floats]  # by target and part of `TargetCells`
        self._found = defaultdict(lambda: np.full(size, np.nan))
        self._lacks = {
            name: rows.targets[name].probability.is_null().to_numpy()
            if name in rows.targets
            else np.ones(size, np.bool_)
            for name in materials.policies
        }
        self._slots, self._slot = np.ones(size, np.intp), np.zeros(size, np.intp)
        self._action = np.full(size, -1, np.intp)  # among its choice's eligible actions
        if (pages := rows.pages()) is not None:
            self._slots, self._slot = given(rows.slots).fill_null(1).to_numpy(), pages.positions
            self._weights, self._page = position_weights(pages), page_of_each(pages)
        versions = pl.repeat("", size, eager=True) if rows.version is None else rows.version
        self._versions, self._version_codes = factorized(versions.fill_null(""))
        self._held: list[_Held] = []
        self._held_actions = 0
        self._mass: defaultdict[str, defaultdict[str, float]] = defaultdict(
            lambda: defaultdict(float)
        )

    def run(self) -> Rows:
        for group in self._batch.choices():
            self._action[group.rows] = group.positions
            choice = Choice(group.stored.context, group.eligible)
            for slots, part in split_by(self._slots, group.rows):
                self._fill(group, choice, part, slots)
            if self._held_actions >= _ACTIONS_AT_ONCE:
                self._join_held()
        self._join_held()
        rows = self._batch.rows
        names = [*self._lacks, *(self._with.table.lookup.values if self._with.table else ())]
        rows = rows.with_targets({name: self._cells(name) for name in names}).filter(
            self._batch.kept
        )
        for name, mass in self._mass.items():
            weights = (rows.targets[name].probability / rows.propensity).drop_nulls().to_numpy()
            actions, amounts = pl.Series(list(mass), dtype=pl.String), np.array([*mass.values()])
            unseen = UnseenActions.of(actions, amounts, tidied(given(rows.action)), weights)
            self._findings.add_evidence("unseen", unseen, name)
        return rows

    def _cells(self, name: str) -> TargetCells:
        logged = self._batch.rows.targets.get(name)
        cells = logged.present() if logged else {}
        lacks = self._lacks.get(name, np.ones(len(self._batch.rows), np.bool_))
        parts = {"probability"} if name in self._lacks else set()
        if name in self._lacks and self._with.weighing.model == "none":
            parts.add("page_weight")
        for part in parts.union(part for of, part in self._found if of == name):
            before = cells[part].to_numpy() if part in cells else np.nan
            cells[part] = numbers(np.where(lacks, self._found[name, part], before))
        return TargetCells(**cells)

    def _fill(self, group: ChoiceRows, choice: Choice, rows: Indices, slots: int) -> None:
        """For some rows whose pages have one size."""
        targets = {}  # each one's placements, by action and position
        for name, policy in self._with.policies.items():
            if self._lacks[name][rows].any():
                try:
                    targets[name] = _placements(policy, choice, slots)
                except InvalidInput as problem:
                    self._cannot_fill(rows, f"fails target {name!r}: {problem.detail}")
        actions, slot = self._action[rows], self._slot[rows]
        is_known = actions >= 0
        for name, placements in targets.items():
            self._found[name, "probability"][rows] = placements[actions, slot] * is_known
            if slots > 1:
                shown = placements[actions] * self._weights[self._page[rows], :slots]
                self._found[name, "exposure"][rows] = shown.sum(axis=1) * is_known
            if choice.estimates is not None and self._with.estimates is None:
                self._found[name, "estimate"][rows] = choice.estimates[actions]
                self._found[name, "direct"][rows] = (choice.estimates @ placements)[slot]
            if not self._with.log.is_own:
                self._add_mass(name, choice, placements @ np.bincount(slot, minlength=slots))
        if targets:
            self._findings.count(_UNKNOWN_ACTIONS, len(rows) - int(np.count_nonzero(is_known)))
            self._compare_with_logging(group, choice, rows, slots, targets)
        if self._with.estimates and targets:
            nowhere = np.zeros((choice.size, slots))
            for at, part in split_by(self._slot, rows):
                self._hold(part, choice, {n: targets.get(n, nowhere)[:, at] for n in self._lacks})
        elif self._with.table and choice.estimates is not None:
            self._hold(rows, choice, {"estimate": choice.estimates})

    def _cannot_fill(self, rows: Indices, fault: str) -> None:
        """The service's own rows go on serving their other targets."""
        if self._with.log.is_own:
            what = f"Rows whose context {fault}"
            self._findings.count(Counted("target_failed", what, "It goes without them."), len(rows))
        elif len(rows := rows[self._batch.matched[rows]]):
            self._batch.matched[rows] = False
            self._batch.reject(rows, "context", fault)

    def _add_mass(self, name: str, choice: Choice, mass: Floats) -> None:
        taken = np.flatnonzero(mass)
        if len(taken) > _LIKELIEST:
            taken = np.argpartition(mass, -_LIKELIEST)[-_LIKELIEST:]
        sums = self._mass[name]
        for at, amount in zip(taken.tolist(), mass[taken].tolist(), strict=True):
            sums[choice.action(at)] += amount

    def _compare_with_logging(
        self,
        group: ChoiceRows,
        choice: Choice,
        all_rows: Indices,
        slots: int,
        targets: Mapping[str, Floats],
    ) -> None:
        """Exact where the spec and the context of the decision are both still at hand."""
        for code, rows in split_by(self._version_codes, all_rows):
            spec_digest, _, context_digest = self._versions[code].partition("-")
            if not context_digest or (spec := self._with.past_spec(spec_digest)) is None:
                continue
            if context_digest != group.stored.digest:
                self._findings.count(_CHANGED_CONTEXTS, len(rows))
                continue
            try:
                page = spec.slate and allocate_page(spec, choice.context, group.eligible, slots)
                if page:
                    logging = page.logging.placements()
                else:
                    logging = allocate(spec, choice.context, group.eligible).logging[:, None]
            except InvalidInput:  # the version is not one that this context was served under
                continue
            if logging.shape[1] != slots:
                continue
            unplaced = logging < SMALLEST_DRAWABLE
            for name, placements in targets.items():
                for part, never in (
                    ("uncovered", np.asarray(unplaced.all(axis=1, keepdims=True))),
                    ("unplaced", unplaced),
                ):
                    mass = np.minimum((placements * never).sum(axis=0), 1.0)
                    self._found[name, part][rows] = mass[self._slot[rows]]
                if page and slots > 1 and self._with.weighing.model == "none":
                    self._weigh_pages(name, page, choice, rows.reshape(-1, slots))

    def _weigh_pages(self, name: str, page: PageAllocation, choice: Choice, rows: Indices) -> None:
        """`rows` has a line for each page."""
        target = policy_pages(self._with.policies[name], choice, page.position_weights)
        if (page := replace(page, targets={name: target})).has_page_weights(name):
            weights = [page.page_weight(name, shown) for shown in self._action[rows].tolist()]
            self._found[name, "page_weight"][rows] = np.array(weights)[:, None]

    def _hold(self, rows: Indices, choice: Choice, values: Mapping[str, Floats]) -> None:
        self._held.append(_Held(rows, [choice.action(at) for at in range(choice.size)], values))
        self._held_actions += choice.size

    def _join_held(self) -> None:
        """The held choices become a table, a group each, to pair with the uploaded one."""
        held, self._held, self._held_actions = self._held, [], 0
        if not held:
            return
        texts = tidied(pl.Series([action for part in held for action in part.actions]))
        ids, order = Ids(texts), np.arange(len(held))
        values = {
            key: np.concatenate([part.values[key] for part in held]) for key in held[0].values
        }
        groups = np.repeat(order, [len(part.actions) for part in held])
        table = Lookup(groups, ids.places(texts), ids, values)
        rows = np.concatenate([part.rows for part in held])
        ours = np.repeat(order, [len(part.rows) for part in held])
        batch = self._batch.rows
        actions = given(batch.action).gather(rows)
        if upload := self._with.estimates:
            theirs = given(batch.estimate_group).to_numpy()[rows]
            estimates = upload.lookup.estimates(theirs, upload.actions.places(actions))
            direct = DirectTerms(table, upload.lookup).direct(ours, theirs)
        elif upload := self._with.table:
            theirs = given(batch.target_group).to_numpy()[rows]
            estimates = table.estimates(ours, ids.places(tidied(actions)))
            direct = DirectTerms(upload.lookup, table).direct(theirs, ours)
        for name, sums in direct.items():
            self._found[name, "estimate"][rows] = estimates
            self._found[name, "direct"][rows] = sums


def _placements(policy: Target, choice: Choice, slots: int) -> Floats:
    if slots == 1:
        return distribution(policy, choice)[:, None]
    if policy.kind in ("softmax", "power", "table"):
        raise InvalidInput("invalid_request", f"{policy.kind!r} says nothing of a page's order")
    filled = min(slots, choice.size)  # the context may have lost actions since
    placements = policy_pages(policy, choice, [1.0] * filled).placements()
    return np.pad(placements, ((0, 0), (0, slots - filled))) if filled < slots else placements
