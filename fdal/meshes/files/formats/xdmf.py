"""XDMF files, through meshio, which reads one grid at a time. FEniCS keeps tags in further grids or further files."""

import re
import xml.etree.ElementTree as xml
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np
from meshio.xdmf import common, main

from fdal.meshes.files.formats.from_meshio import listing_with_cell_data, unusable
from fdal.meshes.files.listing import Advice, Listing
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array
from fdal.runtime.text import decode

_TAG_FILES = "boundary|boundaries|facets?|facet_region|facet_tags|mf|mt|subdomains|physical_region|cell_tags"
_INSTEAD = "if it holds the facets of another file's mesh, name that file, and fdal finds this one beside it; if not, "
_ADVICE = Advice(no_cells=_INSTEAD + Advice().no_cells, surface=_INSTEAD + Advice().surface)
_TYPES = {name.lower(): name for name in [*common.xdmf_to_meshio_type, "Mixed"]}
_SAME_POINT = 1e-6  # Of the mesh's extent. One file may be in single precision.


def read(source: Source) -> Listing:
    main.translate_mixed_cells = _mixed_cells  # meshio's own knows only those of order 1.
    listing, *others = _grids(source, source.path)
    for other in others:
        if not _add_tags(listing, other):
            raise InputError("holds several meshes; save the one that you want in a file of its own")
    for path in _tag_files(source.path):
        try:
            fits = all(_add_tags(listing, other) for other in _grids(source, path))
        except InputError as error:
            raise InputError(f"has the file of tags {path.name} beside it, which {error}") from None
        except (xml.ParseError, OSError, ValueError, LookupError, meshio.ReadError):
            raise InputError(f"has the file of tags {path.name} beside it, which is damaged; save it again") from None
        listing.notes.append(
            f"tags are also read from {path.name}" if fits else f"{path.name} is for another mesh, and is left out"
        )
    return replace(listing, advice=_ADVICE)


def _tag_files(path: Path) -> list[Path]:
    stem = re.escape(path.stem)
    names = [f"{stem}[_-]({_TAG_FILES})", f"({_TAG_FILES})[_-]{stem}", *[_TAG_FILES] * (path.stem.lower() == "mesh")]
    pattern = re.compile(rf"({'|'.join(names)})\.(xdmf|xmf)", re.IGNORECASE)
    return sorted(other for other in path.parent.iterdir() if pattern.fullmatch(other.name) and other.is_file())


def _grids(source: Source, path: Path) -> list[Listing]:
    """Of a series in time, the first step only. A grid with no points of its own has the first grid's."""
    text = decode(source.read(path))
    root = xml.fromstring(text[max(text.find("<Xdmf"), 0) :])
    for grid in root.iter("Grid"):
        if grid.get("CollectionType", "").lower() == "temporal":
            del grid[next((index + 1 for index, step in enumerate(grid) if step.tag == "Grid"), 0) :]
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology/DataItem") is not None]
    if not grids:
        raise InputError("has no grid that lists its cells; export it as an unstructured mesh")
    for item in root.iter("DataItem"):
        _locate(item, source)
    listings = []
    for grid in grids:
        tree = xml.Element("Xdmf")
        xml.SubElement(xml.SubElement(tree, "Domain"), "Grid").extend(_parts(grid, grids[0]))
        listings.append(listing_with_cell_data(main.XdmfReader(str(path)).read_xdmf3(tree)))
    return listings


def _locate(item: xml.Element, source: Source) -> None:
    """Give the full path of the file that holds the item's numbers."""
    kind = item.attrib.setdefault("Format", "XML")
    if kind in ("HDF", "Binary") and item.text:
        name, colon, dataset = item.text.strip().rpartition(":") if kind == "HDF" else (item.text, "", "")
        path = source.referred_to(name)
        source.allow_for(path)
        item.text = f"{path.resolve()}{colon}{dataset}"


def _parts(grid: xml.Element, first: xml.Element) -> list[xml.Element]:
    """Those that meshio needs, as it expects them."""
    geometry = deepcopy(
        (grid if grid.find("Geometry/DataItem[@Dimensions]") is not None else first).findall("Geometry")[0]
    )
    geometry.attrib = {"Type": geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()}
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() not in _TYPES:
        raise unusable(f"cells of the type {kind}")
    topology.attrib = {"Type": _TYPES[kind.lower()]}
    arrays = [array for array in grid.findall("Attribute") if array.get("Center") == "Cell"]
    names = [names for names in grid.findall("Information") if "<map " in (names.text or "")]
    return [geometry, topology, *arrays, *names]


def _mixed_cells(numbers: Array) -> list[meshio.CellBlock]:
    """Each cell is its type's number, for points and lines also the count of its nodes, and then those."""
    runs: list[tuple[str, list[list[int]]]] = []
    words, position = numbers.ravel().tolist(), 0
    while position < len(words):
        if not (kind := common.xdmf_idx_to_meshio_type.get(words[position])):
            raise unusable(f"cells of XDMF's type {words[position]}")
        size = meshio._common.num_nodes_per_cell[kind]
        start = position + 1 + (kind in ("vertex", "line") and words[position + 1] == size)
        if not runs or runs[-1][0] != kind:
            runs.append((kind, []))
        position = start + size
        runs[-1][1].append([words[place] for place in range(start, position)])
    return [meshio.CellBlock(kind, np.array(rows)) for kind, rows in runs]


def _add_tags(listing: Listing, other: Listing) -> bool:
    """Add the other's tagged elements, if their nodes are the listing's. Say whether they are."""
    numbers = np.arange(len(other.points))
    if not np.array_equal(other.points, listing.points):
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        distances, numbers = KDTree(listing.points).query(other.points)
        is_far = distances > _SAME_POINT * np.ptp(listing.points, axis=0).max()
        if any(is_far[block.nodes].any() for block in other.blocks):
            return False
    listing.blocks.extend(replace(block, nodes=numbers[block.nodes]) for block in other.blocks if block.tags)
    listing.names.extend(other.names)
    return True
