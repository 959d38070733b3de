"""The JSON schema takes the files that the reader takes, and finds the mistakes that an editor should show."""

import json
import tomllib

import pytest
from conftest import CHECKOUT
from jsonschema import Draft7Validator

from fdal import cli
from fdal.problem_files.keys import json_schema

VALID = '[domain]\nshape = "rectangle"\n[objective]\nalpha = 1\n'


def mistakes(text):
    return [error.message for error in Draft7Validator(json_schema()).iter_errors(tomllib.loads(text))]


def test_the_command_prints_a_valid_schema(capsys):
    assert cli.main(["schema"]) == 0
    schema = json.loads(capsys.readouterr().out)
    Draft7Validator.check_schema(schema)
    assert schema["properties"]["solver"]["properties"]["newton"]["enum"] == ["semismooth", "snes-vi", "interior"]


def test_every_problem_file_of_the_project_is_valid(tmp_path):
    assert cli.main(["init", str(tmp_path / "new.toml")]) == 0
    folders = [tmp_path, CHECKOUT / "examples", CHECKOUT / "tests/cases", CHECKOUT / "tests/released/examples"]
    found = {path.name: mistakes(path.read_text("utf-8")) for folder in folders for path in folder.rglob("*.toml")}
    assert len(found) > 50 and {name: errors for name, errors in found.items() if errors} == {}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("taget = 1", "'taget' was unexpected"),
        ("[stat]", "'stat' was unexpected"),
        ("[[boundary]]\nvalue = 1", "'type' is a required property"),
        ('[solver]\nnewton = "barrier"', "'barrier' is not one of"),
        ("[state]\nupper = true", "True is not of type"),
    ],
)
def test_a_mistake_is_found(more, message):
    (found,) = mistakes(VALID + more)
    assert message in found
