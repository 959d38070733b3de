"""The public interface, as an editor and `help` see it."""

import inspect
import logging
import pickle
import typing
from dataclasses import fields

import pytest
import ufl

import fdal
from fdal import pictures
from fdal.model.options import OPTIONS

pytestmark = pytest.mark.mpi

PUBLIC = [*(getattr(fdal, name) for name in fdal.__all__), pictures.plot, pictures.draw, fdal.Result.dx, fdal.Result.ds]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_each_argument_is_in_the_docstring(public):
    names = [name for name in inspect.signature(public).parameters if name != "self"]
    assert names and [name for name in names if f"{name}: " not in inspect.getdoc(public)] == []


def test_solve_names_every_option_and_nothing_private():
    parameters = inspect.signature(fdal.solve).parameters
    assert set(OPTIONS) <= set(parameters)
    assert not [name for name, one in parameters.items() if name.startswith("_") or one.kind == one.VAR_KEYWORD]
    with pytest.raises(fdal.InputError, match="refin: unknown option; did you mean 'refine'"):
        fdal.solve(fdal.example(1, 2), refin=1)


def test_a_result_declares_each_key_of_its_summary():
    result = fdal.solve(fdal.example(1, 2))
    declared = set(typing.get_type_hints(fdal.Result)) - {field.name for field in fields(fdal.Result)}
    assert declared == set(result.summary)
    assert all(getattr(result, key) is value for key, value in result.summary.items())


def test_mistakes_carry_their_keys_as_data():
    with pytest.raises(fdal.InputError) as caught:
        fdal.solve(fdal.Problem(fdal.rectangle(cells=2), alpha=1, state_region="a: b", control_bounds=(2, 1)))
    mistakes = pickle.loads(pickle.dumps(caught.value)).mistakes
    assert [mistake.key for mistake in mistakes] == ["state_region", "control_bounds"]
    assert [f"{mistake.key}: {mistake.complaint}" for mistake in mistakes] == list(mistakes)


@pytest.mark.parametrize("function", [ufl.bessel_I, ufl.bessel_K])
def test_a_function_that_firedrake_cannot_compile_is_refused_on_all_ranks(function):
    with pytest.raises(fdal.InputError, match="nonlinearity: uses bessel_I or bessel_K"):
        fdal.solve(fdal.Problem(fdal.rectangle(cells=4), alpha=1, nonlinearity=lambda x, y: y + function(1, y)))


def test_notes_steps_and_warnings_go_to_the_logger_once(caplog, capsys, folder):
    problem = fdal.Problem(fdal.rectangle(cells=2), alpha=1, target=1, velocity=[100, 0], boundary=[fdal.Dirichlet()])
    with caplog.at_level(logging.DEBUG, logger="fdal"):
        result = fdal.solve(problem, output=folder, resume=True, verbose=False)
    records = [(record.levelname, record.getMessage()) for record in caplog.records if record.name == "fdal"]
    (note, *steps, warning), *others = problem.mesh.comm.allgather(records)
    assert note == ("INFO", f"{folder} has no checkpoint yet; starting from the beginning")
    assert [level for level, _ in steps] == ["DEBUG"] * len(result.history)
    assert warning == ("WARNING", *result.warnings) and not any(others)
    assert capsys.readouterr().out == ""
