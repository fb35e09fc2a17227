"""Minimize the dual of the welfare problem, `E[utility at c + m] + <m, supply>`, over m >= 0."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Vector = Float[np.ndarray, " goods"]
Dual = Callable[[Vector], tuple[float, Vector]]
"""From margins to the buyers' mean utility and their demand."""


def locate(dual: Dual, supply: Vector, ceiling: Vector) -> Vector:
    """Rough margins, whatever their orders of magnitude, by sign steps on their logarithms."""
    log_margin, stride, last = -np.ones_like(supply), np.ones_like(supply), np.zeros_like(supply)
    for _ in range(48):
        sign = np.where(dual(ceiling * np.exp(log_margin))[1] > supply, 1.0, -1.0)
        stride = np.minimum(stride * np.where(sign * last < 0, 0.5, 1.2), 3.0)
        log_margin, last = np.clip(log_margin + sign * stride, -40, 0), sign
        if np.all((stride < 0.02) | (log_margin <= -40)):
            break
    return np.where(log_margin > -40, ceiling * np.exp(log_margin), 0)


def descend(dual: Dual, supply: Vector, start: Vector, scale: Vector) -> Vector:
    """L-BFGS-B in units of `scale`, as far as function values can tell."""
    from scipy.optimize import minimize

    unit = dual(start)[0] + start @ supply or 1.0

    def objective(point: Vector) -> tuple[float, Vector]:
        utility, demand = dual(point * scale)
        return (utility + point * scale @ supply) / unit, (supply - demand) * scale / unit

    options = {"ftol": 0, "gtol": 1e-11, "maxcor": 40, "maxfun": 200 + 40 * len(start)}
    bounds = [(0, None)] * len(start)
    found = minimize(objective, start / scale, jac=True, bounds=bounds, options=options)
    return found.x * scale


def polish(dual: Dual, supply: Vector, margins: Vector, scale: Vector) -> Vector:
    """Newton steps on demand = supply, which reach the digits that function values hide."""
    demand = dual(margins)[1]
    for _ in range(6):
        error = miss(margins, demand, supply)
        if error < 1e-11:
            break
        binding = np.flatnonzero((margins > 0) | (demand > supply))
        nudges = 1e-6 * np.diag(scale)[binding]
        slopes = np.array([(dual(margins + nudge)[1] - demand) / supply for nudge in nudges])
        steps = np.linalg.lstsq(slopes[:, binding].T, (1 - demand / supply)[binding], rcond=1e-9)[0]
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
