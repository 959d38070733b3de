"""The parts of a panel that shows a plane: its frame, a coloured field, and a colour bar."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from fdal.pictures.raster import Raster
from fdal.pictures.style import INK
from fdal.storage.vtk import Array

_LONG = 1e4
_NARROW = 0.5  # A panel whose width is less than this share of its height has its numbers below it turned upright.
_CONSTANT = 1e-9  # A field that varies by less than this share of its size gets a scale around its one value.


def frame(axes: Axes, raster: Raster, names: Sequence[str], title: str) -> None:
    """Limits, labels, and the outline of the domain."""
    left, right, bottom, top = raster.extent
    rows, columns = raster.shape
    dx, dy = (right - left) / columns, (top - bottom) / rows
    x, y = np.linspace(left - dx / 2, right + dx / 2, columns + 2), np.linspace(bottom - dy / 2, top + dy / 2, rows + 2)
    if raster.inside.any():
        axes.contour(x, y, np.pad(raster.inside, 1), [0.5], colors=INK, linewidths=0.7)
    margin = 0.03 * max(raster.shape)
    axes.set(xlim=(left - margin * dx, right + margin * dx), ylim=(bottom - margin * dy, top + margin * dy))
    axes.set_aspect(dx / dy)
    axes.set_title(title, parse_math=False)
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        axis.set_label_text(name, parse_math=False)
        legible_ticks(axis)
    if is_narrow(raster):
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(axis="x", labelrotation=90)
    axes.spines[:].set_visible(False)


def is_narrow(raster: Raster) -> bool:
    return raster.shape[1] < _NARROW * raster.shape[0]


def legible_ticks(axis: Axis) -> None:
    """Map coordinates are written in full, so there is room for only a few."""
    if np.abs(axis.get_view_interval()).max() >= _LONG:
        formatter = ScalarFormatter(useOffset=False)
        formatter.set_powerlimits((-9, 9))
        axis.set_major_formatter(formatter)
        axis.set_major_locator(MaxNLocator(3))
    else:
        axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))  # Steps of 2.5 take a further digit.


def scale(values: Array, colours: str = "viridis") -> ScalarMappable:
    """Colours over the range of `values`. A field that is constant but for round-off gets one colour."""
    known = values[~np.isnan(values)]
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    slack = 0 if high - low > _CONSTANT * abs(high) else 0.1 * abs(high) or 1
    return ScalarMappable(Normalize(low - slack, high + slack), colours)


def paint(axes: Axes, raster: Raster, image: Array, colours: ScalarMappable | None = None) -> None:
    """Show an image of values in `colours`, or one of RGBA pixels."""
    picture = axes.imshow(image, origin="lower", extent=raster.extent, aspect=axes.get_aspect())
    if colours:
        picture.set(norm=colours.norm, cmap=colours.cmap)


def colour_bar(axes: Axes, colours: ScalarMappable) -> Colorbar:
    return axes.figure.colorbar(colours, cax=axes.inset_axes((1.02, 0.03, 0.045, 0.94)))


def remark(axes: Axes, text: str) -> None:
    """For a panel that has nothing to show."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="dimgrey")
