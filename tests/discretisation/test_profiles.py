"""What an actuator's setting delivers."""

import pytest
from firedrake import COMM_WORLD
from pytest import approx
from ufl import exp, pi

import fdal


def spot(x):
    """Its integral is 1, and it is narrower than a cell."""
    return exp(-((x[0] - 0.52) ** 2 + (x[1] - 0.51) ** 2) / 0.01**2) / (pi * 0.01**2)


def held_at_1(*actuators, mesh=None, **fields):
    """The sink is y and the sides are insulated, so the power delivered is the integral of y: just about the area."""
    mesh = mesh or fdal.rectangle(cells=20)
    fields = {"regions": {"disc": lambda x: (x[0] - 0.52) ** 2 + (x[1] - 0.51) ** 2 < 0.02**2}, **fields}
    return fdal.Problem(
        mesh, diffusion=1e4, nonlinearity=lambda x, y: y, target=1, alpha=0, actuators=actuators, **fields
    )


PLACES = [{"profile": spot}, {"region": "disc", "profile": 1 / (pi * 0.02**2)}]


@pytest.mark.mpi
@pytest.mark.parametrize("place", [*PLACES, {"boundary": "left", "profile": lambda x: 7 + x[1]}])
def test_a_normalised_setting_is_the_power_on_every_mesh(place):
    for refine in (0, 1):
        result = fdal.solve(held_at_1(fdal.Actuator("a", normalise=True, **place)), refine=refine, verbose=False)
        assert result.actuators["a"] == approx(1, rel=1e-6) and not result.warnings
        assert result.delivered_per_unit == approx({"a": 1}) and result.flows["control"] == approx(1, rel=1e-6)


@pytest.mark.mpi
@pytest.mark.parametrize("place", PLACES)
def test_a_profile_that_should_integrate_to_1_and_does_not_is_warned_of(place):
    result = fdal.solve(held_at_1(fdal.Actuator("a", **place)), verbose=False)
    assert f"on this mesh is {1 / result.actuators['a']:.3g} for 'a'" in result.warnings[0]
    assert "add normalise = true" in result.warnings[0]


def test_facets_that_shrink_a_place_are_warned_of():
    twelve_sides = held_at_1(fdal.Actuator("a", profile=1 / pi), mesh=fdal.disk(cells=2), regions={})
    assert f"on this mesh is {3 / pi:.3g} for 'a'" in fdal.solve(twelve_sides, verbose=False).warnings[0]


@pytest.mark.parametrize("profile", [1, 0.9, 250, lambda x: 2 * x[0]])
def test_other_profiles_get_no_warning(profile):
    mesh = fdal.rectangle(upper=(1, 0.99 if profile == 1 else 1))
    assert not fdal.solve(held_at_1(fdal.Actuator("a", profile=profile), mesh=mesh, regions={}), verbose=False).warnings


@pytest.mark.mpi
@pytest.mark.parametrize(("profile", "sign"), [(-2, "negative"), (lambda x: x[0] - 0.5, "0")])
def test_a_profile_without_a_positive_integral_cannot_be_normalised(profile, sign):
    with pytest.raises(
        fdal.InputError, match=f"actuator 1.profile: cannot be normalised, since its integral is {sign}"
    ):
        fdal.solve(held_at_1(fdal.Actuator("a", profile=profile, normalise=True)))


@pytest.mark.mpi
def test_settings_of_unlike_meaning_have_no_total(capsys):
    watts = fdal.Actuator("watts", region="disc", normalise=True, lower=0.25, upper=0.25)
    for other, lines in [
        ({"profile": 3}, ["control delivers 1 ", "watts 0.25 delivers 0.25 ", "other 0.25 delivers 0.75 "]),
        ({"normalise": True}, ["total control 1 ", "other 0.75 highest"]),
    ]:
        fdal.solve(held_at_1(watts, fdal.Actuator("other", boundary="left", **other)))
        printed = " ".join(COMM_WORLD.bcast(capsys.readouterr().out).split())
        assert all(line in printed for line in lines) and ("total control" in printed) == ("normalise" in other)
