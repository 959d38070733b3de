"""The closing lines in an engineer's words, against a problem whose answer is known."""

import os
import subprocess
import sys

import pytest

import fdal
from fdal.results.final_report import ANSWER, DETAILS, NO_ANSWER, TRUST, final_report
from fdal.results.plain_words import limit_verdicts, trust_verdicts
from fdal.results.quantities import control_field, control_total, labelled

# y = u on a plate of area 1.
PLATE = """
[parameters]
limit = 420
[domain]
shape = "rectangle"
cells = 2
[equation]
nonlinearity = "y"
[objective]
weight = 0
alpha = 0
price = 1
[state]
lower = "limit"
upper = 500
[[actuator]]
name = "heater"
normalise = true
lower = 0
upper = 800
[labels]
state = "temperature (K)"
control = "power (W)"
length = "m"
"""
LOCAL = {"verdict": "strict local minimum of the discrete problem", "reason": ""}
NOT_SHOWN = {"verdict": "not shown", "reason": "--certify tries a certificate", "range": None}
ESTIMATE = {"verdict": "estimated", "error_estimate": 4.2, "doubt": None}


@pytest.fixture(scope="module")
def summary(tmp_path_factory):
    (path := tmp_path_factory.mktemp("plate") / "plate.toml").write_text(PLATE)
    return fdal.solve(fdal.read_problem(path), verbose=False).summary


def test_the_answer_comes_first_and_has_no_jargon(summary):
    plain, _, details = " ".join(" ".join(final_report(summary)).split()).partition(DETAILS)
    assert f"{ANSWER} total power 420 W set heater 420 W hot spot 420 K at (" in plain
    for words in (
        "lowering it lowers the total power by 1 W per K upper limit met with 80 K to spare",
        "heat balance in: 420 W by the control; out: 420 W by the nonlinearity",
        "raising 'limit' by 1 raises the total power by 1 W",
        f"{TRUST} solved yes",
        "mesh error NOT checked",
    ):
        assert words in plain
    assert not any(word in plain for word in ("multiplier", "levels", "Lagrangian", " J ", "dJ", " y ", "discrete"))
    assert "multiplier mass 1" in details and "dJ/d limit 1" in details
    assert (summary["control_field"], summary["target_place"]) == ({"holds": "density", "per": "area"}, None)


def test_the_target_has_its_place():
    regions = {"spot": lambda x: x[0] < 0.5}
    problem = fdal.Problem(fdal.example(1, 2).mesh, regions=regions, observation_region="spot", target=1, alpha=1)
    result = fdal.solve(problem, verbose=False)
    assert result.target_place == {"kind": "region", "tags": result.tags["regions"]["spot"]}


def test_a_run_that_failed_claims_nothing(summary):
    broken = {"margin": -3, "margin_at": [0, 1], "price": None, "must_give": 2.5}
    failed = summary | {"status": "infeasible", "limits": {"chip": {"upper": broken}}}
    assert [verdict[:2] for verdict in trust_verdicts(failed)] == [("solved", False)]
    assert limit_verdicts(failed) == [
        ("chip, upper", False, "BROKEN by 3 K at (0, 1); raising it by 2.5 K would be enough")
    ]
    assert NO_ANSWER in final_report(failed) and ANSWER not in final_report(failed)


@pytest.mark.parametrize(
    ("changes", "topic", "good", "words"),
    [
        ({"second_order": LOCAL, "global_minimum": NOT_SHOWN}, "best possible", None, "a large one might; --certify"),
        (
            {"second_order": LOCAL | {"verdict": "undecided"}, "global_minimum": NOT_SHOWN},
            "best possible",
            None,
            "not shown",
        ),
        ({"second_order": LOCAL | {"verdict": "not a minimum"}}, "best possible", False, "NO"),
        ({"global_minimum": {"range": [0, None], "reason": "tried at"}}, "best possible", None, "at or above 0 K"),
        ({"global_minimum": {"range": [None, None], "reason": "tried at"}}, "best possible", True, "at sample values"),
        ({"mesh_convergence": ESTIMATE}, "mesh error", True, "up to 4.2 W (1%) in the total power"),
        ({"mesh_convergence": ESTIMATE | {"verdict": "too few levels"}}, "mesh error", None, "itself uncertain"),
        (
            {"mesh_convergence": ESTIMATE, "adaptation": {"accuracy": 1e-3, "reached": False}},
            "mesh error",
            False,
            "NOT reached",
        ),
        ({"adaptation": {"accuracy": None}}, "mesh error", False, "could not be estimated"),
        ({"stability": {"verdict": "unstable", "feedback": 2}}, "stable", False, "would grow"),
        ({"identifiability": {"verdict": "not determined"}}, "sensors", False, "do NOT determine"),
        ({"warnings": ["one"]}, "warnings", False, "1, to read"),
    ],
)
def test_a_verdict_claims_what_was_checked(summary, changes, topic, good, words):
    (verdict,) = (one for one in trust_verdicts(summary | changes) if one.topic == topic)
    assert verdict.good is good and words in verdict.text


@pytest.mark.parametrize(
    ("label", "actuators", "field", "title", "total"),
    [
        ("power (W)", {"a": 1}, ("density", "area"), "power per area (W/m²)", "W"),
        ("power (W)", {"a": 1}, ("product", None), "setting × profile of each actuator", "W"),
        ("power (W)", {"a": 1}, None, "setting × profile of each actuator", "W"),
        ("power (kW)", {}, ("density", "volume"), "power per volume (kW/m³)", "kW"),
        ("power (W)", {}, None, "power density", "W"),
        ("flux (W/m²)", {"a": 1}, ("control", "area"), "flux (W/m²)", "W/m²"),
        ("flux [W/m^2]", {}, ("density", "area"), "flux (W/m^2)", "W"),
        ("source (W/m³)", {}, ("density", "area"), "source (W/m³)", ""),
        ("h (W/(m² K))", {}, ("control", "area"), "h (W/(m² K))", ""),
    ],
)
def test_a_density_and_its_total_have_their_own_units(label, actuators, field, title, total):
    summary = {"labels": {"control": label, "length": "length (m)"}, "actuators": actuators}
    summary |= {"control_field": dict(zip(("holds", "per"), field, strict=True))} if field else {}
    assert (control_field(summary).label, control_total(summary).unit) == (title, total)
    assert labelled(summary, "state") == ("state", "")


def test_a_closed_pipe_ends_a_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "fdal", "schema"], stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
