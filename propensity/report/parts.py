"""The pieces that a result is made of."""

import re
from collections.abc import Iterable, Sequence

from propensity.report.comparisons import Standing
from propensity.report.markup import Content, Element, element


def heading(level: str, title: str, lead: str) -> Element:
    return element("div.heading", element("div", element(level, title), element("p", lead)))


def card(title: str, lead: str, *content: Content) -> Element:
    return element("section.card", heading("h2", title, lead), content, aria_label=title)


def tag(text: str, tone: str = "") -> Element:
    return element(f"span.tag.{tone}", text)


def verdict_word(standing: Standing) -> str:
    return "no verdict" if standing == "void" else standing


def named(name: Content, *tags: Content, note: str | None = None) -> Element:
    return element("div.named", element("span", name), tags, note and element("small", note))


def folded(summary: str, content: Element) -> Element:
    return element("details", element("summary", summary), content)


def notices(title: str, messages: Iterable[str]) -> Element | None:
    items = [element("li", _with_code(message)) for message in messages]
    return element("div.notice", element("h3", title), element("ul", items)) if items else None


def table(
    label: str, headers: Sequence[str], rows: Iterable[Sequence[Content]], numbers_from: int = 1
) -> Element:
    """The first cell of a row is its header. The columns from `numbers_from` on are set right."""

    def cell(kind: str, at: int, content: Content, scope: str | None = None) -> Element:
        return element(f"{kind}.number" if at >= numbers_from else kind, content, scope=scope)

    def row(cells: Sequence[Content]) -> Element:
        rest = (cell("td", at, content) for at, content in enumerate(cells) if at)
        return element("tr", cell("th", 0, cells[0], "row"), rest)

    head = element("tr", (cell("th", at, text, "col") for at, text in enumerate(headers)))
    parts = element("thead", head), element("tbody", map(row, rows))
    return element("div.scroll", element("table", parts, aria_label=label))


def _with_code(message: str) -> Content:
    """Messages put the names of fields between backticks."""
    parts = re.split(r"`(\w+)`", message, flags=re.ASCII)
    return [element("code", part) if at % 2 else part for at, part in enumerate(parts)]
