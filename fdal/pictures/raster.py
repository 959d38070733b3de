"""Turns P1 fields on triangles into images, at a cost that grows only linearly with the mesh."""

import numpy as np

from fdal.storage.vtk import Array

_BATCH = 2**20  # Pairs of a triangle and a pixel that are tried at once.
_LONGEST = 4  # A domain whose sides differ by more than this factor is stretched to it.
_HIT_TOLERANCE = 1e-9  # Of an area in pixels, and of a barycentric coordinate.


class Raster:
    """Pixels over the bounding box of `points`, `size` along its longer side. Row 0 is at the bottom.

    Where triangles overlap, the later one is seen. With `depths` at the points, each pixel shows the triangle whose
    depth is greatest there, and nothing is stretched. `triangles` and `depth` are images of what is seen.
    """

    def __init__(self, points: Array, triangles: Array, size: int = 440, depths: Array | None = None) -> None:
        low, high = points.min(axis=0), points.max(axis=0)
        least = 1 / (_LONGEST if depths is None else size)
        counts = np.rint(size * np.maximum((high - low) / (high - low).max(), least)).astype(int)
        self.shape = int(counts[1]), int(counts[0])
        self.extent = low[0], high[0], low[1], high[1]
        self._low, self._pitch = low, (high - low) / counts
        positions = (points - low) / self._pitch
        self.pitch, self._node_pixels = self._pitch.max(), self.pixels_at(points)
        self.triangles, self.depth = np.zeros(self.shape, dtype=int), np.full(self.shape, -np.inf)
        self._corners = np.zeros((counts.prod(), 3), dtype=triangles.dtype)
        self._weights = np.full((counts.prod(), 3), np.nan)
        self._scan(positions - 0.5, triangles, depths)
        self.inside = ~np.isnan(self._weights[:, 0]).reshape(self.shape)

    def pixels_at(self, points: Array) -> Array:
        """Their numbers in a flattened image."""
        columns, rows = np.minimum(((points - self._low) / self._pitch).astype(int), np.array(self.shape[::-1]) - 1).T
        return rows * self.shape[1] + columns

    def _scan(self, positions: Array, triangles: Array, depths: Array | None) -> None:
        """Find the triangle around each pixel's centre, and its weights there. Centres are at whole `positions`."""
        up, down = np.ceil(positions).astype(np.int16), np.floor(positions).astype(np.int16)
        first = np.minimum.reduce([up[column] for column in triangles.T])
        spans = (np.maximum.reduce([down[column] for column in triangles.T]) - first + 1).astype(int)
        sizes = spans[:, 0] * spans[:, 1]
        candidates = np.flatnonzero(sizes)  # On a fine mesh, most triangles lie between the centres.
        for batch in np.split(candidates, np.flatnonzero(np.diff(np.cumsum(sizes[candidates]) // _BATCH)) + 1):
            owners = np.repeat(batch, sizes[batch])
            places = np.arange(len(owners)) - np.repeat(np.cumsum(sizes[batch]) - sizes[batch], sizes[batch])
            centres = first[owners] + np.column_stack(np.divmod(places, spans[owners, 0])[::-1])
            arms = positions[triangles[owners]] - centres[:, None]
            one, other = arms[:, [1, 2, 0]], arms[:, [2, 0, 1]]
            areas = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
            total = areas.sum(axis=1, keepdims=True)
            weights = areas / np.where(np.abs(total) > _HIT_TOLERANCE, total, np.nan)
            hit = (weights >= -_HIT_TOLERANCE).all(axis=1)
            pixels = centres[hit, 1] * self.shape[1] + centres[hit, 0]
            owners, weights = owners[hit], weights[hit]
            if depths is not None:
                own = (depths[triangles[owners]] * weights).sum(axis=1)
                np.maximum.at(self.depth.reshape(-1), pixels, own)
                nearest = own == self.depth.flat[pixels]
                pixels, owners, weights = pixels[nearest], owners[nearest], weights[nearest]
            self._corners[pixels], self._weights[pixels], self.triangles.flat[pixels] = (
                triangles[owners],
                weights,
                owners,
            )

    def centres(self) -> tuple[Array, Array]:
        """The two coordinates of every pixel's centre, as images."""
        rows, columns = np.indices(self.shape) + 0.5
        return self._low[0] + columns * self._pitch[0], self._low[1] + rows * self._pitch[1]

    def sample(self, values: Array) -> Array:
        """The field at the centres of the pixels, and NaN outside the mesh."""
        return (values[self._corners] * self._weights).sum(axis=1).reshape(self.shape)

    def with_nodes(self, values: Array, nodes: Array) -> Array:
        """As `sample`, but a pixel that holds any of `nodes` shows the largest of them in size: no spike is lost."""
        image = self.sample(values)
        nodes = nodes[np.argsort(np.abs(values[nodes]))]
        image.flat[self._node_pixels[nodes]] = values[nodes]
        return image

    def specks(self, values: Array) -> Array:
        """The nodes at which the field is not zero, but on a patch too thin to see. The largest in each pixel."""
        nodes = np.flatnonzero(np.nan_to_num(values))
        broad = _grow(~_grow(~(np.abs(self.sample(np.sign(values))) > 0.5), 2), 5)
        nodes = nodes[~broad.flat[self._node_pixels[nodes]]]
        nodes = nodes[np.argsort(-np.abs(values[nodes]))]
        return nodes[np.sort(np.unique(self._node_pixels[nodes], return_index=True)[1])][::-1]


def _grow(mask: Array, pixels: int) -> Array:
    for _ in range(pixels):
        wide = np.pad(mask, 1)
        mask = mask | wide[2:, 1:-1] | wide[:-2, 1:-1] | wide[1:-1, 2:] | wide[1:-1, :-2]
    return mask
