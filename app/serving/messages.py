"""What a recommender sends, and what it gets back."""

from typing import Annotated, Literal

import msgspec
from pydantic import Field, StringConstraints

from propensity.model.context import Context
from propensity.model.context_body import (
    MAX_SCORE_SETS,
    ContextNumbers,
    Given,
    Id,
    Ids,
    build_context,
)
from propensity.model.limits import Limits
from propensity.model.spec import MAX_MAGNITUDE, MAX_SLOTS, NAME_PATTERN, Model, Name

MAX_ATTRIBUTES = 16
MAX_ATTRIBUTE_LENGTH = 128
_SHORT_ID = 512  # characters
_REREAD_BYTES = 1 << 17  # a longer request keeps its numbers, and not its JSON

Attribute = Annotated[str, StringConstraints(max_length=MAX_ATTRIBUTE_LENGTH)]


class ActBody(ContextNumbers):
    """`estimates`, `scores` or `actions` given here take the place of the stored context."""

    experiment: Name
    context: Id | None = Field(default=None, description="Optional only with inline actions.")
    event_id: Id | None = Field(
        default=None, description="Send one, and the request is safe to retry."
    )
    candidates: Ids | None = Field(default=None, description="Keep only these actions.")
    exclude: Ids | None = Field(default=None, description="Remove these actions.")
    size: int | None = Field(
        default=None, ge=1, le=MAX_SLOTS, description="Fewer slots than the slate's."
    )
    user: Id | None = Field(default=None, description="Logged. It does not affect the draw.")
    attributes: dict[Name, Attribute] | None = Field(
        default=None, max_length=MAX_ATTRIBUTES, description="Logged, to split results by."
    )
    deferred: bool = Field(default=False, description="Log it only if `/activate` follows.")


_Id = Annotated[str, msgspec.Meta(min_length=1)]
_Action = Annotated[str, msgspec.Meta(min_length=1, max_length=_SHORT_ID)]
_Given = dict[_Action, float] | list[float | None]
_Name = Annotated[str, msgspec.Meta(pattern=NAME_PATTERN.replace("$", r"\Z"))]
_Attribute = Annotated[str, msgspec.Meta(max_length=MAX_ATTRIBUTE_LENGTH)]


class ActRequest(msgspec.Struct, forbid_unknown_fields=True, dict=True):
    """A checked `ActBody`. msgspec reads the usual body straight into it, several times faster.

    It must refuse all that `ActBody` refuses. What it refuses is read again as an `ActBody`, which
    either explains the fault or accepts a rarer form, such as an integer or a long text for an id.
    """

    experiment: _Name
    estimates: _Given | None = None
    scores: Annotated[dict[_Name, _Given], msgspec.Meta(max_length=MAX_SCORE_SETS)] | None = None
    actions: list[_Action] | None = None
    context: _Id | None = None
    event_id: _Id | None = None
    candidates: list[_Id] | None = None
    exclude: list[_Id] | None = None
    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_SLOTS)] | None = None
    user: _Id | None = None
    attributes: (
        Annotated[dict[_Name, _Attribute], msgspec.Meta(max_length=MAX_ATTRIBUTES)] | None
    ) = None
    deferred: bool = False

    @property
    def is_inline(self) -> bool:
        return self.estimates is not None or self.scores is not None or self.actions is not None

    @property
    def is_restricted(self) -> bool:
        return self.candidates is not None or bool(self.exclude)

    @staticmethod
    def from_json(body: bytes) -> "ActRequest":
        request = _decode_act(body)
        if request.is_inline and len(body) <= _REREAD_BYTES:
            vars(request)["json"] = body
        return request

    def has_short_ids(self, limits: Limits) -> bool:
        """Whether reading the JSON has shown that no action's id is empty or too long."""
        return "json" in vars(self) and limits.max_id_length >= _SHORT_ID

    def numbers(self) -> tuple[list[str] | None, Given | None, dict[str, Given] | None]:
        """`actions`, `estimates` and `scores`, also after `free_numbers`."""
        whole = _decode_act(vars(self)["freed"]) if "freed" in vars(self) else self
        return whole.actions, whole.estimates, whole.scores

    def free_numbers(self) -> None:
        """Free an inline request's thousands of objects before it waits for Redis.

        The next request then reuses their memory while the processor still has it cached. The few
        that need their numbers again, such as a sampled one, read them from the JSON.
        """
        if "json" in vars(self):
            vars(self)["freed"] = vars(self).pop("json")
            self.actions, self.estimates, self.scores = [], None, None

    def to_context(self, reward_max: float, limits: Limits, *, distinct: bool = False) -> Context:
        short_ids = self.has_short_ids(limits)
        return build_context(*self.numbers(), reward_max, limits, distinct, short_ids)


_decode_act = msgspec.json.Decoder(ActRequest).decode


class RewardRequest(Model):
    experiment: Name
    event_id: Id
    reward: float = Field(ge=-MAX_MAGNITUDE, description="At most the `max` of its metric.")
    position: int | None = Field(
        default=None, ge=1, le=MAX_SLOTS, description="The slot of a slate, from 1."
    )
    action: Id | None = Field(default=None, description="The slot, by the action in it.")
    metric: Name | None = Field(default=None, description="One of `metrics`; by default `reward`.")
    reward_id: Id | None = Field(
        default=None, description="Send one, and a summed reward is safe to retry."
    )


class ActivateRequest(Model):
    experiment: Name
    event_id: Id


# The answers are built once per decision, so they are structs, which are far cheaper than models.
class Slot(msgspec.Struct, gc=False):
    """`propensity` is the probability of this action at this position. `exposure` sums that over
    the positions, each times its weight."""

    position: int
    action: str
    propensity: float
    exposure: float


class Decision(msgspec.Struct, gc=False, omit_defaults=True):
    """The action to show, and the exact probability with which it was drawn.

    `version` names the spec and the context data that were used; `fallback` says that `*` answered.
    With a slate, `action` and `propensity` are those of its first slot.
    """

    event_id: str
    action: str
    propensity: float
    design: str
    version: str
    fallback: bool
    slate: list[Slot] | None = None


class Receipt(msgspec.Struct, gc=False, omit_defaults=True):
    """`duplicate` says that the event had this very reward already."""

    event_id: str
    reward: float
    status: Literal["recorded", "duplicate"]
    position: int | None = None
    metric: str | None = None


class Activation(msgspec.Struct, gc=False):
    """`duplicate` says that the decision was active already, or was never deferred."""

    event_id: str
    status: Literal["activated", "duplicate"]
