"""Terms and buyers together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxprice.buyers.unit_demand import UnitDemand
from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.core.policy import Noise, require_noise_fits
from jaxprice.core.record import Record
from jaxprice.core.terms import Terms


class Market(Record):
    """Buyers, and the terms on which a seller meets them.

    Args:
        buyers: Who arrives, such as `UnitDemand(values)`.
        cost: What a unit costs the seller. One number, one for each good, or a mapping by name.
        supply: Units that may be sold per arriving buyer, in the same forms.
        goods: The names of the goods. By default, the columns of the buyers' table.
        max_value: The ceiling on values that the seller is told. By default, the largest value.
    """

    buyers: UnitDemand
    terms: Terms

    def __init__(
        self,
        buyers: UnitDemand,
        *,
        cost: Any,
        supply: Any,
        goods: Sequence[str] | None = None,
        max_value: float | None = None,
    ) -> None:
        if not isinstance(buyers, UnitDemand):
            raise InputError(
                f"A market needs buyers, not a {type(buyers).__name__}. "
                "Wrap a table of values as UnitDemand(values)."
            )
        if goods is None:
            named = (list(given.keys()) for given in (cost, supply) if checks.is_named(given))
            goods = buyers.goods or next(named, None)
        largest = buyers.largest_value()
        self.buyers = buyers
        self.terms = Terms(
            cost=cost,
            supply=supply,
            max_value=(largest or 1.0) if max_value is None else max_value,
            goods=checks.names(goods, buyers.size),
        )
        if self.terms.max_value < largest:
            raise InputError(
                f"max_value is {self.terms.max_value:g}, but a buyer would pay {largest:g}. "
                "Raise it, or leave it out."
            )

    def __repr__(self) -> str:
        kind, types = type(self.buyers).__name__, len(self.buyers.weights)
        return f"Market({kind}, goods={len(self.goods)}, types={types})"

    @property
    def goods(self) -> tuple[str, ...]:
        """The names of the goods."""
        return self.terms.goods

    @property
    def cost(self) -> Float[np.ndarray, " goods"]:
        """What a unit of each good costs the seller."""
        return self.terms.cost

    @property
    def supply(self) -> Float[np.ndarray, " goods"]:
        """Units of each good per arriving buyer."""
        return self.terms.supply

    def require_noise_fits(self, noise: Noise) -> None:
        """Refuse a kind of price noise that these buyers cannot be given."""
        require_noise_fits(noise, self.terms)
        self.buyers.require_noise_fits(noise)


def require_market(market: Any) -> None:
    """Refuse anything else where a market is expected."""
    if not isinstance(market, Market):
        raise InputError(
            f"Expected a Market, not a {type(market).__name__}. "
            "Make one with Market(...), read_market(...) or example(...)."
        )
