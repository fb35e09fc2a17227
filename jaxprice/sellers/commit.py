"""The paper's policy for regret: learn first, then post the result."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.core import checks, limits
from jaxprice.core.errors import InputError
from jaxprice.core.policy import Policy
from jaxprice.core.record import AnyArray, Record, select, when
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import NEVER, BaseSeller, adopt
from jaxprice.sellers.interface import Observation, Offer, Plan, Seller


class LearnThenCommit(BaseSeller):
    """Let a seller learn as if there were no stock, then post her recommendation for good.

    Args:
        seller: Any seller.
        rounds: How long she learns. By default 4 T**(2/3) of T rounds, and at most half. A seller
            on the paper's schedule learns for as long as that takes.
    """

    seller: Any
    rounds: int | None = eqx.field(static=True)

    def __init__(self, seller: Seller, rounds: int | None = None) -> None:
        adopt(seller)
        self.seller = seller
        self.rounds = None if rounds is None else checks.count("rounds", rounds, most=limits.ROUNDS)

    @property
    def schedule(self) -> Any:
        return getattr(adopt(self.seller), "schedule", None)

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        return adopt(self.seller).origin(terms)

    def fit(self, terms: Terms, plan: Plan) -> Plan:
        return plan.replace(cohort=self._learning(terms, plan).cohort)

    def prepare(self, terms: Terms, plan: Plan) -> BaseSeller:
        learning = self._learning(terms, plan)
        rest = np.asarray(plan.rounds - learning.rounds)
        return _Committing(adopt(self.seller).prepare(terms, learning), learning, rest)

    def _learning(self, terms: Terms, plan: Plan) -> Plan:
        horizon = int(plan.rounds)
        default = horizon if self.schedule else min(4 * horizon ** (2 / 3), horizon / 2)
        rounds = min(math.ceil((self.rounds or default) / plan.cohort) * plan.cohort, horizon)
        return adopt(self.seller).fit(terms, Plan(np.asarray(rounds, np.int32), plan.cohort))


class _State(Record):
    inner: Any
    policy: Policy
    committed: Bool[Array, ""]


class _Committing(BaseSeller):
    inner: BaseSeller
    learning: Plan
    rest: Int[AnyArray, ""]

    def init(self, terms: Terms, plan: Plan) -> _State:
        inner = self.inner.init(terms, self.learning)
        return _State(inner, self._advice(inner), jnp.bool(False))

    def offer(self, state: _State) -> Offer:
        offer = self.inner.offer(state.inner)
        if offer.policy.noise != state.policy.noise:
            raise InputError("To commit, a seller must offer and recommend one kind of noise.")
        fixed = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), state.policy, offer.policy)
        return offer.replace(policy=select(state.committed, fixed, offer.policy))

    def update(self, state: _State, observation: Observation) -> _State:
        left = jnp.maximum(observation.rounds_left - self.rest, 0)
        seen = observation.replace(stock_left=None, rounds_left=left)
        return state.replace(inner=self.inner.update(state.inner, seen))

    def recommend(self, state: _State) -> Policy:
        return select(state.committed, state.policy, self._advice(state.inner))

    def next_review(self, done: Int[Array, ""]) -> Int[Array, ""]:
        due = jnp.minimum(self.inner.next_review(done), self.learning.rounds)
        return jnp.where(done < self.learning.rounds, due, NEVER)

    def review(self, state: _State, done: Int[Array, ""]) -> _State:
        def learn(state: _State) -> _State:
            return state.replace(inner=self.inner.review(state.inner, done))

        def commit(state: _State) -> _State:
            return state.replace(policy=self._advice(state.inner), committed=jnp.bool(True))

        state = when(done <= self.learning.rounds, learn, state)
        return when(done == self.learning.rounds, commit, state)

    def _advice(self, inner: Any) -> Policy:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self.inner.recommend(inner))
