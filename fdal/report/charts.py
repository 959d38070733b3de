"""Line charts, which charts.js draws. Their titles are the page's own text, so Plotly gets nothing but numbers."""

import json
from collections.abc import Sequence

from fdal.report.markup import Html, tag
from fdal.storage.folder import strict

Values = Sequence[float | None]

_MANY_DECADES = 100  # Positive values whose ratio is above this get a logarithmic axis.


def chart(title: str, along: str, x: Values, y: Values, captions: Values = (), breaks: Sequence[int] = ()) -> Html:
    """`captions` has a number to write beside each point. The line is broken before the points in `breaks`."""
    if not any(None not in point for point in zip(x, y, strict=True)):
        return Html()
    line = {"x": x, "y": y, "captions": captions, "breaks": breaks, "logarithmic": [_is_wide(x), _is_wide(y)]}
    drawing = tag("div", class_="chart", data_line=json.dumps(strict(line)), role="img", aria_label=title)
    return tag("figure", tag("figcaption", title), drawing, tag("div", along, class_="along"))


def _is_wide(values: Values) -> bool:
    known = [value for value in values if value is not None]
    return min(known) > 0 and max(known) > _MANY_DECADES * min(known)
