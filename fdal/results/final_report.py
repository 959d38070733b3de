"""The final report of a run, from its summary: the answer, how far to trust it, and the mathematician's figures."""

import re
import textwrap

from fdal.results.numerical_details import numerical_details
from fdal.results.plain_answer import plain_answer
from fdal.results.plain_words import Rows, trust_verdicts
from fdal.results.quantities import Summary
from fdal.results.report_tables import NAME_WIDTH, case_table, contact_table, limit_table, place_table

ANSWER, NO_ANSWER = "The answer", "Where the run stopped (NOT an answer)"
TRUST, DETAILS = "How far to trust it", "Numerical details (J is the objective, y the state and u the control)"

_WIDTH = 118  # Of a line with a sentence.
_UNBROKEN = re.compile(r"\([^()]*\)|--\w+(?: --\w+)*(?: \d\S*)?")  # A place, or flags to copy.
_GLUE = "\N{NO-BREAK SPACE}"


def final_report(summary: Summary) -> list[str]:
    ranks, status = summary["ranks"], summary["status"]
    size = f"{summary['nodes']:,} nodes, {ranks} rank{'s' * (ranks > 1)}"
    whole = "; sizes and totals are those of the whole body of revolution" * summary.get("axisymmetric", False)
    has_tables = status in ("converged", "infeasible", "max_iterations")
    lines = ["", f"{summary['problem']}: {status} on {size}{whole}"]
    lines += ["", ANSWER if status == "converged" else NO_ANSWER, *_wrapped(plain_answer(summary))]
    if has_tables:
        lines += case_table(summary) + place_table(summary) + contact_table(summary)
    lines += ["", TRUST, *_wrapped((topic, text) for topic, _, text in trust_verdicts(summary))]
    lines += ["", DETAILS, *(_start(name) + text for name, text in numerical_details(summary) if text)]
    return lines + (limit_table(summary) if has_tables else [])


def _start(name: str) -> str:
    return f"  {name + ' ':{NAME_WIDTH}}"


def _wrapped(rows: Rows) -> list[str]:
    lines = []
    for name, text in rows:
        wrapper = textwrap.TextWrapper(_WIDTH, _start(name), _start(""), break_long_words=False, break_on_hyphens=False)
        lines += wrapper.wrap(_UNBROKEN.sub(lambda found: found[0].replace(" ", _GLUE), text))
    return [line.replace(_GLUE, " ") for line in lines]
