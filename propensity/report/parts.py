"""The pieces that the report's sections are made of. They match the console's."""

import re
from collections.abc import Iterable, Sequence

from propensity.report.markup import Content, Markup, element
from propensity.tables.source import Notice


def heading(level: str, title: str, lead: str) -> Markup:
    return element("div.heading", element("div", element(level, title), element("p", lead)))


def card(title: str, lead: str, *content: Content) -> Markup:
    return element("section.card", heading("h2", title, lead), content, aria_label=title)


def tag(text: str, tone: str = "") -> Markup:
    return element(f"span.tag.{tone}", text)


def named(name: str, *tags: Content) -> Markup:
    return element("div.named", element("span", name), tags)


def folded(summary: str, content: Markup) -> Markup:
    return element("details", element("summary", summary), content)


def notices(title: str, warnings: Sequence[Notice]) -> Markup | None:
    items = [element("li", _with_code(warning.message)) for warning in warnings]
    return element("div.notice", element("h3", title), element("ul", items)) if items else None


def table(
    label: str, headers: Sequence[str], rows: Iterable[Sequence[str]], numbers_from: int = 1
) -> Markup:
    """The first cell of a row is its header. The columns from `numbers_from` on are set right."""

    def cell(kind: str, at: int, text: str, scope: str | None = None) -> Markup:
        return element(f"{kind}.number" if at >= numbers_from else kind, text, scope=scope)

    def row(cells: Sequence[str]) -> Markup:
        rest = (cell("td", at, text) for at, text in enumerate(cells) if at)
        return element("tr", cell("th", 0, cells[0], "row"), rest)

    head = element("tr", (cell("th", at, text, "col") for at, text in enumerate(headers)))
    parts = element("thead", head), element("tbody", map(row, rows))
    return element("div.scroll", element("table", parts, aria_label=label))


def _with_code(message: str) -> Content:
    """Messages put the names of fields between backticks."""
    parts = re.split(r"`(\w+)`", message, flags=re.ASCII)
    return [element("code", part) if at % 2 else part for at, part in enumerate(parts)]
