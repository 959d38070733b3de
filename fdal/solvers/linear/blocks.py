"""What the linear solvers are told of a Newton step, and what they return."""

from typing import NamedTuple

from fdal.runtime.parallel import Array


class Blocks(NamedTuple):
    """The diagonal parts of the Newton matrix [K + reaction, control; −hessian, Kᵀ + reaction] in (δy, δp)."""

    reaction: Array  # m d_y: how the sinks grow with y.
    control: Array  # How much the control's forcing falls as p rises. It is 0 where the control is at a bound.
    hessian: Array  # The Lagrangian's curvature in y, with the penalty where a state bound is active.


class Solution(NamedTuple):
    """Of a Newton system in which the control moves by δu = shift − D M⁻¹Bᵀδp.

    The interior method takes the steps of its multipliers from `dy_for_multipliers`, and those of its controls from
    `bt_dp`. After an exact solve these are δy and M⁻¹Bᵀδp. `dp` is δp only after the solver's `adjoint_step`, which is
    linear. So a step that combines several solutions may need to solve for it just once.
    """

    dy: Array
    dp: Array
    dy_for_multipliers: Array
    bt_dp: Array
