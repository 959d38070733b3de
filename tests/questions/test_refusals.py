"""Each combination that cannot work is refused by name, before the solve."""

import re

import pytest
from slab import READINGS, in_python, solve

import fdal
from fdal import Actuator, Case, Limit

TWO = [Case("one"), Case("two")]
FIELD = {"actuators": (), "control_boundary": "right"}
HELD = FIELD | {"control_type": "dirichlet", "boundary": [fdal.Robin("left", 0, coefficient=1)]}
WARM = Limit("warm", boundary="left", lower=4)


def in_y(x, y):
    return 1 - y


def wall(**fields):
    return {"actuators": [Actuator("wall", **{"boundary": "right", "type": "dirichlet"} | fields)]}


REFUSED = {
    "peak: must be": {"peak": -1},
    "spread: must be": {"spread": -1},
    "actuator 1.type: unknown choice": wall(type="wall"),
    "actuator 1.type: a Dirichlet actuator needs the boundary": wall(boundary=None),
    "actuator 1.normalise: does not go with a Dirichlet actuator": wall(normalise=True),
    "actuator 1.profile: may not use y": wall(profile=in_y),
    "actuator 1.normalise: does not go with a profile that uses y": wall(type="flux", profile=in_y, normalise=True),
    "budget: does not go with a Dirichlet actuator": wall() | {"budget": 1},
    "has no effect: a Dirichlet condition gives y": wall() | {"boundary": [fdal.Dirichlet("right", 0)]},
    "gain: may not use y": HELD | {"gain": in_y},
    "control_type: a Dirichlet control field does not go with load cases": HELD | {"cases": TWO},
    "exact: does not go with load cases": {"cases": TWO, "exact": {"y": 0}},
    "target: does not go with sensors": {"sensors": READINGS, "target": 1},
    "sensors: are in place of a region": {"sensors": READINGS, "observation_boundary": "left"},
    "sensors: do not go with peak or spread": {"sensors": READINGS, "spread": 1},
    "sensors: row 1 must be a list of 2 coordinates and a reading": {"sensors": [[0, 1]]},
    "sensors: some lie outside the part: 'row 1'": {"sensors": [[2, 0, 1]], "weight": 1},
    "limits: must be a list of fdal.Limit": {"limits": [(0, 1)]},
    "limit 2.name": {"limits": [WARM, WARM]},
    "limit 1.boundary: a limit holds on a region or": {"limits": [Limit("both", region=1, boundary="left", lower=0)]},
    "limit 1.name: 'state' is the name of": {"limits": [Limit("state", lower=0)], "state_bounds": (0, None)},
    "the lower bound of 'warm' is above the upper bound of 'cool'": {"limits": [WARM, Limit("cool", upper=3)]},
    "below the lower bound of the limit 'warm'": {"limits": [WARM], "boundary": [fdal.Dirichlet("left", 3)]},
    "cases: must be a list of fdal.Case": {"cases": ["winter"]},
    "case 2.name": {"cases": [Case("one"), Case("one")]},
    "case 1.alpha: is the same in all load cases": {"cases": [Case("one", alpha=1)]},
    "case 1.sauce: unknown argument; did you mean 'source'": {"cases": [Case("one", sauce=1)]},
    "limits: their number is the same": {"cases": [Case("one", limits=[WARM])]},
    "limit 1.boundary: is the same": {"limits": [WARM], "cases": [Case("one", limits=[Limit("warm", boundary="top")])]},
    "actuator 1.lower or upper: is the same": wall() | {"cases": [Case("one", **wall(lower=0))]},
    "sensors: either every load case has them": {"cases": [Case("one", sensors=READINGS)]},
    "case 2: diffusion": {"cases": [Case("one"), Case("two", diffusion=-1)]},
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_problem_is_refused(words):
    with pytest.raises(fdal.InputError, match=re.escape(words)):
        solve(in_python(**{"price": 1} | REFUSED[words]))


@pytest.mark.parametrize(
    ("fields", "options", "words"),
    [
        ({"peak": 1}, {"paper": True}, "paper: .* with peak or spread"),
        ({"cases": TWO}, {"newton": "snes-vi"}, "newton: .* with load cases"),
        ({"gain": in_y}, {"linear_solver": "fieldsplit"}, "fieldsplit does not go with a gain that uses y"),
        ({"sensors": READINGS}, {"linear_solver": "fieldsplit"}, "fieldsplit does not go with sensors"),
        ({"sensors": READINGS}, {"newton": "snes-vi"}, "snes-vi does not go with sensors"),
    ],
)
def test_a_method_is_refused(fields, options, words):
    with pytest.raises(fdal.InputError, match=words):
        solve(in_python(alpha=1, weight=1, **FIELD, **fields), **options)
