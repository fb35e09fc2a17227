"""The best allocation to unit-demand buyers, as a transport problem."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxprice.core import limits
from jaxprice.core.errors import ConvergenceError
from jaxprice.evaluation.dual_solver import SLACK

_DIRECT = 20_000  # The network simplex slows down faster than a table grows past this.
_THINNING = 8  # Rough prices come from a sample this many times smaller than the table.
_UNSURE = 32  # One type in this many, those nearest to a tie, starts with a row of its own.
_GAP = 1e-7  # The duality gap to prove, as a share of the optimum.
_MERGED_GAP = 1e-11  # Under this gap, merging types has lost nothing but rounding.
_ROUNDING = 1e-14  # Of the largest gain.
_BYTES, _SIMPLEX_BYTES = 64, 100  # For each cell of the table: our copies, and POT's arcs.


def transport(
    gains: Float[np.ndarray, "types goods"],
    weights: Float[np.ndarray, " types"],
    supply: Float[np.ndarray, " goods"],
) -> tuple[Float[np.ndarray, "types goods"], Float[np.ndarray, " goods"], float]:
    """The mass of each type that gets each good, margins that support it, and the duality gap.

    `gains` are values less costs, with 0 wherever a sale would add nothing.
    """
    scale = gains.max()
    if scale == 0:
        return np.zeros_like(gains), np.zeros_like(supply), 0.0
    supply = np.minimum(supply, SLACK)
    limits.require_memory(
        _BYTES * gains.size, "The exact optimum", "Merge similar buyers into weighted types."
    )
    mass, margins = _solve(gains / scale, weights, supply)
    mass, margins = np.where(gains > 0, mass, 0), margins * scale
    welfare = (mass * gains).sum()
    bound = weights @ (gains - margins).max(axis=1, initial=0) + margins @ supply
    if not abs(bound - welfare) <= _GAP * bound + _ROUNDING * scale:
        raise ConvergenceError(
            f"The optimum is only known to lie between {welfare:.9g} and {bound:.9g}. Values or "
            "supplies span too many orders of magnitude; drop the most extreme ones."
        )
    return mass, margins, max(float(bound - welfare), 0.0)


def _solve(
    gains: Float[np.ndarray, "types goods"],
    weights: Float[np.ndarray, " types"],
    supply: Float[np.ndarray, " goods"],
) -> tuple[Float[np.ndarray, "types goods"], Float[np.ndarray, " goods"]]:
    """In a large table, merge the types whose choice is clear at rough prices, and check after."""
    types, goods = gains.shape
    if types <= _DIRECT:
        return _network_simplex(gains, weights, supply)
    sample = np.random.default_rng(0).choice(types, types // _THINNING, p=weights / weights.sum())
    margins = _solve(gains[sample], np.full(len(sample), 1 / len(sample)), supply)[1]
    unsure, count = np.zeros(types, bool), types // _UNSURE
    while count < types // 2:
        utility = np.pad(np.where(gains > 0, gains - margins, -1), ((0, 0), (0, 1)))
        choice = utility.argmax(1)
        utility.partition(goods - 1, axis=1)
        unsure[np.argpartition(utility[:, -1] - utility[:, -2], count)[:count]] = True
        # Each unsure type keeps a row of its own; the rest get one row for each choice.
        row = np.where(unsure, goods + np.cumsum(unsure), choice)
        merged = np.bincount(row, weights)
        divisor = np.where(merged > 0, merged, 1)[:, None]
        means = np.column_stack([np.bincount(row, weights * column) for column in gains.T])
        plan, margins = _network_simplex(means / divisor, merged, supply)
        bound = weights @ (gains - margins).max(axis=1, initial=0) + margins @ supply
        if bound - (plan * means / divisor).sum() <= _MERGED_GAP * bound:
            return (plan / divisor)[row] * weights[:, None], margins
        count *= 2
    return _network_simplex(gains, weights, supply)


def _network_simplex(
    gains: Float[np.ndarray, "types goods"],
    weights: Float[np.ndarray, " types"],
    supply: Float[np.ndarray, " goods"],
) -> tuple[Float[np.ndarray, "types goods"], Float[np.ndarray, " goods"]]:
    import ot

    limits.require_memory(
        _SIMPLEX_BYTES * gains.size,
        "The exact optimum",
        "Merge similar buyers into weighted types.",
    )
    # An "unsold" row takes what is left of the goods, and a "nothing" column the other buyers.
    # Each holds one spare unit for the other, which pins the price of nothing at 0.
    sources, sinks = np.append(weights, supply.sum() + 1), np.append(supply, weights.sum() + 1)
    with warnings.catch_warnings(action="ignore"):  # Stopping early shows in the duality gap.
        plan, log = ot.emd(sources, sinks, -np.pad(gains, (0, 1)), numItermax=2**31 - 1, log=True)
    return plan[:-1, :-1], np.maximum(log["v"][-1] - log["v"][:-1], 0)
