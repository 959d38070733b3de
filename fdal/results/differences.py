"""The slope of a sum by finite differences, with a step that follows from how much its terms change.

Nothing is known of the argument's unit or origin, so its size gives only the first step to try. A step is sought that
changes the terms by a small share of the problem's size, but far above round-off. Two unequal steps h₁ and h₂ then
test whether the terms are linear over it. If so, the two slopes s₁ and s₂ of the sum combine to
(h₂ s₁ − h₁ s₂)/(h₂ − h₁), which is of second order. If not, a ladder of steps tells curvature and round-off from kinks.
"""

import math
from collections.abc import Callable, Hashable
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fdal.runtime.parallel import Array, Comm, totals

_LEAST, _AIM, _MOST = 1e-9, 1e-5, 1e-2  # The change that a step should make, as a share of the problem's size.
_LEAST_CHANGE = 1e-11  # A change below this share of the terms says nothing of their slopes.
_OTHER_STEP = 0.618  # Of the first. Equal steps would round alike, and would not show the curvature of an odd function.
_LINEAR = 1e-4  # Slopes of the terms that differ by this share end the search.
_NEARLY_LINEAR = 1e-2  # The same, if no step does better.
_KINK = 0.1  # Slopes that differ by this share belong to no smooth function.
_CANCELLED = 1e-7  # A sum of slopes that is below this share of their sizes is within the solver's tolerance of 0.
_GUESSES = 2  # Trials after which the change is no longer taken to be in proportion to the step.
_STRIDE = 1e4  # The factor on a step that is not yet bracketed. It is squared at each use.
_RUNG, _RUNGS = 30, 10  # The ladder's factor, and its most steps each way.
_RANGE = 1e150  # Steps stay between this and its inverse, so that their squares are numbers.
_ULPS = 4  # The least step, in units of the argument's last place.


class Change(NamedTuple):
    """From the argument's own value to another, on this rank, and over the problem's size.

    `shares` add up to the change of the sum. `parts` has each term's change, and any others that should limit the step.
    `size` is that of the values which have changed, and with which round-off goes. `resolution` is the same on all
    ranks: the step over the least one that the terms follow truly.
    """

    shares: Array
    parts: dict[Hashable, Array]
    size: float
    resolution: float = math.inf


class Finding(Enum):
    LEVEL = auto()  # The sum is the same for all small steps, but not for larger ones.
    NOT_SMOOTH = auto()
    ISOLATED = auto()  # No other value of the argument is allowed.


class _Trial(NamedTuple):
    """What one pair of steps shows. `change` is relative, and infinite if the step is too large to be measured."""

    step: float
    change: float = math.inf
    is_allowed: bool = True
    is_round_off: bool = False
    mismatch: float = math.inf  # Between the two slopes of the terms, over their sizes.
    gross: float = math.inf  # The sum of the sizes of the terms' slopes.
    slopes: tuple[float, float] = (-math.inf, math.inf)
    slope: float = math.nan

    @property
    def is_usable(self) -> bool:
        return self.change <= _MOST and not self.is_round_off

    def is_linear(self, tolerance: float) -> bool:
        return self.is_usable and self.mismatch <= tolerance


def slope(change: Callable[[float], Change | None], value: float, comm: Comm) -> float | Finding:
    """At `value`, over the problem's size. `change` is collective, and returns None for a value that is not allowed."""
    search = _Search(change, value, comm)
    search.bracket()
    for start in _telling(search.trials)[:1]:
        search.climb(start, 1 / _RUNG)
        search.climb(start, _RUNG)
    return _verdict(sorted(trial for trial in search.trials if trial.is_allowed))


class _Search:
    def __init__(self, change: Callable[[float], Change | None], value: float, comm: Comm) -> None:
        self._change, self._value, self._comm = change, value, comm
        self._least_step = max(_ULPS * math.ulp(value), 1 / _RANGE)
        self.trials: list[_Trial] = []

    def bracket(self) -> None:
        """Close in on a step whose change is large enough and nearly linear, from below and from above."""
        low, high, stride, step = 0.0, math.inf, _STRIDE, _AIM * (abs(self._value) or 1)
        while low < (step := min(max(step, self._least_step), _RANGE)) < high and high > _RUNG * low:
            trial = self._try(step)
            if trial.change >= _LEAST and trial.is_linear(_NEARLY_LINEAR):
                return
            low, high = (step, high) if trial.change < _LEAST else (low, step)
            guess = step * _AIM / trial.change if trial.change and len(self.trials) <= _GUESSES else 0
            if low < guess < high:
                step = guess
            elif low and high < math.inf:
                step = math.sqrt(low * high)
            else:
                step, stride = step * stride if low else step / stride, min(stride**2, _RANGE)

    def climb(self, trial: _Trial, factor: float) -> None:
        """From this trial, until one is linear or is not usable."""
        for _ in range(_RUNGS):
            is_done = any(other.is_linear(_LINEAR) for other in _telling(self.trials) + [trial])
            if is_done or not trial.is_usable or trial.step * factor < self._least_step:
                return
            last, trial = trial, self._try(trial.step * factor)
            if factor > 1 and trial.mismatch > last.mismatch / 2:  # Larger steps help against round-off alone.
                return

    def _try(self, step: float) -> _Trial:
        """To both sides or, at the edge of what is allowed, twice to one."""
        changes: dict[float, Change] = {}
        for share in (1, -_OTHER_STEP, _OTHER_STEP, -1):
            if len(changes) < 2 and (change := self._change(other := self._value + share * step)):
                changes[other - self._value] = change
        self.trials.append(self._compared(step, changes) if len(changes) == 2 else _Trial(step, is_allowed=False))
        return self.trials[-1]

    @np.errstate(all="ignore")
    def _compared(self, step: float, changes: dict[float, Change]) -> _Trial:
        (h1, first), (h2, second) = changes.items()
        if (resolution := min(first.resolution, second.resolution)) < 1:
            return _Trial(step, change=_LEAST * resolution, is_round_off=True)
        pairs = [(first.parts.get(key, 0) / h1, second.parts.get(key, 0) / h2) for key in first.parts | second.parts]
        size, both, difference, gross, s1, s2 = totals(
            self._comm,
            (first.size + second.size) / 2,
            [np.sum(np.abs(a) + np.abs(b)) for a, b in pairs],
            [np.sum(np.abs(a - b)) for a, b in pairs],
            (np.abs(first.shares / h1).sum() + np.abs(second.shares / h2).sum()) / 2,
            first.shares / h1,
            second.shares / h2,
        )
        if not math.isfinite(both + gross):
            return _Trial(step)
        moved, combined = both / 2 * step, (h2 * s1 - h1 * s2) / (h2 - h1)
        return _Trial(
            step,
            change=moved / (1 + size),
            is_round_off=moved <= _LEAST_CHANGE * size,
            mismatch=difference / (both or 1),
            gross=gross,
            slopes=(s1, s2),
            slope=combined if abs(combined) > _CANCELLED * gross else 0.0,
        )


def _telling(trials: list[_Trial]) -> list[_Trial]:
    """The usable ones by their steps, but for those whose change is too small if any other's is not."""
    usable = sorted(trial for trial in trials if trial.is_usable)
    return [trial for trial in usable if trial.change >= _LEAST] or usable


def _verdict(trials: list[_Trial]) -> float | Finding:
    """They come in the order of their steps."""
    if not trials:
        return Finding.ISOLATED
    if not any(trial.gross for trial in trials if not trial.is_round_off):
        return 0.0
    if linear := [trial for trial in trials if trial.is_linear(_NEARLY_LINEAR)]:
        # Of those that are linear the largest, since a small step may be lost on some terms altogether.
        return min(linear, key=lambda trial: (max(trial.mismatch, _LINEAR), -trial.step)).slope
    # A step that the sum does not feel, though in proportion to the next it would be well above round-off.
    for smaller, larger in pairwise(trials):
        if not smaller.gross and larger.gross and larger.change * smaller.step / larger.step > _LEAST_CHANGE:
            return Finding.LEVEL
    # The slopes of the terms vanish with the step, as those of θ² do at 0.
    for smaller, larger in pairwise(_telling(trials)[:2]):
        if smaller.gross < larger.gross * math.sqrt(smaller.step / larger.step):
            return smaller.slope
    # A few terms have kinks, or are rough as in the cells that a curved jump cuts, but the sum hardly shows it.
    for trial in sorted(_telling(trials), key=lambda trial: trial.mismatch)[:1]:
        s1, s2 = trial.slopes
        if trial.is_linear(_KINK) and abs(s1 - s2) <= _KINK * (abs(s1) + abs(s2)):
            return trial.slope
    return Finding.NOT_SMOOTH
