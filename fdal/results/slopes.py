"""The summary's sensitivities as text, over all load cases."""

from collections.abc import Callable

from fdal.results.plain_words import MOST_CASES
from fdal.results.quantities import Summary


def parameter_slopes(summary: Summary, words: Callable[[str, float], str]) -> tuple[dict[str, str], dict[str, str]]:
    """Each parameter's dJ/d in `words`, and the reason for each that has none.

    For a parameter that load cases set, those of the cases in which it matters most.
    """
    cases, missing, found = summary["cases"], dict(summary["without_sensitivity"]), {}
    for name in dict.fromkeys([*summary["sensitivities"], *missing]):
        slopes = {case: own["sensitivities"][name] for case, own in cases.items() if name in own["sensitivities"]}
        reasons = {case: why for case, own in cases.items() if (why := own["without_sensitivity"].get(name))}
        largest = sorted(filter(slopes.get, slopes), key=lambda case: -abs(slopes[case]))
        figures = [f"{words(name, slopes[case])} in {case!r}" for case in largest[:MOST_CASES]]
        figures += [f"less in {len(largest) - MOST_CASES} more"] * (len(largest) > MOST_CASES)
        if (own := summary["sensitivities"].get(name)) or (own == 0 and not figures and not reasons):
            figures.append(words(name, own) + " in the cases that do not set it" * bool(own and (slopes or reasons)))
        if cases and len(slopes) == len(cases):
            figures = figures or [words(name, 0)]
            del missing[name]
        elif reasons:
            missing[name] = next(f"in {case!r} {why}" for case, why in reasons.items())
        if figures:
            found[name] = ", ".join(figures)
    return found, missing
