"""The problem as it was stated, from the summary's `settings.statement`."""

from fdal.report.markup import Html, block, facts, figure, note, section, table, tag
from fdal.results.quantities import Summary


def problem_section(summary: Summary, varied: str | None = None) -> Html:
    """`varied` is a sweep's parameter, whose value in this one run says nothing of the others."""
    stated = summary.get("settings", {}).get("statement") or {}
    given = [(name, tag("code", text)) for name, text in stated.get("set", {}).items() if name != varied]
    arguments = [(name, tag("pre", text)) for name, text in stated.get("arguments", {}).items() if name != varied]
    definitions = stated.get("definitions") and tag("pre", "\n\n".join(stated["definitions"]))
    if not stated:
        numbers = {"alpha": summary.get("settings", {}).get("alpha")} | (summary.get("parameters") or {})
        rows = [[name, figure(value)] for name, value in numbers.items() if name != varied and value is not None]
        content = [
            note("The version of fdal that made this run did not store its problem."),
            table(["Number", "Value"], rows),
        ]
    elif stated["text"] is None:
        content = [block("Given in Python, to fdal.Problem", facts(arguments), "All else has its default.")]
    else:
        content = [
            block("Set for this run, in place of the file's values", facts([*given, *arguments])),
            block(stated["file"], tag("pre", stated["text"], id="problem-file")),
        ]
    return section("problem", "The problem as it was stated", content, block("These use", definitions))
