"""Bounds on the welfare lost and the demand, from a log of prices and purchases."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxprice.core import checks, limits
from jaxprice.core.errors import InputError, note
from jaxprice.core.terms import Terms
from jaxprice.engine.summary import Grid, Summary, amount, counted, numbers
from jaxprice.files.goods import GoodsTable, read_goods
from jaxprice.files.logs import PurchaseLog, read_log
from jaxprice.sellers import confidence
from jaxprice.tables import ReadOptions, match_names

ASSUMPTIONS = (
    "Every arriving buyer has a row, in order of arrival, also one who bought nothing.",
    "Buyers are independent draws from one population. Prices may depend on earlier rows, but not "
    "on the buyer who sees them.",
    "Each buyer took what gave her the most value less price.",
)
_NOBODY_LEFT = (
    "Every buyer in this log bought something, so it probably leaves out those who bought nothing. "
    "Its figures are then per purchase, not per arriving buyer: demand is overstated, and the loss "
    "bound may be too low, since the buyers who were priced out are unseen."
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Audit:
    """With probability 1 - delta, all of these bounds hold for the prices that the log posted."""

    goods: tuple[str, ...]
    delta: float
    rounds: int
    """The rounds that the loss bound covers."""
    logged: int
    """All rounds of the log, which the demand covers."""
    loss_bound: float
    """On the optimum less the mean welfare, per arriving buyer. Overselling lowers it."""
    supply: Float[np.ndarray, " goods"]
    demand: Float[np.ndarray, " goods"]
    demand_upper: Float[np.ndarray, " goods"]
    assumptions: tuple[str, ...] = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = dataclasses.field(repr=False)

    @property
    def within_supply(self) -> bool:
        """Whether every good's expected demand is proved to be within its supply."""
        return bool(np.all(self.demand_upper <= self.supply))

    def summary(self) -> Summary:
        """The bounds, and what they assume."""
        columns = {"demand": self.demand, "at most": self.demand_upper, "supply": self.supply}
        proved = ["proved" if ok else "not proved" for ok in self.demand_upper <= self.supply]
        table = {name: numbers(column) for name, column in columns.items()}
        caveat = "" if self.within_supply else " Selling beyond the supply can lower this bound."
        return Summary(
            f"With probability {1 - self.delta:g}, over {counted(self.rounds, 'buyer')}, the "
            f"welfare lost is at most {amount(self.loss_bound)} per buyer.{caveat}",
            Grid({"good": self.goods, **table, "within supply": proved}),
            *(f"Warning: {warning}" for warning in self.warnings),
            "\n- ".join(["This assumes:", *self.assumptions]),
        )


def audit(
    log: Any, goods: Any, *, delta: float = 0.05, max_value: float | None = None, **options: Any
) -> Audit:
    """Bound the welfare that some system's prices lost, from its log alone.

    The bounds stay valid if you audit the same log again as it grows.

    Args:
        log: A purchase log, as a path or a DataFrame.
        goods: A goods table, as a path or a DataFrame, or `Terms`.
        delta: The chance that any of the bounds is wrong.
        max_value: A ceiling on what a unit is worth. Without one, the loss bound covers only the
            rounds in which every good was on the shelf.
        options: How to read the log, such as `sheet`, `decimal` and `encoding`.
    """
    delta = checks.number("delta", delta, below=1)
    for name in options:
        checks.choice("An option of audit", name, ReadOptions.__dataclass_fields__)
    ceiling = None if max_value is None else checks.number("max_value", max_value)
    read = read_log(log, ReadOptions(**options))
    cost, supply, upper = _terms(goods, read)
    _require_possible(read, upper, ceiling)
    reach, on_shelf = np.minimum(supply, upper), ~np.isnan(read.prices)
    covered = (on_shelf | (supply == 0)).all(1) | (ceiling is not None)
    if not covered.any():
        raise InputError(
            "No round had every good on the shelf. Give --max-value (max_value=), a ceiling on "
            "what a unit is worth, to stand in for the missing prices."
        )

    margin = np.where(on_shelf, read.prices, ceiling or 0)[covered] - cost
    rent, paid = np.maximum(margin, 0) @ reach, (margin * read.bought[covered]).sum(1)
    subsidy = np.where(on_shelf[covered], np.maximum(-margin, 0), 0) * upper
    most = subsidy.max(1) if read.unit_demand else subsidy.sum(1)
    unit = np.abs(margin[0]) @ reach or np.abs(margin[0] + cost) @ upper or 1.0
    # The rent is known before the buyer comes, so only the margin paid needs a confidence term.
    loss = rent.mean() + _upper_mean(-paid, most, unit, delta / 2)
    demand_upper = [
        _upper_mean(bought, limit * offered, limit, delta / (2 * len(cost)))
        for bought, offered, limit in zip(read.bought.T, on_shelf.T, upper, strict=True)
    ]
    warnings = _warnings(read, covered)
    for warning in warnings:
        note(f"Warning: {warning}")
    valued = () if ceiling is None else (f"No unit is worth more than {ceiling:g}.",)
    return Audit(
        goods=read.goods,
        delta=delta,
        rounds=int(covered.sum()),
        logged=len(covered),
        loss_bound=float(loss),
        supply=supply,
        demand=read.bought.mean(0),
        demand_upper=np.array(demand_upper),
        assumptions=ASSUMPTIONS + valued,
        warnings=warnings,
    )


def _upper_mean(
    terms: Float[np.ndarray, " rounds"],
    most: Float[np.ndarray, " rounds"],
    unit: float,
    delta: float,
) -> float:
    """An upper bound on the mean conditional mean. Each term was known to be at most `most`."""
    guess = np.append(0, np.cumsum(terms)[:-1]) / np.arange(len(terms)).clip(1)
    guess = np.minimum(guess, most)
    slack = confidence.allowance(
        ((terms - guess) ** 2).sum(), (most - guess).max(), 8 * unit, delta
    )
    return float(min(terms.mean() + slack / len(terms), most.mean()))


def _terms(goods: Any, log: PurchaseLog) -> tuple[Float[np.ndarray, " goods"], ...]:
    if isinstance(goods, Terms):
        table = GoodsTable(goods.goods, goods.cost, goods.supply, goods.bundles.upper)
    else:
        table = read_goods(goods)
    order = match_names(log.goods, table.goods, wanted_in="the log", found_in="the goods table")
    match_names(table.goods, log.goods, wanted_in="the goods table", found_in="the log")
    upper = np.ones(len(order)) if log.unit_demand else table.upper
    if upper is None:
        raise InputError(
            'A log of quantities needs a column "upper" in the goods table: the most of each good '
            "that one buyer can take. Add it."
        )
    if max(table.cost.max(), upper.max()) > limits.MONEY[1]:
        raise InputError(
            f"The goods table has an amount above {limits.MONEY[1]:g}. Change its unit."
        )
    return table.cost[order], table.supply[order], upper[order]


def _require_possible(
    log: PurchaseLog, upper: Float[np.ndarray, " goods"], ceiling: float | None
) -> None:
    dear = np.inf if ceiling is None else ceiling
    faults = {
        'more than "upper" was bought. Correct the log, or raise "upper"': log.bought
        > upper * (1 + 1e-6),
        "it sold at a price above max_value. Raise max_value": (log.prices > dear)
        & (log.bought > 0),
        "the price is too large to work with. Change the unit of money": np.abs(log.prices)
        > limits.MONEY[1],
    }
    for fault, where in faults.items():
        if where.any() and log.table is not None:
            row, good = np.argwhere(where)[0]
            raise InputError(
                f'{log.table.source}, row {log.table.rows[row]}, "{log.goods[good]}": {fault}.'
            )


def _warnings(log: PurchaseLog, covered: Bool[np.ndarray, " rounds"]) -> tuple[str, ...]:
    warnings = [_NOBODY_LEFT] if log.unit_demand and log.bought.any(1).all() else []
    if not covered.all():
        warnings.append(
            f"The loss bound leaves out {counted(int((~covered).sum()), 'round')} with a good off "
            "the shelf. Give --max-value (max_value=) to cover them."
        )
    return tuple(warnings)
