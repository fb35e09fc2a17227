"""Sellers that do not learn."""

from typing import Any, Self

import numpy as np
from jaxtyping import Float

from jaxprice.core.errors import InputError
from jaxprice.core.policy import Policy, checked
from jaxprice.core.terms import Terms
from jaxprice.core.tracing import numpy_for
from jaxprice.sellers.abstract import AbstractSeller, with_hooks
from jaxprice.sellers.protocol import Observation, Offer, Plan


class AtCost(AbstractSeller):
    """Price every good at its cost: the best policy when nothing is scarce."""

    def init(self, terms: Terms, plan: Plan) -> Terms:
        return terms

    def offer(self, state: Terms) -> Offer:
        return Offer(self.recommend(state))

    def update(self, state: Terms, observation: Observation) -> Terms:
        return state

    def recommend(self, state: Terms) -> Policy:
        return Policy(state.cost)

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        return terms.cost


class FixedPolicy(AbstractSeller):
    """Post one policy, or one list of prices, in every round."""

    policy: Any

    def init(self, terms: Terms, plan: Plan) -> tuple[Terms, Policy]:
        return terms, self._checked(terms)

    def offer(self, state: tuple[Terms, Policy]) -> Offer:
        return Offer(self.recommend(state))

    def update(self, state: tuple[Terms, Policy], observation: Observation) -> tuple[Terms, Policy]:
        return state

    def recommend(self, state: tuple[Terms, Policy]) -> Policy:
        terms, policy = state
        return policy.replace(prices=policy.prices - terms.origin)

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        # Counting from the prices themselves keeps every exact tie through float32.
        prices = self._checked(terms).prices
        xp = numpy_for(prices, terms.cost)
        return xp.where(xp.isfinite(prices), prices, terms.cost)

    def prepare(self, terms: Terms, plan: Plan) -> tuple[Self, Plan]:
        return self.replace(policy=self._checked(terms)), plan

    def _checked(self, terms: Terms) -> Policy:
        policy = checked(self.policy, terms)
        if policy.prices.size > len(terms.cost):
            raise InputError("A fixed policy is one policy. Pick one run's, as in policy[0].")
        if policy.prices.ndim == 1:
            return policy
        return policy.replace(prices=policy.prices.ravel(), eta=policy.eta.reshape(()))


def as_seller(given: Any) -> AbstractSeller:
    """A seller or a fixed policy, as the engine drives it."""
    return FixedPolicy(given) if isinstance(given, Policy) else with_hooks(given)
