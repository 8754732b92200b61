"""The service's three calculations, with no server."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, TypeVar, Unpack

from pydantic import BaseModel, ValidationError

from propensity.design import describe
from propensity.evaluation.options import EvaluationOptions
from propensity.interface.keywords import Options
from propensity.interface.result import Result
from propensity.interface.tables import evaluate_tables
from propensity.model.errors import InvalidInput, shown
from propensity.model.limits import Limits
from propensity.model.wording import called_from, option
from propensity.planning.plan import plan_from_dict

M = TypeVar("M", bound=BaseModel)


def evaluate(
    log: object,
    *,
    target: object = None,
    estimates: object = None,
    outcomes: object = None,
    dask: str | None = None,
    limits: Mapping[str, int] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Estimate what target policies would have earned, from a log of another policy.

    Each table is a path, a list of paths, or a pandas, Polars, Arrow or DuckDB frame. `log` has a
    row for each decision, with its propensity and reward. Targets come from its `target_<name>`
    columns or from the table `target`. `estimates` adds the doubly robust estimator, and `outcomes`
    holds rewards by event id. `dask` is the address of a scheduler whose workers read the log's
    files. The other options are those of the route /evaluate. Bad input raises `Error`.
    """
    with called_from("python"):
        checked = _checked(EvaluationOptions, options)
        tables = {"target": target, "estimates": estimates, "outcomes": outcomes}
        return Result(evaluate_tables(log, tables, checked, _limits(limits), dask).evaluation)


def distribution(
    *, details: bool = False, limits: Mapping[str, int] | None = None, **body: Any
) -> dict[str, Any]:
    """The logging distribution for a spec and one context: the body and the answer of /design."""
    with called_from("python"):
        return describe.distribution(_plain(body), _limits(limits), details=details)


def plan(*, limits: Mapping[str, int] | None = None, **body: Any) -> dict[str, Any]:
    """Each design's error, reward and the traffic it needs: the body and the answer of /plan."""
    with called_from("python"):
        return plan_from_dict(_plain(body), _limits(limits))


def _limits(given: Mapping[str, int] | None) -> Limits:
    return _checked(Limits, given or {})


def _checked(model: type[M], values: Mapping[str, object]) -> M:
    for name in values.keys() - model.model_fields.keys():
        close = get_close_matches(name, model.model_fields, 1)
        remedy = f"did you mean {option(close[0])}?" if close else "remove it."
        raise InvalidInput("invalid_request", f"There is no option {option(name)}; {remedy}")
    try:
        return model.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        detail = fault["msg"].removeprefix("Value error, ")
        if fault["loc"]:
            name = str(fault["loc"][0])
            detail = f"{option(name)}{shown(values[name])}: {detail}"
        raise InvalidInput("invalid_request", f"{detail}.") from None


def _plain(value: Any) -> Any:
    """As JSON would have it: NumPy's arrays as lists, a Series as a dict, whole keys as text."""
    if isinstance(value, str | float | int | None):
        return value
    if hasattr(value, "items"):
        return {_key(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    for method in ("tolist", "to_list"):
        if hasattr(value, method):
            return getattr(value, method)()
    return value


def _key(key: Any) -> Any:
    key = _plain(key)
    return str(key) if type(key) is int else key
