"""One loop in place of the paper's two: descent on the dual of the whole welfare problem."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.core.policy import Noise, Policy
from jaxprice.core.record import Record
from jaxprice.core.terms import Terms
from jaxprice.sellers.abstract import AbstractSeller
from jaxprice.sellers.noise import checked_eta, settle_noise
from jaxprice.sellers.protocol import Observation, Offer, Plan
from jaxprice.sellers.reviews import Reviews
from jaxprice.sellers.subgradient.constant_step import ConstantStep
from jaxprice.sellers.subgradient.optax_step import OptaxStep, Optimizer
from jaxprice.sellers.subgradient.rule import StepRule, Walk, review_gap
from jaxprice.sellers.subgradient.self_tuning import SelfTuning


class DualState(Record):
    """The state of `DualDescent`."""

    terms: Terms
    plan: Plan
    walk: Walk
    reviews: Reviews


class DualDescent(AbstractSeller):
    """Raise the price of what sells faster than its supply, and lower the rest toward cost.

    This is the default seller, and it needs no tuning. With a stock, it aims at the stock left over
    the rounds left.

    Args:
        noise: `"markup"`, `"gumbel"` or `"none"`. By default markup for unit demand, where tied
            buyers need it, and none for divisible goods.
        eta: The size of the noise, in money. By default 1% of the mean margin over cost.
        step: A constant step, in money per unit, for the textbook rule
            `p <- max(cost, p + step * (bought - supply))`. Prices then start at cost.
        optimizer: An optax optimizer to take the steps. Its updates are read as shares of the
            margin, so a learning rate means the same in every currency. Under
            `optax.inject_hyperparams`, other hyperparameters compile nothing new.
    """

    withdraws: ClassVar[bool] = False

    noise: Noise | None = eqx.field(static=True)
    eta: Any
    step: Any
    optimizer: Any = eqx.field(static=True)
    _steps: Optimizer | None = eqx.field(repr=False)

    def __init__(
        self,
        *,
        noise: Noise | None = None,
        eta: float | None = None,
        step: float | None = None,
        optimizer: Any = None,
    ) -> None:
        if step is not None and optimizer is not None:
            raise InputError("step and optimizer each set the steps. Leave one of them out.")
        self.noise, self.eta = noise, checked_eta(noise, eta)
        self.step = None if step is None else checks.number("step", step, below=1e30)
        self.optimizer = optimizer
        self._steps = None if optimizer is None else Optimizer.of(optimizer)

    def init(self, terms: Terms, plan: Plan) -> DualState:
        supply = (
            terms.supply if plan.stock is None else plan.stock / jnp.asarray(plan.rounds, float)
        )
        walk = self._rule(terms, plan).start(terms, _capped(supply, terms))
        return DualState(terms, plan.replace(key=None), walk, Reviews.first_at(1))

    def offer(self, state: DualState) -> Offer:
        margins = self._rule(state.terms, state.plan).policy(state.walk)
        return Offer(margins.above(state.terms.cost))

    def recommend(self, state: DualState) -> Policy:
        return state.walk.average.above(state.terms.cost)

    def observe(self, state: DualState, observation: Observation) -> DualState:
        rule = self._rule(state.terms, state.plan)
        walk = rule.observe(state.walk, observation.bought, observation.served)
        if observation.stock_left is not None:
            pace = observation.stock_left / jnp.maximum(observation.rounds_left, 1).astype(float)
            walk = walk.replace(target=_capped(pace, state.terms))
        return state.replace(walk=walk, reviews=state.reviews.after(observation))

    def until_review(self, state: DualState) -> Int[Array, ""]:
        return state.reviews.wait

    def review(self, state: DualState) -> DualState:
        done, rounds = state.reviews.done, state.plan.rounds
        due = done + review_gap(done)
        due = jnp.where(done < rounds, jnp.minimum(due, rounds), due)
        walk = self._rule(state.terms, state.plan).review(state.walk, rounds)
        return state.replace(walk=walk, reviews=Reviews(done, due))

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        return terms.cost

    def prepare(self, terms: Terms, plan: Plan) -> tuple[Self, Plan]:
        if self._steps is None:
            return self, plan
        return self.replace(optimizer=None, _steps=self._steps.started(len(terms.cost))), plan

    def _rule(self, terms: Terms, plan: Plan) -> StepRule:
        noise = settle_noise(self.noise, self.eta, terms, plan, "markup")
        if self.step is not None:
            return ConstantStep(**noise, rate=self.step)
        if self._steps is not None:
            return OptaxStep(**noise, optimizer=self._steps)
        return SelfTuning(**noise)


def _capped(supply: Float[Array, " goods"], terms: Terms) -> Float[Array, " goods"]:
    """A supply beyond twice what one buyer can take says nothing more."""
    return jnp.minimum(supply, 2 * terms.bundles.upper)
