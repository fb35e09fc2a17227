"""The two layers of OWel: ascent over target bundles, with a search for each gradient."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.core.policy import Policy
from jaxprice.core.record import AnyArray, Record, when
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.interface import Observation, Offer, Plan
from jaxprice.sellers.search import Restarts, Search, Window

_TINY = 1e-30


class Timetable(Record):
    """`searches` equal searches for the ascent, then a last one with all the rounds left."""

    searches: Int[AnyArray, ""]
    descent: Int[AnyArray, ""]
    length: Int[AnyArray, ""]
    last_descent: Int[AnyArray, ""]
    rounds: Int[AnyArray, ""]

    @classmethod
    def of(cls, *times: Any) -> Self:
        return cls(*(np.asarray(time, np.int32) for time in times))

    def window(self, round_: Int[Array, ""]) -> tuple[Int[Array, ""], Window]:
        """The search that a round belongs to."""
        index = jnp.minimum(round_ // self.length, self.searches)
        begin, last = index * self.length, index == self.searches
        check = begin + jnp.where(last, self.last_descent, self.descent)
        return index, Window(begin, check, jnp.where(last, self.rounds, begin + self.length))


class Climb(Record):
    """The state of OWel."""

    terms: Terms
    restarts: Restarts
    target: Float[Array, " goods"]
    average: Float[Array, " goods"]
    move: Float[Array, " goods"]  # The last change of the target.
    stride: Float[Array, " goods"]
    scale: Float[Array, ""]  # The recent size of the gradient.


class Ascent(Record):
    """The outer steps on a budget of rounds. They are relative, so no unit of goods enters."""

    margin: Float[AnyArray, " #goods"]

    def first(self, terms: Terms) -> Float[Array, " goods"]:
        """The start: as much of everything as S_xi allows."""
        return self._projected(terms, terms.reach, terms.reach)

    def step(self, state: Climb, gradient: Float[Array, " goods"]) -> Climb:
        """Move the target. A good's stride grows while it keeps its way, and shrinks on a turn."""
        target = state.target
        typical = (jnp.abs(gradient) * target).sum() / jnp.maximum(target.sum(), _TINY)
        scale = jnp.maximum(typical, 0.8 * state.scale)
        # Projecting in the metric of the step keeps the optimum a fixed point under a joint limit.
        metric = target * state.stride / (jnp.abs(gradient) + scale + _TINY)
        moved = self._projected(state.terms, target + metric * gradient, metric * (scale + _TINY))
        turn = jnp.sign(moved - target) * jnp.sign(state.move)
        stride = jnp.minimum(state.stride * jnp.where(turn < 0, 0.6, 1 + 0.2 * turn), 0.95)
        return state.replace(target=moved, move=moved - target, stride=stride, scale=scale)

    def weight(self, count: Float[Array, ""]) -> Float[Array, ""]:
        """The newest target's share of the average. Weights grow as count**7."""
        return 1 - (1 - 1 / count) ** 8

    def _projected(
        self, terms: Terms, point: Float[Array, " goods"], metric: Float[Array, " goods"]
    ) -> Float[Array, " goods"]:
        # A divisible good's supply and cap may both be far above what anyone wants.
        least = None if terms.unit_demand else 1e-7
        metric = jnp.maximum(metric, _TINY)
        return terms.bundles.project_within(point, terms.supply, self.margin, metric, least)


class Nested(BaseSeller):
    """The two layers, with every setting fixed."""

    withdraws: ClassVar[bool] = False

    search: Search
    ascent: Any
    """An `Ascent`, or None for BunToPrice alone."""
    timetable: Timetable

    def init(self, terms: Terms, plan: Plan) -> Climb:
        target = terms.supply if self.ascent is None else self.ascent.first(terms)
        restarts, zeros = self.search.start(terms, target), jnp.zeros_like(target)
        return Climb(terms, restarts, target, target, zeros, zeros + 0.5, jnp.zeros(()))

    def offer(self, state: Climb) -> Offer:
        return self.search.offer(state.restarts)

    def update(self, state: Climb, observation: Observation) -> Climb:
        return state.replace(restarts=self.search.update(state.restarts, observation))

    def recommend(self, state: Climb) -> Policy:
        return self.search.recommend(state.restarts)

    def next_review(self, done: Int[Array, ""]) -> Int[Array, ""]:
        return self.search.next_review(done, self.timetable.window(done)[1])

    def review(self, state: Climb, done: Int[Array, ""]) -> Climb:
        index, window = self.timetable.window(done - 1)
        state = state.replace(restarts=self.search.review(state.restarts, done, window))
        if self.ascent is None:
            return state
        climbs = (done == window.end) & (index < self.timetable.searches)
        return when(climbs, lambda state: self._climb(state, index + 1), state)

    def _climb(self, state: Climb, searches: Int[Array, ""]) -> Climb:
        count = searches.astype(state.target.dtype)
        prices = self.search.recommend(state.restarts).prices
        gradient = jnp.where(state.target > 0, prices - state.terms.cost, 0)
        average = state.average + self.ascent.weight(count) * (state.target - state.average)
        state = self.ascent.step(state, gradient)
        target = jnp.where(searches == self.timetable.searches, average, state.target)
        restarts = self.search.resumed(state.restarts, target)
        return state.replace(restarts=restarts, target=target, average=average)
