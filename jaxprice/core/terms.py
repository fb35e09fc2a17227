"""All that a seller knows about a market."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.core import checks, limits
from jaxprice.core.bundles import Bundles, Simplex
from jaxprice.core.errors import InputError
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.tracing import is_traced


class Terms(Record):
    """Costs, supplies, what one buyer can take, and a ceiling on values.

    Args:
        cost: What a unit costs the seller. One number, one for each good, or a mapping by name.
        supply: Units that may be sold per arriving buyer, in the same forms. A good with no
            supply is never offered.
        max_value: A ceiling on what a unit is worth. It may be far too high.
        goods: The names of the goods.
        bundles: What one buyer of divisible goods can take. Leave it out for unit demand.
        is_ceiling: Whether `max_value` truly bounds what one more unit of any good adds to any
            buyer's value. If not, it only sets a seller's scale, and no proof rests on it.
    """

    cost: Float[AnyArray, " goods"]
    supply: Float[AnyArray, " goods"]
    max_value: Float[AnyArray, ""]
    bundles: Bundles
    origin: Float[AnyArray, " goods"]
    """What has been taken off every cost and price. Zero for a seller of your own."""
    unit_demand: bool = eqx.field(static=True)
    goods: tuple[str, ...] = eqx.field(static=True)
    is_ceiling: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        cost: Any,
        supply: Any,
        max_value: float,
        goods: Sequence[str] | None = None,
        bundles: Bundles | None = None,
        is_ceiling: bool = True,
    ) -> None:
        if bundles is not None and not isinstance(bundles, Bundles):
            raise InputError(f"bundles must be a Box, a Simplex or a Ball; got {bundles!r:.60}.")
        self.goods = _names(goods, cost=cost, supply=supply)
        self.cost = checks.per_good("cost", cost, self.goods)
        self.supply = checks.per_good("supply", supply, self.goods)
        self.max_value = checks.scalar("max_value", max_value)
        self.unit_demand, self.is_ceiling = bundles is None, bool(is_ceiling)
        self.bundles = (Simplex() if bundles is None else bundles).sized(self.goods)
        self.origin = np.zeros(len(self.goods))
        least, most = limits.MONEY
        if not is_traced(self.max_value) and not least <= self.max_value <= most:
            cost = "" if is_traced(self.cost) else f" and the largest cost is {self.cost.max():g}"
            raise InputError(
                f"max_value is {self.max_value:g}{cost}. "
                f"Change the unit of money so that amounts lie between {least:g} and {most:g}."
            )

    @property
    def ceiling(self) -> float | None:
        """The ceiling on a unit's value that a proof may use, if there is one."""
        return float(self.max_value) if self.is_ceiling else None

    @property
    def reach(self) -> Float[Array, " goods"]:
        """The supply, cut down to what one buyer can take."""
        return jnp.minimum(self.supply, self.bundles.upper)

    def measured_from(self, origin: Float[np.ndarray, " goods"]) -> Self:
        """The terms with money counted from `origin`, so that float32 keeps thin margins."""
        return self.replace(cost=self.cost - origin, origin=self.origin + origin)


def _names(goods: Sequence[str] | None, **columns: Any) -> tuple[str, ...]:
    if goods is not None:
        return checks.names(goods, 1 if isinstance(goods, str) else len(goods))
    for given in columns.values():
        if checks.is_named(given):
            return checks.names(list(given.keys()), len(given))
    return checks.names(None, max(checks.array(*column).size for column in columns.items()))
