"""The best allocation to unit-demand buyers when goods share nothing: a transport problem."""

import warnings

import numpy as np
from jaxtyping import Float

from jaxprice.core import limits

_BYTES = 100  # POT's arc for each cell of the table.


def transport(
    gains: Float[np.ndarray, "types goods"],
    weights: Float[np.ndarray, " types"],
    supply: Float[np.ndarray, " goods"],
) -> tuple[Float[np.ndarray, "types goods"], Float[np.ndarray, " goods"]]:
    """The mass of each type that gets each good, and margins that support it."""
    import ot

    limits.require_memory(
        _BYTES * gains.size, "The exact optimum", "Merge similar buyers into weighted types."
    )
    # An "unsold" row takes what is left of the goods, and a "nothing" column the other buyers.
    # Each holds one spare unit for the other, which pins the price of nothing at 0.
    sources, sinks = np.append(weights, supply.sum() + 1), np.append(supply, weights.sum() + 1)
    with warnings.catch_warnings(action="ignore"):  # Stopping early shows in the duality gap.
        plan, log = ot.emd(sources, sinks, -np.pad(gains, (0, 1)), numItermax=2**31 - 1, log=True)
    return plan[:-1, :-1], np.maximum(log["v"][-1] - log["v"][:-1], 0)
