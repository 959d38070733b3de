"""Pictures of a run, drawn from its folder. Serial code that needs neither Firedrake nor a display."""

from fdal.pictures.figures import draw, plot

__all__ = ["draw", "plot"]
