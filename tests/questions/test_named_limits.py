"""The least u that keeps the left face at `least` is 3 least − 2a − b. The right face is then at 2 least − a."""

import pytest
from pytest import approx
from slab import LIMITS, failed, in_python, read, report, solve

import fdal


@pytest.mark.mpi
def test_margins_and_prices(folder):
    result = solve(read(folder, LIMITS))
    warm, safe = result.limits.values()
    assert (result.objective, result.flows["control"], result.flows["boundary"]) == approx((9, 9, -9))
    assert (warm["side"], warm["margin"], warm["price"], warm["margin_at"][0]) == (
        "lower",
        approx(0, abs=1e-6),
        approx(3),
        0,
    )
    assert (safe["side"], safe["margin"], safe["price"], safe["margin_at"][0]) == ("upper", approx(3), 0, 1)
    assert [result.sensitivities[name] for name in ("least", "most", "a", "b")] == approx([3, 0, -2, -1], rel=1e-5)
    assert any(line.startswith("warm, lower 0 3 (0, ") for line in report(result))


def test_limits_beside_the_states_own_bounds_from_python():
    """The most u that keeps the right face at 6 is 9."""
    limits = [fdal.Limit("band", boundary="right", lower=1, upper=6)]
    result = solve(in_python(price=-1, limits=limits, state_bounds=(-1, None)))
    band = result.limits["band"]
    assert (result.actuators["heater"], band["price"], band["lower"]["margin"]) == approx((9, -1.5, 5))
    assert (band["side"], result.limits["state"]["margin"]) == ("upper", approx(4))


@pytest.mark.mpi
def test_how_far_each_of_two_limits_must_give(folder):
    result = failed(read(folder, LIMITS, most=6), "infeasible")
    assert [limit["must_give"] for limit in result.limits.values()] == approx([0.5, 1], rel=1e-4)
    assert "the limit 'warm' with its lower bound falls by 0.5" in result.message
    assert "or if the limit 'safe' with its upper bound rises by 1" in result.message
    assert "limit margin must give least margin at" in report(result)


def test_limits_that_must_give_together():
    """With u at least 9, the faces are at 3 and 6 or more."""
    limits = [fdal.Limit("front", boundary="left", upper=1), fdal.Limit("back", boundary="right", upper=4.5)]
    heater = fdal.Actuator("heater", boundary="right", lower=9)
    result = failed(in_python(price=1, limits=limits, actuators=[heater]), "infeasible")
    assert not any("must_give" in limit for limit in result.limits.values())
    assert result.message.endswith("if the upper bounds of 'front' and 'back' all rise by 2")
