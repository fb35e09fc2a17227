"""Damped Newton steps, from several starts at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.fitting.likelihood import Likelihood, Local

GAIN, GAIN_PER_BUYER = 1e-9, 1e-13
"""A point is a top when a full step would gain less log-likelihood than this, or than rounding."""
FLAT = 1e-12
"""For each buyer, a curvature that is only rounding."""
FIRST_DAMPING, EASE, TIGHTEN = 1e-3, 0.2, 6.0
"""Levenberg and Marquardt's damping for each buyer, and its factors on a success and a failure."""
LONGEST_STEP = 3.0
"""In any parameter. A step may also double the largest, so that a diverging fit shows soon."""


class Tops(NamedTuple):
    """Where the climbs ended, the highest first."""

    points: Float[np.ndarray, "starts size"]
    local: Local
    converged: Bool[np.ndarray, " starts"]


def climb(likelihood: Likelihood, starts: Float[np.ndarray, "starts size"], steps: int) -> Tops:
    points, now, buyers = starts.copy(), likelihood(starts), likelihood.buyers
    damping, converged = np.full(len(points), FIRST_DAMPING * buyers), np.zeros(len(points), bool)
    enough = GAIN + GAIN_PER_BUYER * buyers
    for _ in range(steps):
        active = np.flatnonzero(~converged)
        curvature, axes = np.linalg.eigh(now.information[active])
        # Taking each curvature's size turns a saddle into a slope to climb.
        slope, curvature = (
            np.einsum("sij,si->sj", axes, now.slope[active]),
            np.abs(curvature) + FLAT * buyers,
        )
        converged[active] = (slope**2 / curvature).sum(1) / 2 < enough
        step = np.einsum("sij,sj->si", axes, slope / (curvature + damping[active, None]))
        step, active = step[~converged[active]], active[~converged[active]]
        if not active.size:
            break
        longest = np.maximum(
            LONGEST_STEP, np.abs(points[active]).max(1) * (likelihood.classes == 1)
        )
        trial = points[active] + step / np.maximum(np.abs(step).max(1) / longest, 1)[:, None]
        found = likelihood(trial)
        better = found.value >= now.value[active] - enough
        damping[active] = np.maximum(
            damping[active] * np.where(better, EASE, TIGHTEN), FLAT * buyers / 10
        )
        for old, new in zip((points, *now), (trial, *found), strict=True):
            old[active[better]] = new[better]
    order = np.argsort(-now.value)
    return Tops(points[order], Local(*(each[order] for each in now)), converged[order])
