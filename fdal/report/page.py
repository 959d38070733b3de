"""Puts sections, data, styles and scripts into one file."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from fdal.report.markup import Html, join, tag
from fdal.runtime.errors import InputError
from fdal.storage.folder import strict
from fdal.storage.ownership import PAGE_MARK, make_way

# Each may use those before it.
_SCRIPTS = ("charts", "part", "colours", "surface", "solid", "flat", "view")
# The browser itself refuses any request. Plotly's WebGL code compiles functions as it runs.
_POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"


@dataclass(frozen=True)
class Page:
    """`part` is what part.js reads, if a section has the view."""

    title: str
    subtitle: str
    sections: Sequence[Html]
    part: dict[str, Any] | None = None


def write_page(path: Path, page: Page) -> None:
    """In one step. A file of the user's that has this name is set aside."""
    content = _html(page).encode(errors="replace")
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.partial")
    try:
        partial.write_bytes(content)
        make_way([path])
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def _html(page: Page) -> str:
    head = join(
        tag("meta", charset="utf-8"),
        Html(PAGE_MARK),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{page.title}: {page.subtitle}"),
        tag("style", Html(_resource("page.css"))),
    )
    part = json.dumps(strict(page.part), separators=(",", ":")).replace("<", r"\u003c")
    own = "\n".join(_resource(f"{name}.js") for name in _SCRIPTS)
    body = join(
        tag("header", tag("h1", page.title), tag("p", page.subtitle)),
        tag("noscript", tag("p", "The drawings need JavaScript. Open this file in a browser.", class_="warning")),
        tag("main", page.sections),
        tag("script", Html(part), type="application/json", id="part-data"),
        _script(_plotly()),
        _script(f'"use strict";\n{own}'),
    )
    return "<!DOCTYPE html>\n" + tag("html", tag("head", head), tag("body", body), lang="en") + "\n"


def _script(code: str) -> Html:
    """In a string or a regular expression, these would end the element early."""
    return tag("script", Html(re.sub(r"<(?=/script|!--)", r"\\x3C", code, flags=re.IGNORECASE)))


def _resource(name: str) -> str:
    return files("fdal.report").joinpath(name).read_text(encoding="utf-8")


def _plotly() -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError as error:
        raise InputError("a report needs Plotly, which this Python does not have; run: pip install plotly") from error
    return get_plotlyjs()
