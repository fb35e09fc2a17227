"""One loop in place of the paper's two: descent on the dual of the whole welfare problem."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxprice.core.policy import Noise, Policy
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.descent import Descent, Walk
from jaxprice.sellers.interface import Observation, Offer, Plan
from jaxprice.sellers.noise import check_noise, settle_noise
from jaxprice.sellers.optimized import Optimized, check_optimizer


class DualDescent(BaseSeller):
    """Raise the price of what sells faster than its supply, and lower the rest toward cost.

    This is the default seller, and it needs no tuning. With a stock, it aims at the stock left over
    the rounds left.

    Args:
        noise: `"markup"`, `"gumbel"` or `"none"`. By default markup for unit demand, where tied
            buyers need it, and none for divisible goods.
        eta: The size of the noise, in money. By default 1% of the mean margin over cost.
        optimizer: An optax optimizer to take the steps. Its updates are read as shares of the
            margin, so a learning rate means the same in every currency.
    """

    noise: Noise | None = eqx.field(static=True)
    eta: Any
    optimizer: Any = eqx.field(static=True)

    def __init__(
        self, *, noise: Noise | None = None, eta: float | None = None, optimizer: Any = None
    ) -> None:
        check_noise(noise, eta)
        if optimizer is not None:
            check_optimizer(optimizer)
        self.noise, self.optimizer = noise, optimizer
        self.eta = None if eta is None else float(eta)

    def prepare(self, terms: Terms, plan: Plan) -> BaseSeller:
        noise = settle_noise(self.noise, self.eta, terms, plan, "markup")
        if self.optimizer is None:
            return _Descending(Descent(**noise), plan.rounds)
        return _Descending(Optimized(**noise, optimizer=self.optimizer), plan.rounds)


class _State(Record):
    walk: Walk
    most: Array  # A supply beyond twice what one buyer can take says nothing more.


class _Descending(BaseSeller):
    withdraws: ClassVar[bool] = False

    rule: Descent
    rounds: Int[AnyArray, ""] | int

    def init(self, terms: Terms, plan: Plan) -> _State:
        most = 2 * terms.bundles.upper
        supply = (
            terms.supply if plan.stock is None else plan.stock / jnp.asarray(plan.rounds, float)
        )
        return _State(self.rule.start(terms, jnp.minimum(supply, most)), most)

    def offer(self, state: _State) -> Offer:
        return Offer(self.rule.policy(state.walk))

    def update(self, state: _State, observation: Observation) -> _State:
        walk = self.rule.observe(state.walk, observation.bought, observation.served)
        if observation.stock_left is not None:
            pace = observation.stock_left / jnp.maximum(observation.rounds_left, 1).astype(float)
            walk = walk.replace(target=jnp.minimum(pace, state.most))
        return state.replace(walk=walk)

    def recommend(self, state: _State) -> Policy:
        return state.walk.average

    def next_review(self, done: Int[Array, ""]) -> Int[Array, ""]:
        return done + self.rule.gap(done)

    def review(self, state: _State, done: Int[Array, ""]) -> _State:
        return state.replace(walk=self.rule.review(state.walk, self.rounds))
