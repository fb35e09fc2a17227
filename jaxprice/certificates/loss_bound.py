"""The loss is at most the rent less the margin paid. docs/certificates.md has the proof."""

import numpy as np
from jaxtyping import Float


def rent(
    prices: Float[np.ndarray, "*batch goods"],
    cost: Float[np.ndarray, " goods"],
    reach: Float[np.ndarray, " goods"],
    ceiling: float | None,
) -> Float[np.ndarray, "*batch"]:
    """What the whole supply would earn over its cost at these prices.

    A good off the shelf has a price that is not finite, and counts as priced at the ceiling.
    Without a ceiling it could be worth anything, and the rent is infinite.
    """
    on_shelf = np.isfinite(prices)
    known = np.maximum(np.where(on_shelf, prices, ceiling or 0) - cost, 0) @ reach
    return np.where((on_shelf | (reach == 0)).all(-1) | (ceiling is not None), known, np.inf)
