"""Minimize the dual of the welfare problem, `E[utility at c + A'm] + <m, supply>`, over m >= 0."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " limits"]
Dual = Callable[[Vector], tuple[float, Vector]]
"""From margins to the buyers' mean utility and their demand for each limit."""

MISS = 1e-6  # The share by which demand may miss supply in an answer.

_SIGN_STEPS = 48  # Enough to cross the whole range of margins and then settle.
_SHRINK, _GROW = 0.5, 1.2  # Rprop's factors (Riedmiller and Braun, 1993).
_LONGEST, _SETTLED = 3.0, 0.02  # Strides in the logarithm: a factor of 20, and 2%.
_LOG_ZERO = -40.0  # A margin this far under its ceiling is lost in float64.
_FLAT = 1e-11  # A relative excess demand that is rounding alone.
_MEMORY = 40  # Steps that L-BFGS remembers. They cost little beside one pass over the buyers.
_CALLS, _CALLS_PER_GOOD = 200, 40  # Past this budget L-BFGS only creeps, and Newton takes over.
_NEWTON_STEPS = 6  # Each doubles the digits.
_NUDGE = 1e-6  # Of a margin's scale, for the slopes of demand by differences.
_SINGULAR = 1e-9  # Relative slopes under this are the rounding in those differences.


def locate(dual: Dual, supply: Vector, ceiling: Vector) -> Vector:
    """Rough margins, whatever their orders of magnitude, by sign steps on their logarithms."""
    log_margin, stride, last = -np.ones_like(supply), np.ones_like(supply), np.zeros_like(supply)
    for _ in range(_SIGN_STEPS):
        sign = np.where(dual(ceiling * np.exp(log_margin))[1] > supply, 1.0, -1.0)
        stride = np.minimum(stride * np.where(sign * last < 0, _SHRINK, _GROW), _LONGEST)
        log_margin, last = np.clip(log_margin + sign * stride, _LOG_ZERO, 0), sign
        if np.all((stride < _SETTLED) | (log_margin <= _LOG_ZERO)):
            break
    return np.where(log_margin > _LOG_ZERO, ceiling * np.exp(log_margin), 0)


def descend(dual: Dual, supply: Vector, start: Vector, scale: Vector) -> Vector:
    """L-BFGS-B in units of `scale`, as far as function values can tell."""
    from scipy.optimize import minimize

    unit = dual(start)[0] + start @ supply or 1.0

    def objective(point: Vector) -> tuple[float, Vector]:
        utility, demand = dual(point * scale)
        return (utility + point * scale @ supply) / unit, (supply - demand) * scale / unit

    calls = _CALLS + _CALLS_PER_GOOD * len(start)
    options = {"ftol": 0, "gtol": _FLAT, "maxcor": _MEMORY, "maxfun": calls}
    bounds = [(0, None)] * len(start)
    found = minimize(objective, start / scale, jac=True, bounds=bounds, options=options)
    return found.x * scale


def polish(dual: Dual, supply: Vector, margins: Vector, scale: Vector) -> Vector:
    """Newton steps on demand = supply, which reach the digits that function values hide."""
    demand = dual(margins)[1]
    for _ in range(_NEWTON_STEPS):
        error = miss(margins, demand, supply)
        if error < _FLAT:
            break
        binding = np.flatnonzero((margins > 0) | (demand > supply))
        nudges = _NUDGE * np.diag(scale)[binding]
        slopes = np.array([(dual(margins + nudge)[1] - demand) / supply for nudge in nudges])
        steps = np.linalg.lstsq(
            slopes[:, binding].T, (1 - demand / supply)[binding], rcond=_SINGULAR
        )[0]
        trial = np.maximum(margins + steps @ nudges, 0)
        sold = dual(trial)[1]
        if miss(trial, sold, supply) >= error:
            break
        margins, demand = trial, sold
    return margins


def miss(margins: Vector, demand: Vector, supply: Vector) -> float:
    """The largest share by which a good is oversold, or undersold at a price above cost."""
    over = demand / supply - 1
    return float(np.where(margins > 0, np.abs(over), over).max(initial=0))
