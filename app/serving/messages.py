"""What a recommender sends, and what it gets back."""

from typing import Literal

import msgspec
from pydantic import Field

from propensity.model.context_body import ContextNumbers, Id, Ids
from propensity.model.spec import MAX_MAGNITUDE, Model, Name


class ActRequest(ContextNumbers):
    """`estimates`, `scores` or `actions` given here take the place of the stored context."""

    experiment: Name
    context: Id | None = Field(default=None, description="Optional only with inline actions.")
    event_id: Id | None = Field(
        default=None, description="Send one, and the request is safe to retry."
    )
    candidates: Ids | None = Field(default=None, description="Keep only these actions.")
    exclude: Ids | None = Field(default=None, description="Remove these actions.")

    @property
    def is_inline(self) -> bool:
        return self.estimates is not None or self.scores is not None or self.actions is not None

    @property
    def is_restricted(self) -> bool:
        return self.candidates is not None or bool(self.exclude)


class RewardRequest(Model):
    experiment: Name
    event_id: Id
    reward: float = Field(ge=-MAX_MAGNITUDE, description="At most the experiment's `reward.max`.")


# The answers are built once per decision, so they are structs, which are far cheaper than models.
class Decision(msgspec.Struct, gc=False):
    """The action to show, and the exact probability with which it was drawn.

    `version` names the spec and the context data that were used; `fallback` says that `*` answered.
    """

    event_id: str
    action: str
    propensity: float
    design: str
    version: str
    fallback: bool


class Receipt(msgspec.Struct, gc=False):
    """`duplicate` says that the event had this very reward already."""

    event_id: str
    reward: float
    status: Literal["recorded", "duplicate"]
