"""The loss is at most the rent less the margin paid. docs/certificates.md has the proof."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxprice.core.resources import Capacity, Resources
from jaxprice.core.terms import Terms


def margins(
    prices: Float[np.ndarray, "*batch goods"],
    cost: Float[np.ndarray, " goods"],
    reach: Float[np.ndarray, " goods"],
    ceiling: float | None,
) -> Float[np.ndarray, "*batch goods"]:
    """Each price's excess over cost, or 0 for a good that no allocation can hold.

    A good off the shelf has a price that is not finite, and counts as priced at the ceiling.
    Without a ceiling it could be worth anything, and its margin is infinite.
    """
    prices = np.where(np.isfinite(prices), prices, np.inf if ceiling is None else ceiling)
    return np.where(reach > 0, np.maximum(prices - cost, 0), 0)


class Allocations(NamedTuple):
    """The mean bundles that the limits allow: 0 <= x <= reach, and shares @ x <= 1."""

    reach: Float[np.ndarray, " goods"]
    shares: Float[np.ndarray, "shared goods"]
    """Of each shared limit that can bind, the share that a unit takes. No unit matters here."""

    @classmethod
    def within(
        cls,
        supply: Float[np.ndarray, " goods"],
        resources: Resources | None,
        upper: Float[np.ndarray, " goods"],
        unit_demand: bool,
    ) -> Self:
        capacity = Capacity(supply, resources, len(upper))
        reach = np.minimum(capacity.room(capacity.supply), upper)
        if resources is None:
            return cls(reach, np.zeros((0, len(upper))))
        binds = resources.uses @ reach > resources.supply
        shares = resources.uses[binds] / resources.supply[binds, None]
        # Goods that use little have a long reach, but a buyer still takes only one of them.
        return cls(reach, np.vstack([shares, np.ones((int(unit_demand), len(upper)))]))

    @classmethod
    def of(cls, terms: Terms) -> Self:
        return cls.within(terms.supply, terms.resources, terms.bundles.upper, terms.unit_demand)

    def best(
        self, margin: Float[np.ndarray, " goods"]
    ) -> tuple[Float[np.ndarray, " goods"], Float[np.ndarray, " shared"]]:
        """The allocation that earns most, and each shared limit's rent. No proof trusts either."""
        from scipy.optimize import linprog

        earned, rows = margin * self.reach, len(self.shares)
        if rows and 0 < (scale := earned.max()) < np.inf:
            found = linprog(-earned / scale, self.shares * self.reach, np.ones(rows), bounds=(0, 1))
            if found.success:
                rents = np.maximum(-found.ineqlin.marginals, 0) * scale
                return found.x.clip(0, 1) * self.reach, rents
        return self.reach, np.zeros(rows)

    def rent(
        self,
        margin: Float[np.ndarray, "*batch goods"],
        rents: Float[np.ndarray, " shared"] | None = None,
    ) -> Float[np.ndarray, "*batch"]:
        """At least what any allocation earns at these margins.

        That holds for any `rents` of 0 or more, since a margin that they leave uncovered is charged
        on the good's whole reach. By default they are the best ones for a single list of margins.
        """
        rents = self.best(margin)[1] if rents is None else rents
        owed = rents @ self.shares
        # The subtraction may cancel, so what is owed is first rounded down.
        owed = owed * (1 - (len(rents) + 4) * np.finfo(float).eps)
        return rents.sum() + np.maximum(margin - owed, 0) @ self.reach
