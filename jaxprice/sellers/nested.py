"""The two layers of OWel: ascent over target bundles, with a search for each gradient."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxprice.core.policy import Policy
from jaxprice.core.record import AnyArray, Record, when
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.interface import Observation, Offer, Plan
from jaxprice.sellers.search import Restarts, Search, Window


class Timetable(Record):
    """`searches` equal searches for the ascent, then a last one with all the rounds left."""

    searches: Int[AnyArray, ""]
    descent: Int[AnyArray, ""]
    length: Int[AnyArray, ""]
    last_descent: Int[AnyArray, ""]
    rounds: Int[AnyArray, ""]

    def window(self, round_: Int[Array, ""]) -> tuple[Int[Array, ""], Window]:
        """The search that a round belongs to."""
        index = jnp.minimum(round_ // self.length, self.searches)
        begin, last = index * self.length, index == self.searches
        check = begin + jnp.where(last, self.last_descent, self.descent)
        return index, Window(begin, check, jnp.where(last, self.rounds, begin + self.length))


class Ascent(Record):
    """The outer steps on a budget of rounds. They are relative, so no unit of goods enters."""

    margin: Float[AnyArray, " #goods"]

    def first(self, terms: Terms) -> Float[Array, " goods"]:
        """The start: as much of everything as S_xi allows."""
        return terms.bundles.project_within(
            terms.reach, terms.supply, self.margin, _metric(terms.reach)
        )

    def step(
        self, state: "Climb", gradient: Float[Array, " goods"], count: Float[Array, ""]
    ) -> tuple[Float[Array, " goods"], Float[Array, ""]]:
        """The next target, and the running size of the gradient that scales the steps."""
        terms, target = state.terms, state.target
        typical = (jnp.abs(gradient) * target).sum() / jnp.maximum(target.sum(), 1e-30)
        scale = jnp.maximum(typical, 0.9 * state.scale)
        growth = 0.5 * gradient / (jnp.abs(gradient) + scale + 1e-30) / count**0.25
        point = target * (1 + growth)
        return terms.bundles.project_within(
            point, terms.supply, self.margin, _metric(target)
        ), scale

    def weight(self, count: Float[Array, ""]) -> Float[Array, ""]:
        """The newest target's share of the average. Weights grow as count**3."""
        return 1 - (1 - 1 / count) ** 4


class Climb(Record):
    """The state of OWel."""

    terms: Terms
    restarts: Restarts
    target: Float[Array, " goods"]
    average: Float[Array, " goods"]
    scale: Float[Array, ""]


class Nested(BaseSeller):
    """The two layers, with every setting fixed."""

    search: Search
    ascent: Ascent
    timetable: Timetable

    def init(self, terms: Terms, plan: Plan) -> Climb:
        target = self.ascent.first(terms)
        return Climb(terms, self.search.start(terms, target), target, target, jnp.zeros(()))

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
        climbs = (done == window.end) & (index < self.timetable.searches)
        return when(climbs, lambda state: self._climb(state, index + 1), state)

    def _climb(self, state: Climb, searches: Int[Array, ""]) -> Climb:
        count = searches.astype(state.target.dtype)
        prices = self.search.recommend(state.restarts).prices
        gradient = jnp.where(state.target > 0, prices - state.terms.cost, 0)
        average = state.average + self.ascent.weight(count) * (state.target - state.average)
        target, scale = self.ascent.step(state, gradient, count)
        target = jnp.where(searches == self.timetable.searches, average, target)
        restarts = self.search.resumed(state.restarts, target)
        return state.replace(restarts=restarts, target=target, average=average, scale=scale)


def _metric(bundle: Float[Array, " goods"]) -> Float[Array, " goods"]:
    return jnp.maximum(bundle, 1e-30)
