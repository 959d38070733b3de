"""Problem files, expressions and meshes with random damage give a result or an InputError. See also test_gmsh.py."""

import os
import random
import re
import shutil
import tomllib
from contextlib import suppress

import pytest
from conftest import CHECKOUT
from firedrake import COMM_WORLD
from meshes import damage, decks, samples

import fdal
from fdal.meshes.files.reading import read_mesh_file
from fdal.problem_files.document import parse_document
from fdal.problem_files.expressions import Scope
from fdal.runtime.isolation import Failed, isolated
from fdal.runtime.parallel import on_root

pytestmark = pytest.mark.mpi

SCALE = int(os.environ.get("FDAL_FUZZ", 1))  # Times as many cases.
FILES = sorted([*CHECKOUT.glob("examples/*.toml"), *CHECKOUT.glob("tests/cases/*.toml")])
ODD = "0 -1 1e308 1e-320 inf -inf nan y r x3 ( ) , ^ ** / < == if else and not "
ODD += "abs( max( sqrt( sign( [ ] { } \" ' = # . \n \0 é ²"
TOKEN = re.compile(r"[\w.]+|\S")


def damaged(text, chance):
    for _ in range(chance.choice([1, 1, 2, 3])):
        if tokens := list(TOKEN.finditer(text)):
            token = chance.choice(tokens)
            new = chance.choice(["", chance.choice(ODD.split(" ")), chance.choice(tokens)[0], f"{token[0]} {token[0]}"])
            text = text[: token.start()] + new + text[token.end() :]
    return text


def grown(chance, depth):
    if not depth or chance.random() < 0.15:
        return chance.choice(["x1", "x2", "r", "y", "0", "1", "-2", "0.5", "1e200", "inf", "pi"])
    forms = ["({} + {})", "{} - {}", "({})*({})", "({})/({})", "({})^({})", "({} < {})", "({} == {})", "max({}, {})"]
    forms += ["atan2({}, {})", "({} if {} > {} else {})", "(not {} <= {})", "({} < {} < {} or {} > 0)"]
    forms += [f"{name}({{}})" for name in ("sqrt", "log", "exp", "abs", "sign", "asin", "tanh", "erf", "log10", "-")]
    return chance.choice(forms).format(*(grown(chance, depth - 1) for _ in range(4)))


def test_expressions():
    chance, accepted = random.Random(0), 0
    x = fdal.rectangle(cells=1).coordinates
    for _ in range(1500 * SCALE):
        text = grown(chance, 3)
        with suppress(fdal.InputError):
            datum = Scope(2).datum(damaged(text, chance) if chance.random() < 0.5 else text, state=True, bound=True)
            accepted += isinstance(datum, float) or datum(x, x[0]).ufl_shape == ()
    assert 500 * SCALE < accepted < 1400 * SCALE


def test_documents():
    chance, refused = random.Random(0), 0
    for _ in range(500 * SCALE):
        text = damaged(chance.choice(FILES).read_text(), chance)
        try:
            document, mistakes = parse_document(text.encode(), "case")
        except fdal.InputError:
            refused += 1
        else:
            assert mistakes or document.keys() == tomllib.loads(text).keys()
    assert 0 < refused < 400 * SCALE


def test_whole_files(folder):
    chance, accepted = random.Random(0), 0
    texts = [
        re.sub(r"(?m)^ *#.*\n|cells = .*", "", path.read_text()) for path in FILES if "file =" not in path.read_text()
    ]
    for _ in range(100 * SCALE):
        text = damaged(chance.choice(texts), chance)
        on_root(COMM_WORLD, lambda text=text: (folder / "case.toml").write_text(text))
        with suppress(fdal.InputError):
            accepted += isinstance(fdal.read_problem(folder / "case.toml", cells=2), fdal.Problem)
    assert 0 < accepted < 50 * SCALE


@pytest.mark.parametrize("name", [*decks.TEXTS, "exo", "med", "meshb", "binary.vtk", "binary.vtu"])
def test_other_programs_meshes(shell, tmp_path_factory, monkeypatch, name):
    """One process takes the cases in turn, until a library crashes in it."""
    path, log, cases = shell.folder / f"part.{name}", shell.folder / "log", 100 * SCALE
    if name in decks.TEXTS:
        path.write_text(decks.TEXTS[name][0])
    elif name == "exo":
        brick = 1, "a", "HEX8", [list(range(1, 9))]
        decks.exodus(path, decks.BOX, [brick], [(1, "b", [1], [6])], [(2, "c", [1, 2, 3, 4])])
    elif name == "med":
        shutil.copy(samples.written(tmp_path_factory) / "flat2.med", path)
    else:
        decks.by_meshio(path)
    original = path.read_bytes()
    log.touch()
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT / "tests"))
    while len(log.read_text()) < cases:
        try:
            isolated("meshes.damage:try_cases", original, path, cases, log, seconds=60 * SCALE)
        except Failed as failure:
            assert "it crashed" in str(failure)
            with suppress(fdal.InputError):  # What crashes one process need not crash the next.
                damage.check(read_mesh_file(path))
            damage.note(log, "x")
    assert 0 < log.read_text().count("r") < 0.75 * cases
