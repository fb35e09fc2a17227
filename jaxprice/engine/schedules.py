"""What the paper's schedules would cost on a market."""

from jaxprice.buyers.market import Market, require_market
from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.sellers.schedule import Counts, Schedule, counts


def schedule_cost(market: Market, schedule: Schedule, *, eta: float | None = None) -> Counts:
    """The `rounds` that a schedule needs, and its other counts and steps. Nothing is run.

    `eta` is the Gumbel noise of BunToPrice on a unit-demand market.
    """
    require_market(market)
    require_schedule_exists(market)
    if eta is not None:
        market.require_noise_fits("gumbel")
    return counts(schedule, market.terms, None if eta is None else checks.number("eta", eta))


def require_schedule_exists(market: Market) -> None:
    if not (market.terms.unit_demand or market.buyers.strongly_concave):
        raise InputError(
            f"{type(market.buyers).__name__} valuations are not strongly concave, so the paper has "
            "no schedule for them. Leave it out, and run on a budget of rounds."
        )
