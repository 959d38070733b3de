"""Salome's MED format, through meshio. Each node and element is in one family, and each family in any named groups."""

from typing import Any

import h5py
import meshio
import numpy as np

from fdal.meshes.files.formats.from_meshio import blocks_of, unusable
from fdal.meshes.files.listing import Listing, in_space
from fdal.meshes.files.orderings import MED
from fdal.meshes.files.sets import Set, Sets
from fdal.meshes.files.sources import Source
from fdal.runtime.errors import InputError
from fdal.runtime.parallel import Array

_Families = dict[int, list[str]]


def read(source: Source) -> Listing:
    _mend_meshio()
    _check_contents(source)
    mesh = meshio.med.read(str(source.path))
    pairs = blocks_of(mesh, mesh.cell_data.get("cell_tags"), MED)
    sets = Sets([block for block, _ in pairs])
    if families := [values for _, values in pairs if values is not None]:
        sets.elements = _groups(mesh.cell_tags, np.concatenate(families))
    if "point_tags" in mesh.point_data:
        sets.nodes = _groups(mesh.point_tags, mesh.point_data["point_tags"])
    return sets.listing(np.arange(len(mesh.points)), in_space(mesh.points))


def _mend_meshio() -> None:
    """It lacks the complete elements, and fails on some fields, on names beyond ASCII and on families in no group."""
    reader = meshio.med._med
    reader.med_to_meshio_type |= {"SE4": "line4", "QU9": "quad9", "H27": "hexahedron27", "P18": "wedge18"}
    reader._read_families = _families
    reader._read_data = lambda *_: None


def _check_contents(source: Source) -> None:
    with h5py.File(source.path, "r") as file:
        meshes = list(file.get("ENS_MAA", ()))
        if len(meshes) != 1:
            raise InputError(f"holds {len(meshes)} meshes; export one mesh to a file of its own")
        paths: list[str] = []
        file["ENS_MAA"].visit(paths.append)
    types = {path.rpartition("/")[2] for path in paths if path.rpartition("/")[0].endswith("/MAI")}
    if unknown := sorted(types - meshio.med._med.med_to_meshio_type.keys()):
        raise unusable(f"cells of MED's type {unknown[0]}")


def _families(folder: Any) -> _Families:
    def text(letters: Array) -> str:
        return letters.tobytes().partition(b"\0")[0].decode(errors="replace").strip()

    return {
        int(family.attrs["NUM"]): [text(letters) for letters in family["GRO/NOM"][()]]
        for family in folder.values()
        if "GRO" in family
    }


def _groups(families: _Families, family_numbers: Array) -> list[Set]:
    """In the order of their names."""
    groups = []
    for name in sorted({name for names in families.values() for name in names}):
        its_families = [number for number, names in families.items() if name in names]
        groups.append(Set((name,), np.flatnonzero(np.isin(family_numbers, its_families))))
    return groups
