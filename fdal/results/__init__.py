"""The Result, its summary and its display, and the checks that say how far to trust it."""

SUMMARY_FORMAT = 1
EXTREME_COSTS = ("peak", "spread")
# The field of the multipliers of peak and spread: positive at the highest y, negative at the lowest.
EXTREMES = "extremes"


def in_case(field: str, count: int) -> str:
    """A field's name in files for the load case with this number from 1. Users' own names stay out of those files."""
    return f"{field}_{count}"
