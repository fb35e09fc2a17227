"""What the paper's schedules would cost on a market."""

from jaxprice.buyers.market import Market, require_market
from jaxprice.core import checks
from jaxprice.sellers.owel.schedule import Counts, Schedule, counts


def schedule_cost(market: Market, schedule: Schedule, *, eta: float | None = None) -> Counts:
    """The `rounds` that a schedule needs, and its other counts and steps. Nothing is run.

    `eta` is the Gumbel noise of BunToPrice on a unit-demand market.
    """
    require_market(market)
    market.require_schedule_exists()
    if eta is not None:
        market.require_noise_fits("gumbel")
    return counts(schedule, market.terms, None if eta is None else checks.number("eta", eta))
