"""When maximizing profit is maximizing welfare at higher costs."""

import numpy as np
from jaxtyping import Float

from jaxprice.buyers.market import Market
from jaxprice.core.errors import InputError

_ALIKE = 1e-6  # Degrees, or a purchase and its cap, this close differ by a solver's error alone.


def degree_of(market: Market) -> float:
    """The one m < 1 for which every buyer has v(t x) = t**m v(x), found by trying bundles."""
    if market.terms.unit_demand:
        raise InputError("That needs divisible goods, and these buyers have unit demand.")
    bundles = market.terms.bundles
    points = np.random.default_rng(0).uniform(0.1, 1, (4, len(market.goods))) * bundles.upper
    points /= np.maximum(bundles.load(points), 1)[:, None]
    gains = market.divisible_buyers.gains(np.vstack([points, points / 2, points / 16]))
    whole, half, sixteenth = np.split(gains[(market.buyers.weights > 0) & gains.any(1)], 3, axis=1)
    with np.errstate(all="ignore"):
        degrees = np.log2([whole / half, (whole / sixteenth) ** 0.25])
    if not (degrees.size and np.ptp(degrees) < _ALIKE and 0 < degrees.mean() < 1 - _ALIKE):
        raise InputError(
            "That needs every valuation to be homogeneous of one degree below 1, as CES with one "
            "degree or Cobb-Douglas with equal sums of exponents are. These are not."
        )
    return float(degrees.mean())


def require_no_cap_binds(market: Market, allocation: Float[np.ndarray, "types goods"]) -> None:
    """A buyer at a cap pays less than the degree times her value, and the reduction fails."""
    bundles = market.terms.bundles
    use = np.maximum((allocation / bundles.upper).max(1), bundles.load(allocation))
    if (capped := np.flatnonzero((use > 1 - _ALIKE) & (market.buyers.weights > 0))).size:
        raise InputError(
            f"That needs no buyer to reach the cap on what one can take, and buyer type "
            f"{capped[0] + 1} reaches the cap at the solution."
        )
