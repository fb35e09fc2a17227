"""One buyer's visit: her draws, the prices she sees, and what she takes."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, UInt32

from jaxprice.buyers.oracle import purchase
from jaxprice.buyers.unit_demand import padded
from jaxprice.core import draws
from jaxprice.core.policy import Policy, convert_shift, shocks
from jaxprice.core.record import Record
from jaxprice.engine.job import Job


class Lot(Record):
    """The few words from which the rest of a round's draws follow."""

    place: Any
    buyer_words: draws.Words | None
    noise_words: draws.Words | None


class Arrival(Record):
    """All that is random in a round."""

    buyer: Any
    buyer_words: draws.Words | None
    shock: Float[Array, " #goods"]
    outside_shock: Float[Array, "1"]


class Visit(Record):
    """What happened in a round."""

    posted: Float[Array, " goods"]
    shift: Float[Array, ""]
    bought: Float[Array, " goods"]
    on_shelf: Bool[Array, " goods"]
    served: Bool[Array, ""]
    worth: Float[Array, ""]
    """The value of the purchase, less the origin. It goes to the books and never to the seller."""


def draw_lot(job: Job, run: UInt32[Array, ""], round_: UInt32[Array, ""]) -> Lot:
    """Run the cipher for one round of one run."""
    buyer, noise = (draws.words(key, run, round_) for key in job.keys)
    return Lot(
        job.buyers.population.locate(buyer),
        buyer if getattr(job.buyers, "ties", None) == "random" else None,
        None if job.noise == "none" else noise,
    )


def arrive(job: Job, lot: Lot) -> Arrival:
    """Spread a lot over the goods."""
    source = lot.noise_words or (jnp.uint32(0), jnp.uint32(0))
    noise = shocks(job.noise, source, padded(len(job.terms.cost)))
    return Arrival(job.buyers.population.fetch(lot.place), lot.buyer_words, *noise)


def visit(
    job: Job,
    arrival: Arrival,
    policy: Policy,
    served: Bool[Array, ""],
    available: Float[Array, " goods"] | None,
) -> Visit:
    """Post the policy's prices to one buyer, who can take no more than is `available`."""
    terms = job.terms
    on_shelf = policy.prices != jnp.inf if job.withdraws else jnp.ones(len(terms.cost), bool)
    prices = policy.prices
    for limit in (job.offered, None if available is None else available > 0):
        if limit is not None:
            on_shelf &= limit
            prices = jnp.where(limit, prices, jnp.inf)

    if terms.unit_demand:
        posted, bought, worth = _take_one(job, arrival, policy.replace(prices=prices))
    else:
        upper = terms.bundles.upper
        upper = upper if available is None else jnp.minimum(upper, available)
        posted, bundles = prices, terms.bundles.replace(upper=upper)
        bought, worth = purchase(job.buyers, bundles, prices, arrival.buyer, on_shelf)
    shift = (
        convert_shift(posted, on_shelf, terms.origin) if job.noise == "gumbel" else jnp.zeros(())
    )
    posted = jnp.where(on_shelf, posted + shift, terms.max_value - terms.origin)
    return Visit(
        posted, shift, jnp.where(served, bought, 0), on_shelf, served, jnp.where(served, worth, 0)
    )


def _take_one(
    job: Job, arrival: Arrival, policy: Policy
) -> tuple[Float[Array, " goods"], Float[Array, " goods"], Float[Array, ""]]:
    gains, level = job.buyers.gains_of(arrival.buyer, job.terms.origin)
    noise, outside_noise = policy.eta * arrival.shock, policy.eta * arrival.outside_shock[0]
    # She chooses before Convert's shift, which changes no choice and would cost a reduction.
    goods = len(policy.prices)
    utility = gains - jnp.pad(policy.prices, (0, len(gains) - goods)) - noise
    bought = job.buyers.choose(utility, -level - outside_noise, arrival.buyer_words)[:goods]
    posted = policy.prices + (noise[:goods] - outside_noise)
    return posted, bought, jnp.where(bought > 0, gains[:goods] + level, 0).sum()
