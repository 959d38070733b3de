"""Where a problem file gives each field of a Problem, so that mistakes can be told in the file's own words."""

import re
from collections import Counter
from collections.abc import Iterable

from fdal.problem_files.keys import KEYS
from fdal.runtime.errors import Mistake, Mistakes

# The fields of a Problem that are plain data, by the table that has a key of the same name for each.
PLAIN_DATA = {
    "equation": ("source",),
    "objective": ("target", "control_target", "weight", "price"),
}
WEIGHTS = {
    "alpha": 1,
    "sparsity": 0,
    "peak": 0,
    "spread": 0,
}  # The numbers in [objective], and what stands in for each.
# The file's key for each field of a Problem, where they differ.
_FILE_KEYS = {
    **{name: f"equation.{name}" for name in KEYS["equation"]},
    **{name: f"{table}.{name}" for table, names in PLAIN_DATA.items() for name in names},
    "observation_region": "objective.region",
    "observation_boundary": "objective.boundary",
    "axisymmetric": "domain.axisymmetric",
    **{name: f"objective.{name}" for name in WEIGHTS},
    "sensors": "objective.points",
    "gain": "control.gain",
    "limits": "limit",
    "cases": "case",
    "budget": "control.budget",
    "control_type": "control.type",
    "state_bounds": "state",
    "state_region": "state.region",
    "state_boundary": "state.boundary",
    "control_bounds": "control",
    "control_region": "control.region",
    "control_boundary": "control.boundary",
}
_CASE = re.compile(r"case \d+")


def file_key(key: str) -> str:
    """Such as state.upper for state_bounds.upper."""
    field, dot, rest = key.partition(".")
    return _FILE_KEYS.get(field, field) + dot + rest


def in_the_files_words(found: Iterable[Mistake], known: Mistakes, cases: int) -> list[Mistake]:
    """Without those of entries that only stand in for ones with `known` mistakes."""
    return each_once(map(_renamed, found), known, cases)


def each_once(found: Iterable[Mistake], known: Mistakes, cases: int) -> list[Mistake]:
    """Those whose keys have no `known` mistakes. One that all the `cases` have, or the problem too, names no case."""
    faulty = {_keys(mistake) for mistake in known}
    found = [one for one in dict.fromkeys(found) if not {_keys(one), _keys(_within(one) or one)} & faulty]
    counts, own = Counter(map(_within, found)), set(found)

    def told(mistake: Mistake) -> Mistake:
        inner = _within(mistake)
        return inner if inner and (inner in own or counts[inner] == cases > 1) else mistake

    return list(dict.fromkeys(map(told, found)))


def _within(mistake: Mistake) -> Mistake | None:
    """What it says of the problem of one load case, if it is about one."""
    return mistake.complaint if _CASE.fullmatch(mistake.key) and isinstance(mistake.complaint, Mistake) else None


def _keys(mistake: Mistake) -> tuple[str, ...]:
    return (mistake.key, inner.key) if (inner := _within(mistake)) else (mistake.key,)


def _renamed(mistake: Mistake) -> Mistake:
    return (
        Mistake(mistake.key, _renamed(inner)) if (inner := _within(mistake)) else mistake.renamed(file_key(mistake.key))
    )
