"""All that a seller knows about a market."""

from collections.abc import Sequence
from typing import Any, Literal, Self, TypeAlias, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxprice.core import checks, limits
from jaxprice.core.bundles import Bundles, Simplex
from jaxprice.core.errors import InputError
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.resources import Capacity, Resources
from jaxprice.core.tracing import is_traced

Objective: TypeAlias = Literal["welfare", "profit"]
OBJECTIVES = get_args(Objective)


class Terms(Record):
    """Costs, supplies, what one buyer can take, and a ceiling on values.

    Args:
        cost: What a unit costs the seller. One number, one for each good, or a mapping by name.
        supply: Units that may be sold per arriving buyer, in the same forms. A good with a
            supply of 0 is never offered. Left out, it is infinite.
        resources: Limits that goods share.
        menu: The only price vectors allowed, a row for each. By default prices are free.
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
    resources: Resources | None
    menu: Float[AnyArray, "vectors goods"] | None
    origin: Float[AnyArray, " goods"]
    """What has been taken off every cost and price. Zero for a seller of your own."""
    unit_demand: bool = eqx.field(static=True)
    has_supply: bool = eqx.field(static=True)
    """Whether each good has a supply of its own."""
    goods: tuple[str, ...] = eqx.field(static=True)
    is_ceiling: bool = eqx.field(static=True)
    rational: bool = eqx.field(static=True)
    """Whether buyers take what gains them most. Those of a `ChoiceModel` need not."""

    def __init__(
        self,
        *,
        cost: Any,
        supply: Any = None,
        max_value: float,
        resources: Resources | None = None,
        menu: Any = None,
        goods: Sequence[str] | None = None,
        bundles: Bundles | None = None,
        is_ceiling: bool = True,
    ) -> None:
        if bundles is not None and not isinstance(bundles, Bundles):
            raise InputError(f"bundles must be a Box, a Simplex or a Ball; got {bundles!r:.60}.")
        if resources is not None and not isinstance(resources, Resources):
            raise InputError(f"resources must be Resources(uses, supply); got {resources!r:.60}.")
        self.goods = _names(goods, resources, cost=cost, supply=supply)
        self.cost = checks.per_good("cost", cost, self.goods)
        self.has_supply, self.supply = supply is not None, np.full(len(self.goods), np.inf)
        if supply is not None:
            self.supply = checks.per_good("supply", supply, self.goods)
        self.resources = _fitted(resources, self.goods, self.has_supply)
        self.menu, self.rational = None if menu is None else _menu(menu, self.goods), True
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
    def capacity(self) -> Capacity:
        """The goods' own supplies and the resources, as one system of limits."""
        return Capacity(self.supply if self.has_supply else None, self.resources, len(self.cost))

    @property
    def limits(self) -> tuple[str, ...]:
        """The names of the limits: the goods, if each has a supply, and then the resources."""
        return self.goods * self.has_supply + (self.resources.names if self.resources else ())

    @property
    def reach(self) -> Float[Array, " goods"]:
        """The most of each good that the limits allow, cut down to what one buyer can take."""
        return jnp.minimum(self.capacity.room(self.capacity.supply), self.bundles.upper)

    def with_supply(self, supply: Float[AnyArray, " limits"]) -> Self:
        """The same terms with another supply of each limit, which the caller has checked."""
        own, shared = self.capacity.parted(supply)
        resources = self.resources and self.resources.replace(supply=shared)
        return self.replace(supply=self.supply if own is None else own, resources=resources)

    def named(self, goods: tuple[str, ...], resources: tuple[str, ...]) -> Self:
        """The same terms under other names. With none, markets of one shape compile once."""
        return self.replace(
            goods=goods, resources=self.resources and self.resources.replace(names=resources)
        )

    def measured_from(self, origin: Float[np.ndarray, " goods"]) -> Self:
        """The terms with money counted from `origin`, so that float32 keeps thin margins."""
        menu = None if self.menu is None else self.menu - origin[None]
        return self.replace(cost=self.cost - origin, menu=menu, origin=self.origin + origin)


def _menu(given: Any, goods: tuple[str, ...]) -> Float[AnyArray, "vectors goods"]:
    if hasattr(given, "columns") and all(isinstance(name, str) for name in given.columns):
        if odd := set(given.columns) ^ set(goods):
            raise InputError(
                f'The menu and the market differ over the good "{min(odd)}". Give the menu a '
                "column for each good."
            )
        given = given[list(goods)]
    menu = checks.array("menu", given)
    menu = menu[:, None] if menu.ndim == 1 and len(goods) == 1 else menu
    if menu.ndim != 2 or not len(menu) or menu.shape[1] != len(goods):
        found = f"{menu.shape[1]} prices in a row" if menu.ndim == 2 else f"shape {menu.shape}"
        raise InputError(
            f"The menu has {found} but there are {len(goods)} goods. Give a row for each allowed "
            "price vector, with a price for each good."
        )
    if not is_traced(menu) and not np.all(
        (menu >= 0) & ((menu <= limits.MONEY[1]) | (menu == np.inf))
    ):
        raise InputError(
            "A price on the menu is negative, NaN or huge. Give numbers of 0 or more, or inf for a "
            "good that is off the shelf."
        )
    return menu


def _fitted(
    resources: Resources | None, goods: tuple[str, ...], has_supply: bool
) -> Resources | None:
    if resources is None:
        return None
    if has_supply and (both := set(resources.names) & set(goods)):
        raise InputError(
            f'"{min(both)}" names both a resource and a good with a supply. Rename one of them.'
        )
    return resources.fitted(goods)


def _names(
    goods: Sequence[str] | None, resources: Resources | None, **columns: Any
) -> tuple[str, ...]:
    if goods is not None:
        return checks.names(goods, 1 if isinstance(goods, str) else len(goods))
    for given in columns.values():
        if checks.is_named(given):
            return checks.names(list(given.keys()), len(given))
    if resources is not None:
        return checks.names(resources.goods, resources.uses.shape[1])
    return checks.names(
        None, max(checks.array(*column).size for column in columns.items() if column[1] is not None)
    )
