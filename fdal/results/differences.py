"""The slope of a sum by finite differences, with a step that follows from how much its terms change.

Nothing is known of the argument's unit or origin, so its size gives only the first step to try. A step is sought that
changes the terms by about 10⁻⁵ of the problem's size, which is far above round-off. Two unequal steps h₁ and h₂ then
test whether the terms are linear over it. If so, the two slopes s₁ and s₂ of the sum combine to
(h₂ s₁ − h₁ s₂)/(h₂ − h₁), which is of second order. If not, a ladder of steps tells curvature and round-off from kinks.
"""

import math
from collections.abc import Callable, Hashable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fdal.runtime.parallel import Array, Comm, totals

_LEAST, _AIM, _MOST = 1e-7, 1e-5, 1e-2  # The change that a step should make, as a share of the problem's size.
_ROUND_OFF = 1e-11  # A change below this share of the terms says nothing of their slopes.
_OTHER_STEP = 0.618  # Of the first. Equal steps would round alike, and would not show the curvature of an odd function.
_LINEAR = 1e-4  # Slopes of the terms that differ by this share end the search.
_NEARLY_LINEAR = 1e-2  # The same, if no step does better.
_KINK = 0.1  # Slopes of the sum that differ by this share belong to no smooth function.
_CANCELLED = 1e-7  # A sum of slopes that is below this share of their sizes is within the solver's tolerance of 0.
_STRIDE = 1e4  # The factor on a step whose change gives no hint of a better one. It is squared at each use.
_RUNG, _RUNGS = 30, 10  # The ladder's factor, and its most steps each way.
_RANGE = 1e150  # Steps stay between this and its inverse, so that their squares are numbers.
_ULPS = 4  # The least step, in units of the argument's last place.


class Change(NamedTuple):
    """From the argument's own value to another, on this rank, and over the problem's size.

    `shares` add up to the change of the sum. `parts` has each term's change, and any others that should limit the step.
    `size` is that of the values which have changed, and with which round-off goes.
    """

    shares: Array
    parts: dict[Hashable, Array]
    size: float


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

    def is_linear(self, tolerance: float) -> bool:
        return self.change <= _MOST and not self.is_round_off and self.mismatch <= tolerance


def slope(change: Callable[[float], Change | None], value: float, comm: Comm) -> float | Finding:
    """At `value`, over the problem's size. `change` is collective, and returns None for a value that is not allowed."""
    search = _Search(change, value, comm)
    start = search.bracket()
    for factor in (1 / _RUNG, _RUNG):
        search.climb(start, factor)
    return _verdict(sorted(trial for trial in search.trials if trial.is_allowed))


class _Search:
    def __init__(self, change: Callable[[float], Change | None], value: float, comm: Comm) -> None:
        self._change, self._value, self._comm = change, value, comm
        self._least_step = max(_ULPS * math.ulp(value), 1 / _RANGE)
        self.trials: list[_Trial] = []

    def bracket(self) -> _Trial:
        """A trial whose change is as it should be or, if there is none, the first above round-off that falls short."""
        low, high, stride, step = 0.0, math.inf, _STRIDE, _AIM * (abs(self._value) or 1)
        while low < (step := min(max(step, self._least_step), _RANGE)) < high and high > _RUNG * low:
            trial = self._try(step)
            if _LEAST <= trial.change <= _MOST:
                return trial
            low, high = (step, high) if trial.change < _LEAST else (low, step)
            if low and high < math.inf and len(self.trials) % 2:  # Every other guess halves the bracket.
                step = math.sqrt(low * high)
                continue
            is_measured = 0 < trial.change < math.inf
            guess = step * _AIM / trial.change if is_measured else step
            if len(self.trials) > 2 or not is_measured:  # Then the change is not in proportion to the step.
                guess = max(guess, step * stride) if step == low else min(guess, step / stride)
                stride = min(stride**2, _RANGE)
            step = guess if low < guess < high or not low or high == math.inf else math.sqrt(low * high)
        measured = [trial for trial in self.trials if trial.change < _LEAST and not trial.is_round_off]
        return min(measured or self.trials)

    def climb(self, trial: _Trial, factor: float) -> None:
        """From this trial, until one is linear or the change is out of range."""
        for _ in range(_RUNGS):
            is_done = any(other.is_linear(_LINEAR) for other in self.trials)
            if is_done or trial.is_round_off or trial.change > _MOST or trial.step * factor < self._least_step:
                return
            trial = self._try(trial.step * factor)

    def _try(self, step: float) -> _Trial:
        """To both sides or, at the edge of what is allowed, twice to one."""
        changes = {}
        for share in (1, -_OTHER_STEP, _OTHER_STEP, -1):
            if len(changes) < 2 and (change := self._change(other := self._value + share * step)):
                changes[other - self._value] = change
        self.trials.append(self._compared(step, changes) if len(changes) == 2 else _Trial(step, is_allowed=False))
        return self.trials[-1]

    @np.errstate(all="ignore")
    def _compared(self, step: float, changes: dict[float, Change]) -> _Trial:
        (h1, first), (h2, second) = changes.items()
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
            is_round_off=moved <= _ROUND_OFF * size,
            mismatch=difference / (both or 1),
            gross=gross,
            slopes=(s1, s2),
            slope=combined if abs(combined) > _CANCELLED * gross else 0.0,
        )


def _verdict(trials: list[_Trial]) -> float | Finding:
    """They come in the order of their steps."""
    if not trials:
        return Finding.ISOLATED
    if not any(trial.gross for trial in trials if not trial.is_round_off):
        return 0.0
    linear = [trial for trial in trials if trial.is_linear(_LINEAR)]
    usable = [trial for trial in trials if trial.change <= _MOST and not trial.is_round_off]
    best = linear[-1] if linear else min(usable, key=lambda trial: trial.mismatch, default=_Trial(0))
    if best.is_linear(_NEARLY_LINEAR):
        return best.slope
    # A step that the sum does not feel, though in proportion to the next it would be well above round-off.
    for smaller, larger in zip(trials, trials[1:], strict=False):
        if not smaller.gross and larger.gross and larger.change * smaller.step / larger.step > _ROUND_OFF:
            return Finding.LEVEL
    # The slopes of the terms vanish with the step, as those of θ² do at 0.
    if len(usable) > 1 and usable[0].gross < usable[1].gross * math.sqrt(usable[0].step / usable[1].step):
        return usable[0].slope
    s1, s2 = best.slopes
    return best.slope if usable and abs(s1 - s2) <= _KINK * (abs(s1) + abs(s2)) else Finding.NOT_SMOOTH
