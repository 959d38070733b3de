"""The version rises with each change of the public interface."""

import argparse
import hashlib
import inspect

from conftest import CHECKOUT

import fdal
from fdal import cli
from fdal.problem_files.keys import KEYS

# Add a line for each version, and change none that has been released.
DIGESTS = {
    "0.2.0": "eb0162b3ac1f",
    "0.3.0": "ca0801c325c2",
    "0.4.0": "7e6306cb1b38",
    "0.5.0": "2342158b177c",
    "0.6.0": "5ac5fe46b2e1",
}


def public_interface():
    for name in fdal.__all__:
        yield from (f"{name}({argument})" for argument in inspect.signature(getattr(fdal, name)).parameters)
    (commands,) = (action for action in cli.parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (f"fdal {name} {flag}" for action in command._actions for flag in action.option_strings)
    yield from (f"[{table}] {key}" for table, keys in KEYS.items() for key in keys)
    yield from (f"summary {key}" for key in fdal.solve(fdal.example(1, 3), verbose=False).summary)


def test_the_interface_is_that_of_this_version():
    digest = hashlib.sha256("\n".join(sorted(public_interface())).encode()).hexdigest()[:12]
    assert DIGESTS.get(fdal.__version__) == digest, f"raise fdal.__version__, and add it to DIGESTS with {digest!r}"


def test_the_changelog_and_the_citation_have_this_version():
    assert (CHECKOUT / "CHANGELOG.md").read_text("utf-8").split("\n## ")[1].startswith(f"{fdal.__version__}\n")
    assert f"\nversion: {fdal.__version__}\n" in (CHECKOUT / "CITATION.cff").read_text("utf-8")
