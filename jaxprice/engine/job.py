"""Everything that the runs of one simulation share, checked and ready to compile."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, UInt32

from jaxprice.buyers.market import Market
from jaxprice.core import draws
from jaxprice.core.policy import Noise
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.staging import split
from jaxprice.core.sums import Sum
from jaxprice.core.terms import Terms
from jaxprice.engine.schedules import require_schedule_exists
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.interface import Plan


class Job(Record):
    """A seller, buyers and a plan, with money counted from the seller's origin."""

    seller: BaseSeller
    buyers: Any
    terms: Terms
    plan: Plan
    keys: UInt32[AnyArray, "streams 2"]
    offered: Bool[AnyArray, " goods"] | None
    """The goods that are ever on the shelf. None when all are."""
    stock: Sum | None
    noise: Noise = eqx.field(static=True)
    withdraws: bool = eqx.field(static=True)
    """Whether an infinite price may stand for a good that is `offered`."""
    halts: bool = eqx.field(static=True, default=False)

    @property
    def may_fail(self) -> bool:
        """Whether a purchase can come out as NaN: from a solver, or from an unchecked draw."""
        if self.terms.unit_demand:
            return False
        return (
            self.buyers.sampled
            or not self.buyers.is_exact(self.terms.bundles)
            or hasattr(self.buyers, "response")
        )


def make_job(market: Market, seller: BaseSeller, plan: Plan, seed: Any, *, stage: int = 0) -> Job:
    """Check that the parts fit together. This traces the seller, and compiles nothing."""
    keys = draws.stream_keys(seed, stage)
    origin = seller.origin(market.terms)
    if not market.terms.unit_demand:
        origin = np.zeros_like(origin)  # A divisible buyer's response needs the price itself.
    terms = market.terms.measured_from(origin)
    if getattr(seller, "schedule", None) is not None:
        require_schedule_exists(market)
    plan = seller.fit(terms, plan)
    seller = seller.prepare(terms, plan)
    # Names would only keep two markets of one shape from sharing a compilation.
    terms = terms.replace(goods=())
    form, arrays = split((seller, terms, plan))

    def noises(arrays: list[Any]) -> Any:
        seller, terms, plan = form.fill(arrays)
        state = seller.init(terms, plan)
        return seller.offer(state).policy, seller.recommend(state)

    offer, recommendation = jax.eval_shape(noises, arrays)
    for policy in (offer, recommendation):
        market.require_noise_fits(policy.noise)
    buyers = market.buyers
    if terms.unit_demand:
        buyers = buyers.measured_from(terms.origin, offer.noise != "none")
    offered = (terms.supply if plan.stock is None else plan.stock) > 0
    return Job(
        seller,
        buyers if terms.unit_demand else buyers.slim(),
        terms,
        plan,
        keys,
        None if offered.all() else offered,
        None if plan.stock is None else Sum.of(plan.stock),
        offer.noise,
        seller.withdraws,
    )
