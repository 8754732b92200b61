"""The designs that a plan may be asked about: any design, with parameters left open or not."""

from typing import Annotated, Literal

from pydantic import Field

from propensity.model.spec import Count, Optimal, Ranking, SafeOptimal, Scored, Table, Uniform

Auto = Literal["auto"]
_TUNED = "Left out or `auto`, it is tuned."
_CUT = "Keep only the k best actions. `auto` tunes it; left out, all are kept."


class OpenTopK(Scored):
    """The k best actions are equally likely."""

    kind: Literal["top_k"]
    k: Count | Auto = Field(default="auto", description=_TUNED)


class OpenSoftmax(Scored):
    """Proportional to exp(alpha × score)."""

    kind: Literal["softmax"]
    alpha: Annotated[float, Field(ge=0)] | Auto = Field(default="auto", description=_TUNED)
    k: Count | Auto | None = Field(default=None, description=_CUT)


class OpenPower(Scored):
    """Proportional to score to the power `degree`."""

    kind: Literal["power"]
    degree: Annotated[float, Field(ge=0)] | Auto = Field(default="auto", description=_TUNED)
    k: Count | Auto | None = Field(default=None, description=_CUT)


class OpenEpsilonGreedy(Scored):
    """The best action, but a uniform one with probability epsilon."""

    kind: Literal["epsilon_greedy"]
    epsilon: Annotated[float, Field(ge=0, le=1)] | Auto = Field(default="auto", description=_TUNED)


SoftGreedy = OpenTopK | OpenSoftmax | OpenPower | OpenEpsilonGreedy
Candidate = Annotated[
    SoftGreedy | Uniform | Ranking | Table | Optimal | SafeOptimal, Field(discriminator="kind")
]
