"""Sellers that do not learn."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.core.errors import InputError
from jaxprice.core.policy import Policy, checked
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.interface import Observation, Offer, Plan


class _Unchanging(BaseSeller):
    def offer(self, state: Policy) -> Offer:
        return Offer(state)

    def update(self, state: Policy, observation: Observation) -> Policy:
        return state

    def recommend(self, state: Policy) -> Policy:
        return state


class AtCost(_Unchanging):
    """Price every good at its cost: the best policy when nothing is scarce."""

    def init(self, terms: Terms, plan: Plan) -> Policy:
        return Policy(terms.cost)


class FixedPolicy(_Unchanging):
    """Post one policy, or one list of prices, in every round."""

    policy: Any

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        # Counting from the prices themselves keeps every exact tie through float32.
        prices = self._checked(terms).prices
        return np.asarray(np.where(np.isfinite(prices), prices, terms.cost))

    def prepare(self, terms: Terms, plan: Plan) -> Self:
        policy = self._checked(terms)
        return self.replace(policy=policy.replace(prices=policy.prices - terms.origin))

    def init(self, terms: Terms, plan: Plan) -> Policy:
        return Policy(jnp.asarray(self.policy.prices), self.policy.noise, self.policy.eta)

    def _checked(self, terms: Terms) -> Policy:
        policy = checked(self.policy, terms)
        if policy.prices.size > len(terms.goods):
            raise InputError("A fixed policy is one policy. Pick one run's, as in policy[0].")
        return policy.replace(prices=policy.prices.ravel(), eta=policy.eta.reshape(()))
