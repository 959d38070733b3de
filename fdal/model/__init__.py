"""What the user states: the Problem, the options and the paper's examples."""

LABELS = ("state", "control", "length")  # What users may name in their own words.
