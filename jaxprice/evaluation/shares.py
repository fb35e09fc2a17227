"""The exact chance that a unit-demand buyer takes each good, under each kind of noise."""

import functools

import numpy as np
from jaxtyping import Float, Int

from jaxprice.buyers.unit_demand import TIE_TOLERANCE, UnitDemand
from jaxprice.core.policy import Noise

REACH = 36.0  # A good this many etas behind the best one wins less often than float64 can tell.

Entries = tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"], Float[np.ndarray, " n"]]


def shares(
    buyers: UnitDemand,
    noise: Noise,
    utility: Float[np.ndarray, "rows goods"],
    eta: Float[np.ndarray, " rows"],
    magnitude: Float[np.ndarray, " rows"],
) -> Entries:
    """The row, the good and the chance of each purchase that can happen.

    Few goods are near a buyer's best, so all but the first pass works on those alone. `magnitude`
    is the size of the prices, which sets how far rounding can part two tied utilities.
    """
    # NumPy reduces a short last axis slowly.
    best = functools.reduce(np.maximum, utility.T) if utility.shape[1] < 16 else utility.max(axis=1)
    if noise == "none":
        return _noiseless(buyers, utility, best, TIE_TOLERANCE * (magnitude + np.maximum(best, 0)))
    top = np.maximum(best, 0)
    cut = top - REACH * eta
    row, good = _above(utility, np.maximum(cut, 0) if noise == "markup" else cut)
    behind = (top[row] - utility[row, good]) / eta[row]
    if noise == "markup":
        return _markup(row, good, behind, top / eta)
    odds = np.exp(-behind)
    return row, good, odds / (np.bincount(row, odds, len(top)) + np.exp(-top / eta))[row]


def _above(
    utility: Float[np.ndarray, "rows goods"], cut: Float[np.ndarray, " rows"]
) -> tuple[Int[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    return np.divmod(np.flatnonzero(utility >= cut[:, None]), utility.shape[1])


def _noiseless(
    buyers: UnitDemand,
    utility: Float[np.ndarray, "rows goods"],
    best: Float[np.ndarray, " rows"],
    tolerance: Float[np.ndarray, " rows"],
) -> Entries:
    buys = best >= -tolerance if buyers.indifferent == "buys" else best > tolerance
    row, good = _above(utility, np.where(buys, best - tolerance, np.inf))
    if buyers.ties == "random":
        return row, good, 1 / np.bincount(row)[row]
    edges = np.diff(row, prepend=-1) if buyers.ties == "first" else np.diff(row, append=-1)
    return row, good, (edges != 0).astype(float)


def _markup(
    row: Int[np.ndarray, " n"],
    good: Int[np.ndarray, " n"],
    behind: Float[np.ndarray, " n"],
    outside: Float[np.ndarray, " rows"],
) -> Entries:
    """With utilities u_1 >= u_2 >= ... in etas, and F(z) = exp(-sum of max(u_k - z, 0)), the good
    of rank j is bought with chance sum over m >= j of (F(u_m) - F(u_(m+1))) / m.
    """
    order = np.argsort(row * (2 * REACH) + np.minimum(behind, 1.5 * REACH), kind="stable")
    good, behind = good[order], behind[order]
    counts = np.bincount(row, minlength=len(outside))
    last = (np.cumsum(counts) - 1)[row]
    first = last + 1 - counts[row]
    index = np.arange(len(row))
    rank = index - first + 1
    running = np.cumsum(behind)
    ahead = running - (running - behind)[first]
    following = np.where(index == last, outside[row], np.roll(behind, -1))
    terms = (np.exp(ahead - rank * behind) - np.exp(ahead - rank * following)) / rank
    running = np.cumsum(terms)
    return row, good, np.maximum(running[last] - running + terms, 0)
