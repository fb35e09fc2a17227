"""One buyer's visit: her draws, the prices she sees, and what she takes."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, UInt32

from jaxprice.core import draws
from jaxprice.core.policy import Policy, convert, shocks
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
    bought: Float[Array, " goods"]
    on_shelf: Bool[Array, " goods"]
    worth: Float[Array, ""]
    """The value of the purchase, less the origin. It goes to the books and never to the seller."""


def draw_lot(job: Job, run: UInt32[Array, ""], round_: UInt32[Array, ""]) -> Lot:
    """Run the cipher for one round of one run."""
    buyer, noise = (draws.words(key, run, job.first_round + round_) for key in job.keys)
    return Lot(
        job.buyers.population.locate(buyer),
        buyer if getattr(job.buyers, "ties", None) == "random" else None,
        None if job.noise == "none" else noise,
    )


def arrive(job: Job, lot: Lot) -> Arrival:
    """Spread a lot over the goods."""
    source = lot.noise_words or (jnp.uint32(0), jnp.uint32(0))
    noise = shocks(job.noise, source, len(job.terms.cost))
    return Arrival(job.buyers.population.fetch(lot.place), lot.buyer_words, *noise)


def visit(
    job: Job, arrival: Arrival, policy: Policy, available: Float[Array, " goods"] | None
) -> Visit:
    """Post the policy's prices to one buyer, who can take no more than is `available`."""
    terms = job.terms
    on_shelf = policy.prices < jnp.inf
    prices = policy.prices
    for limit in (job.offered, None if available is None else available > 0):
        if limit is not None:
            on_shelf &= limit
            prices = jnp.where(limit, prices, jnp.inf)

    # She chooses before Convert's shift, which changes no choice and would cost a reduction.
    gains, level = arrival.buyer
    noise, outside_noise = policy.eta * arrival.shock, policy.eta * arrival.outside_shock[0]
    bought = job.buyers.choose(gains - prices - noise, -level - outside_noise, arrival.buyer_words)
    worth = jnp.where(bought > 0, gains + level, 0).sum()
    posted = prices + (noise - outside_noise)
    if job.noise == "gumbel":
        posted = convert(posted, on_shelf, terms.origin)
    return Visit(
        jnp.where(on_shelf, posted, terms.max_value - terms.origin), bought, on_shelf, worth
    )
