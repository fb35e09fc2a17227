"""Agrawal and Devanur, "Bandits with Concave Rewards and Convex Knapsacks" (2014)."""

from typing import Any

import equinox as eqx

from jaxprice.core import checks
from jaxprice.sellers.menu.confidence import optimistic
from jaxprice.sellers.menu.menu_seller import ByVector, MenuSeller, MenuState
from jaxprice.sellers.menu.simplex import best_chances


class KnapsackUCB(MenuSeller):
    """Each round, post the best lottery for upper bounds on profit and lower bounds on use.

    Args:
        radius: The constant C of the confidence radius sqrt(C m / n) + C / n. By default the
            logarithm that the theory asks for. A smaller one, such as 1, usually earns more.
        pace: Whether to plan for the stock left over the rounds left, or for the opening supply.
    """

    radius: Any
    pace: bool = eqx.field(static=True)

    def __init__(self, *, radius: float | None = None, pace: bool = False) -> None:
        self.radius = None if radius is None else checks.number("radius", radius)
        self.pace = checks.flag("pace", pace)

    def chances(self, state: MenuState) -> ByVector:
        supply = state.pace if self.pace else state.supply
        return best_chances(*optimistic(state, self.radius), supply / state.largest()[1])
