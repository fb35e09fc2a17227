"""How regret grows with the horizon."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Float, Int

from jaxprice.buyers.market import Market, require_market
from jaxprice.core import checks, limits
from jaxprice.core.errors import InputError
from jaxprice.core.policy import Policy
from jaxprice.core.terms import Objective
from jaxprice.core.tracing import require_concrete
from jaxprice.evaluation.intervals import Interval, dominates, growth_exponent, interval
from jaxprice.experiments.objective import matched
from jaxprice.experiments.sell import Stockout, sell
from jaxprice.experiments.summary import Grid, Summary, mean_amount
from jaxprice.sellers.protocol import Seller

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Regret:
    """One sale for each horizon."""

    seller: Any
    horizons: Int[np.ndarray, " horizons"]
    regret: Float[np.ndarray, "horizons runs"] = dataclasses.field(repr=False)
    """The bound, or each run's hindsight, less the total welfare or profit."""
    overselling: Float[np.ndarray, "horizons runs"] = dataclasses.field(repr=False)
    """The most units by which sales were ever seen to run ahead of the supply."""
    margin: float = 0.0
    """How far a sample of buyers may have put the optimum off, per buyer, with 95% confidence."""
    _note: str = dataclasses.field(default="", repr=False)
    _shared: bool = dataclasses.field(default=False, repr=False)
    objective: Objective = "welfare"

    @property
    def interval(self) -> Interval:
        """Mean regret by horizon, as `.mean`, `.low` and `.high`, with any sample's error."""
        return interval(self.regret, self.margin * self.horizons)

    @property
    def exponent(self) -> Interval | None:
        """The a of regret ~ T**a, as `.mean`, `.low` and `.high`. None if a mean is 0 or less."""
        return growth_exponent(self.horizons, self.regret, self.margin)

    def summary(self) -> Summary:
        """Regret beside overselling for each horizon, and the fitted exponent."""
        margins = self.margin * self.horizons
        table = {
            "horizon": [f"{horizon:,}" for horizon in self.horizons],
            "regret": list(map(mean_amount, self.regret, margins)),
            "peak overselling": [mean_amount(row) for row in self.overselling],
        }
        fit = "No exponent fits, as some mean regret is not above 0."
        if not any(map(dominates, margins, self.regret)):
            fit += " More runs may give one."
        if self.exponent is not None:
            fit = f"Regret grows as T to the power {self.exponent.show('{:.2f}'.format)}."
        return Summary(Grid(table), fit, self._note)

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Regret and overselling against the horizon, side by side. `path` saves the figure."""
        from jaxprice.plots.curves import regret_by_horizon
        from jaxprice.plots.figure import saved

        curves = {type(self.seller).__name__: (self.horizons, self.regret, self.overselling)}
        margins = dict.fromkeys(curves, self.margin)
        figure = regret_by_horizon(curves, margins, shared=self._shared, objective=self.objective)
        return saved(figure, path)


def regret(
    market: Market,
    seller: Seller | Policy | None = None,
    *,
    horizons: Sequence[int],
    runs: int = 64,
    seed: int = 0,
    stockout: Stockout = "withdraw",
    cohort: int = 1,
    objective: Objective | None = None,
    against: Literal["bound", "hindsight"] = "bound",
    progress: bool | None = None,
) -> Regret:
    """`sell` at each of several horizons, and fit the exponent of regret in the horizon.

    Args:
        against: `"bound"` is the horizon times the optimum, also called the fluid bound.
            `"hindsight"` is the best that each run's own buyers allowed.
    """
    by_run = checks.choice("against", against, ("bound", "hindsight")) == "hindsight"
    require_concrete("regret", "rollout", market, seller, runs, seed)
    require_market(market)
    if by_run and matched(market, seller, objective).objective == "profit":
        raise InputError('Hindsight is a bound on welfare. For profit, use against="bound".')
    listed = horizons if isinstance(horizons, Iterable) else [horizons]
    chosen = sorted({checks.count("horizon", horizon, most=limits.ROUNDS) for horizon in listed})
    if len(chosen) < 2:
        raise InputError("An exponent needs two horizons or more, such as [1_000, 10_000].")
    settings: dict[str, Any] = {"runs": runs, "seed": seed, "stockout": stockout, "cohort": cohort}
    sales = [
        sell(market, seller, horizon=T, objective=objective, progress=progress, **settings)
        for T in chosen
    ]
    longest = sales[-1]  # Its optimum is the most precise, so it serves every horizon.
    best, optimal = longest._best, longest.bound / longest.horizon
    return Regret(
        seller=sales[0].seller,
        horizons=np.array(chosen),
        regret=np.array(
            [(sale.hindsight if by_run else sale.horizon * optimal) - sale.earned for sale in sales]
        ),
        overselling=np.array([sale.overselling.max(0) for sale in sales]),
        margin=0.0 if by_run else best.margin,
        _note="" if by_run else longest._sample_note(),
        _shared=market.resources is not None,
        objective=longest.objective,
    )
