"""HTML in which any text that is not marked as `Html` stays text, and numbers as the page writes them."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from fdal.runtime.text import format_point

UNKNOWN = "unknown"

_EMPTY_TAGS = ("input", "meta", "link")


class Html(str):
    """Markup that fdal made."""


class Figure(str):
    """A number's text, which a table aligns to the right."""


def join(*children: Any) -> Html:
    """Lists are flattened, and whatever is empty or None is left out."""
    parts = (
        child if isinstance(child, Html) else escape(child) if isinstance(child, str) else join(*child)
        for child in children
        if child
    )
    return Html("".join(parts))


def tag(element: str, *children: Any, **attributes: str) -> Html:
    """`class_` stands for class, and `aria_label` for aria-label."""
    written = "".join(f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{element}{written}>" + f"{join(*children)}</{element}>" * (element not in _EMPTY_TAGS))


def section(name: str, title: str, *children: Any) -> Html:
    return tag("section", tag("h2", title), *children, id=name)


def block(title: str, content: Any, explanation: str = "") -> Html:
    """Nothing, if there is no content."""
    if not (content := join(content)):
        return content
    return tag("div", tag("h3", title), content, explanation and note(explanation), class_="block")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> Html:
    """Without the columns that are empty. A row's first cell names it."""
    rows = list(rows)
    if not rows:
        return Html()
    kept = [column for column in range(len(titles)) if any(row[column] for row in rows)]
    kinds = {at: "figure" if any(isinstance(row[at], Figure) for row in rows) else "words" for at in kept}
    head = tag("tr", [tag("th", titles[at], class_=kinds[at]) for at in kept])
    body = [tag("tr", [tag("td", row[at], class_=kinds[at]) for at in kept]) for row in rows]
    return tag("div", tag("table", tag("thead", head), tag("tbody", body)), class_="scrolls")


def facts(rows: Iterable[tuple[str, Any]]) -> Html:
    """Without those that have no text."""
    items = [(tag("dt", name), tag("dd", text)) for name, text in rows if text]
    return tag("dl", items) if items else Html()


def figure(value: float | None, digits: int = 6, missing: str = "") -> Figure:
    return Figure(missing if value is None or not math.isfinite(value) else f"{value + 0:.{digits}g}")


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def place(point: Sequence[float | None] | None) -> str:
    return format_point(point) if point and None not in point else ""  # type: ignore[arg-type]
