"""The unit square as a slab: y depends on x1 alone, and −y'' = s exp(3 x1).

Each face loses y to the air, and takes in a on the left and b on the right. With s = 0 every mesh is exact, and
y = (2a + b + (b − a) x1)/3. The problems share their forms, and so their kernels.
"""

import numpy as np
import pytest
from conftest import world, written

import fdal
from fdal.results.final_report import final_report
from fdal.runtime.parallel import maxima

X = np.linspace(0, 1, 20001)

_PART = '[domain]\nshape = "rectangle"\ncells = 4\n[equation]\ndiffusion = "k"\nsource = "s*exp(3*x1)"\n'
_LEFT = '[[boundary]]\nwhere = "left"\ntype = "robin"\ncoefficient = 1\nvalue = "a"\n'
_RIGHT = '[[boundary]]\nwhere = "right"\ntype = "robin"\ncoefficient = 1\nvalue = "b"\n'
_HEATER = '[[actuator]]\nname = "heater"\nboundary = "right"\n'
_LEAST_CONTROL = "[objective]\nweight = 0\nalpha = 0\nprice = 1\n"
_WARM = '[[limit]]\nname = "warm"\nboundary = "left"\nlower = "least"\n'
_SAFE = '[[limit]]\nname = "safe"\nboundary = "right"\nupper = "most"\n'


def _text(*tables, **parameters):
    numbers = "".join(f"{name} = {value}\n" for name, value in ({"k": 1, "s": 0} | parameters).items())
    return f"[parameters]\n{numbers}{_PART}{''.join(tables)}"


def cases(**settings):
    return "".join(f'[[case]]\nname = "{name}"\nset = {{ {text} }}\n' for name, text in settings.items())


PEAK = _text(_LEFT, _RIGHT, '[objective]\nweight = 0\nalpha = 0.5\npeak = "w"\n', _HEATER, a=9, b=0, w=3)
SPREAD = PEAK.replace("peak =", "spread =")
LIMITS = _text(_LEFT, _RIGHT, _LEAST_CONTROL, _WARM, _SAFE, _HEATER, a=1, b=1, least=4, most=10)
CASES = LIMITS + cases(mild="a = 3", cold="a = 0")
WALL = _text(_LEFT, _LEAST_CONTROL, _WARM, _HEATER, 'type = "dirichlet"\nprofile = "c"\n', a=1, c=2, least=4)
GAIN = _text(
    _LEFT,
    _LEAST_CONTROL,
    '[[limit]]\nname = "cool"\nboundary = "left"\nupper = "most"\n',
    '[control]\nboundary = "right"\ngain = "coolant - y"\nlower = 0.01\nupper = 50\n',
    a=9,
    coolant=1,
    most=7,
)
READINGS = [[0.1, 0.3, 5.0], [0.45, 0.6, 4.1], [0.8, 0.9, 4.0]]
SENSORS = _text(
    _LEFT,
    _RIGHT,
    '[objective]\npoints = "probes.csv"\nweight = "w"\nalpha = 0\n',
    '[[actuator]]\nname = "lamp"\nboundary = "left"\nlower = 0\n',
    _HEATER,
    a=0,
    b=0,
    w=2,
)


def state(a, b, s=0, x=X, right=(1, 1)):
    """`right` has the factors of y' and y in the right face's condition."""
    slope, value, e = *right, np.exp(3)
    constant, linear = np.linalg.solve(
        [[1, -1], [value, slope + value]], [a - 2 * s / 9, b + s * e * (slope / 3 + value / 9)]
    )
    return constant + linear * x - s * np.exp(3 * x) / 9


def read(folder, text, readings=READINGS, **parameters):
    world().barrier()
    if world().rank == 0:
        rows = "".join(f"T{count},{x1},{x2},{value}\n" for count, (x1, x2, value) in enumerate(readings, 1))
        (folder / "probes.csv").write_text("name,x1,x2,reading\n" + rows)
    return fdal.read_problem(written(folder, text), parameters=parameters)


def in_python(a=0, b=0, comm=None, **fields):
    """The slab with a heater on the right and no target."""
    air = [fdal.Robin("left", a, coefficient=1), fdal.Robin("right", b, coefficient=1)]
    usual = {"boundary": air, "alpha": 0, "weight": 0, "actuators": [fdal.Actuator("heater", boundary="right")]}
    return fdal.Problem(fdal.rectangle(cells=4, comm=comm or world()), **usual | fields)


def solve(problem, **options):
    return fdal.solve(problem, verbose=False, **options)


def failed(problem, status, **options):
    with pytest.raises(fdal.ConvergenceError) as caught:
        solve(problem, **options)
    assert caught.value.result.status == status
    return caught.value.result


def distance(field, exact):
    """The largest at the nodes, from a function of x1."""
    mesh = field.function_space().mesh()
    return maxima(mesh.comm, np.abs(field.dat.data_ro - exact(mesh.coordinates.dat.data_ro[:, 0])))[0]


def report(result):
    """The closing lines, with single spaces."""
    return [" ".join(line.split()) for line in final_report(result.summary)]
