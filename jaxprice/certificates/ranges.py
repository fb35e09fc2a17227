"""How much of a resource one buyer can use, which is the range of a confidence bound."""

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.core.bundles import Ball, Bundles, Simplex
from jaxprice.core.terms import Terms


def uses_of(terms: Terms) -> Float[np.ndarray, "resources goods"]:
    """The table of uses, which has no rows if nothing is shared."""
    return np.zeros((0, len(terms.cost))) if terms.resources is None else terms.resources.uses


def most_use(
    uses: Float[np.ndarray, "resources goods"], bundles: Bundles
) -> Float[np.ndarray, " resources"]:
    """The most of each resource that any one bundle takes."""
    whole = uses * bundles.upper
    if isinstance(bundles, Simplex):
        return whole.max(1)
    return np.linalg.norm(whole, axis=1) if isinstance(bundles, Ball) else whole.sum(1)


def most_of_limits(terms: Terms) -> Float[np.ndarray, " limits"]:
    """The same for every limit."""
    return terms.capacity.joined(terms.bundles.upper, most_use(uses_of(terms), terms.bundles))


def counted_limits(terms: Terms) -> Bool[np.ndarray, " limits"]:
    """The limits whose use is a count of buyers, and so has an exact binomial bound."""
    return np.arange(len(terms.limits)) < len(terms.cost) * (terms.has_supply and terms.unit_demand)
