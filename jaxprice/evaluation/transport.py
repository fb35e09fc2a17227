"""The best allocation to unit-demand buyers, as a transport problem."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxprice.core import limits
from jaxprice.core.errors import ConvergenceError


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
    # A supply above 1 is slack however large it is, and a huge one would drown the small ones.
    supply = np.minimum(supply, 2.0)
    mass, margins = _network_simplex(gains / scale, weights, supply)
    mass, margins = np.where(gains > 0, mass, 0), margins * scale
    welfare = (mass * gains).sum()
    bound = weights @ (gains - margins).max(axis=1, initial=0) + margins @ supply
    if not abs(bound - welfare) <= 1e-7 * bound + 1e-14 * scale:
        raise ConvergenceError(
            f"The optimum is only known to lie between {welfare:.9g} and {bound:.9g}. Values or "
            "supplies span too many orders of magnitude; drop the most extreme ones."
        )
    return mass, margins, max(float(bound - welfare), 0.0)


def _network_simplex(
    gains: Float[np.ndarray, "types goods"],
    weights: Float[np.ndarray, " types"],
    supply: Float[np.ndarray, " goods"],
) -> tuple[Float[np.ndarray, "types goods"], Float[np.ndarray, " goods"]]:
    import ot

    limits.require_memory(
        100 * gains.size, "The exact optimum", "Merge similar buyers into weighted types."
    )
    # An "unsold" row takes what is left of the goods, and a "nothing" column the other buyers.
    # Each holds one spare unit for the other, which pins the price of nothing at 0.
    sources, sinks = np.append(weights, supply.sum() + 1), np.append(supply, weights.sum() + 1)
    with warnings.catch_warnings(action="ignore"):  # Stopping early shows in the duality gap.
        plan, log = ot.emd(sources, sinks, -np.pad(gains, (0, 1)), numItermax=2**31 - 1, log=True)
    return plan[:-1, :-1], np.maximum(log["v"][-1] - log["v"][:-1], 0)
