"""Post a fixed policy to fresh buyers, and bound its loss and demand from their purchases alone."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxprice.certificates import confidence, loss_bound
from jaxprice.core.errors import ConvergenceError
from jaxprice.core.policy import Policy
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.sums import Sum
from jaxprice.core.terms import Terms
from jaxprice.sellers.abstract import AbstractSeller
from jaxprice.sellers.protocol import Observation, Offer, Plan

_GUMBEL_REACH = 19.5  # No draw of Gumbel noise lowers a price by this many etas.


class Tally(Record):
    """Sums of what was bought and of the margin paid, each less a guess at it."""

    policy: Policy
    cost: Float[AnyArray, " goods"]
    guess: Float[AnyArray, " goods_and_paid"]
    unit: Float[AnyArray, ""]
    """Of the margin paid, whose square might otherwise overflow."""
    sums: Sum
    squares: Sum


class Holdout(AbstractSeller):
    """A seller who posts one policy, counted from the origin, and only keeps a tally."""

    policy: Policy
    demand: Float[AnyArray, " goods"]
    """A guess, made before the first buyer."""
    counted_from: Any = None

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        return terms.cost if self.counted_from is None else self.counted_from

    def init(self, terms: Terms, plan: Plan) -> Tally:
        policy, demand = self.policy, self.demand
        margin = jnp.where(policy.prices < jnp.inf, policy.prices - terms.cost, 0)
        unit = jnp.abs(margin).max() + policy.eta
        unit = jnp.where(unit > 0, unit, 1)
        guess = jnp.append(demand, (margin / unit * demand).sum())
        return Tally(
            policy, terms.cost, guess, unit, Sum.zeros(guess.shape), Sum.zeros(guess.shape)
        )

    def offer(self, state: Tally) -> Offer:
        return Offer(state.policy)

    def update(self, state: Tally, observation: Observation) -> Tally:
        margin = observation.posted - observation.shift[:, None] - state.cost[None]
        paid = (margin / state.unit * observation.bought).sum(1, keepdims=True)
        off = jnp.hstack([observation.bought, paid]) - state.guess[None]
        off = jnp.where(observation.served[:, None], off, 0)
        return state.replace(
            sums=state.sums.add(off.sum(0)), squares=state.squares.add((off**2).sum(0))
        )

    def recommend(self, state: Tally) -> Policy:
        return state.policy


@dataclasses.dataclass(frozen=True)
class Verdict:
    """With probability 1 - delta, a run's loss and all of its demands are within these bounds."""

    loss_bound: Float[np.ndarray, " runs"]
    demand_upper: Float[np.ndarray, "runs goods"]
    demand: Float[np.ndarray, "runs goods"]
    deviation: Float[np.ndarray, "runs goods"]
    """The standard deviation of one purchase."""


def verdict(tally: Tally, policy: Policy, terms: Terms, rounds: int, delta: float) -> Verdict:
    """The bounds after `rounds` buyers. Half of delta goes to the loss, and half to the goods."""
    guess, off, squares = (
        np.asarray(tally.guess, np.float64),
        tally.sums.total(),
        tally.squares.total(),
    )
    units = np.ones_like(guess)
    units[:, -1] = tally.unit
    guess, off, squares = guess * units, off * units, squares * units**2
    if not np.isfinite([off, squares]).all():
        raise ConvergenceError("The test's sums overflowed. Use a larger unit of goods.")
    mean, upper = guess + off / rounds, terms.bundles.upper
    demand, each = mean[:, :-1].clip(0, upper), delta / (2 * len(upper))
    offered, reach = np.isfinite(policy.prices), np.minimum(terms.supply, upper)
    if terms.unit_demand:
        demand_upper = confidence.binomial_upper(np.rint(demand * rounds), rounds, each)
    else:
        unit = np.maximum(reach, 1e-6 * upper) * np.sqrt(rounds) / 4
        room = upper - guess[:, :-1]
        demand_upper = demand + confidence.allowance(squares[:, :-1], room, unit, each) / rounds

    rent = loss_bound.rent(policy.prices, terms.cost, reach, terms.ceiling)
    margin = np.where(offered, policy.prices - terms.cost, 0)
    if policy.noise == "markup":
        rent = rent + policy.eta * min(1, reach.sum())
    # The margin paid needs a floor, not a ceiling, so a loose max_value costs nothing.
    dip = _GUMBEL_REACH * policy.eta[:, None] * (policy.noise == "gumbel")
    worst: Any = np.where(offered, np.maximum(dip - margin, 0), 0) * upper
    room = guess[:, -1] + (worst.max(1) if terms.unit_demand else worst.sum(1))
    unit = np.maximum(room + policy.eta, 1e-9 * terms.max_value) * np.sqrt(rounds) / 4
    paid = mean[:, -1] - confidence.allowance(squares[:, -1], room, unit, delta / 2) / rounds
    return Verdict(
        loss_bound=rent - paid,
        demand_upper=np.where(offered, np.minimum(demand_upper, upper), 0),
        demand=demand,
        deviation=np.sqrt(np.maximum(squares / rounds - (off / rounds) ** 2, 0))[:, :-1],
    )
