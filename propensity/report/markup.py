"""A tree of HTML and SVG elements. A string in it is always text, so a user's text stays text."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from html import escape
from typing import TypeAlias

_WITHOUT_END_TAG = ("meta", "link")


@dataclass(frozen=True)
class Element:
    tag: str
    attributes: dict[str, str]
    children: list["Element | str"]

    def html(self) -> str:
        written = "".join(f' {key}="{escape(value)}"' for key, value in self.attributes.items())
        if self.tag in _WITHOUT_END_TAG:
            return f"<{self.tag}{written}>"
        # A browser reads no entities in a style sheet. Ours never holds a user's text.
        write = str if self.tag == "style" else escape
        inside = "".join(write(c) if isinstance(c, str) else c.html() for c in self.children)
        return f"<{self.tag}{written}>{inside}</{self.tag}>"

    def tree(self) -> list[object]:
        """`[tag, attributes, *children]`, for the console, which may not parse HTML."""
        children = (child if isinstance(child, str) else child.tree() for child in self.children)
        return [self.tag, self.attributes, *children]


Content: TypeAlias = Element | str | Iterable["Content"] | None


def element(selector: str, *content: Content, **attributes: object) -> Element:
    """`element("text.label", "1", text_anchor="end")`. None is left out, wherever it is."""
    tag, *classes = selector.split(".")
    attributes["class"] = " ".join(filter(None, classes)) or None
    given = {k.replace("_", "-"): str(v) for k, v in attributes.items() if v is not None}
    return Element(tag, given, list(_flattened(content)))


def _flattened(content: Content) -> Iterator[Element | str]:
    if isinstance(content, Element | str):
        yield content
    elif content is not None:
        for part in content:
            yield from _flattened(part)
