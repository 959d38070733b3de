"""What all figures share."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend

from fdal.runtime.errors import InputError

AXES = ("x₁", "x₂", "x₃")
UPPER, LOWER = "#b2182b", "#2166ac"  # Wherever a state bound or the sign of the multiplier is shown.
INK = "#222222"


def new_figure(width: float, height: float, title: str) -> Figure:
    """A figure of its own, in inches. Without pyplot there is no display to look for, and no global state."""
    figure = Figure(figsize=(width, height), dpi=110, layout=ConstrainedLayoutEngine(w_pad=0.1))
    figure.suptitle(title, parse_math=False)
    return figure


def as_plain_text(legend: Legend) -> None:
    """A user's name with two dollar signs is no formula."""
    for text in legend.get_texts():
        text.set_parse_math(False)


def save(figure: Figure, path: Path) -> Path:
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    return path
