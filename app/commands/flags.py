"""A flag for each option of an evaluation, so that the command and the route cannot drift apart."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from propensity.evaluation.options import EvaluationOptions, LogOptions
from propensity.tables.source import FileOptions

# Only the service knows when it was down.
SERVICE_ONLY = {"outages"}


def with_evaluation_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Typer then passes them to the command's `**` parameter, as None where not given."""
    *own, _ = inspect.signature(command).parameters.values()
    fields = EvaluationOptions.model_fields
    flags = [_flag(name, fields[name]) for name in reversed(fields) if name not in SERVICE_ONLY]
    command.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in (*own, *flags)}
    return command


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    panel = "Reading the log" if name in LogOptions.model_fields else "What to work out"
    flag = typer.Option(
        "--" + name.replace("_", "-"),
        help=field.description,
        rich_help_panel="Files" if name in FileOptions.model_fields else panel,
        show_default=False if field.default in (None, False) else str(field.default),
    )
    annotation = Annotated[_type(field.annotation) | None, flag]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _type(annotation: Any) -> Any:
    """Numbers, switches and choices are Typer's to parse. The options parse all else from text."""
    for each in (annotation, *get_args(annotation)):
        if each in (bool, int, float) or get_origin(each) is Literal:
            return each
    return str
