"""Builds HTML and SVG. A plain string is always escaped, so a user's text stays text."""

from collections.abc import Iterable
from html import escape
from typing import TypeAlias, Union


class Markup(str):
    """Text that is markup already."""


Content: TypeAlias = Union[str, Iterable["Content"], None]  # noqa: UP007


def element(selector: str, *content: Content, **attributes: object) -> Markup:
    """`element("text.label", "1", text_anchor="end")`. None is left out, wherever it is."""
    name, *classes = selector.split(".")
    attributes["class"] = " ".join(filter(None, classes)) or None
    written = "".join(
        f' {key.replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in ("meta", "link") else f"{_joined(content)}</{name}>"
    return Markup(f"<{name}{written}>{end}")


def _joined(content: Content) -> str:
    if content is None:
        return ""
    if isinstance(content, str):
        return content if isinstance(content, Markup) else escape(content)
    return "".join(map(_joined, content))
