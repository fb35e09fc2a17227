"""The hooks that the engine calls around a seller's four methods, with their defaults."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.core import checks, limits
from jaxprice.core.errors import InputError
from jaxprice.core.policy import Policy
from jaxprice.core.record import Record
from jaxprice.core.terms import Terms
from jaxprice.sellers.interface import Observation, Offer, Plan

NEVER = 2**31 - 1
_METHODS = ("init", "offer", "update", "recommend")


class BaseSeller(Record):
    """A seller as the engine drives it."""

    withdraws: ClassVar[bool] = True
    """Whether she may post an infinite price for a good that has a supply. Checking costs time."""

    def init(self, terms: Terms, plan: Plan) -> Any:
        raise NotImplementedError

    def offer(self, state: Any) -> Offer:
        raise NotImplementedError

    def update(self, state: Any, observation: Observation) -> Any:
        raise NotImplementedError

    def recommend(self, state: Any) -> Policy:
        raise NotImplementedError

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        """The prices from which this seller counts money. Margins over cost suit float32."""
        return terms.cost

    def default_cohort(self, rounds: int) -> int:
        """A cohort that is fast and still leaves a thousand steps or more."""
        return min(32, 1 << max(rounds // 2000, 1).bit_length() - 1)

    def fit(self, terms: Terms, plan: Plan) -> Plan:
        """The part of the plan that this seller will use."""
        return plan

    def prepare(self, terms: Terms, plan: Plan) -> "BaseSeller":
        """The seller to run, with defaults settled. It is called on the host, and may refuse."""
        return self

    def start(self, terms: Terms, plan: Plan, own: Any) -> Any:
        """`init`, for runs that each have something of their own: by default, a supply."""
        return self.init(terms if own is None else terms.replace(supply=own), plan)

    def next_review(self, done: Int[Array, ""]) -> Int[Array, ""]:
        """The count of answered rounds at which `review` is next due. The last round always is."""
        return jnp.asarray(NEVER, jnp.int32)

    def review(self, state: Any, done: Int[Array, ""]) -> Any:
        """Bookkeeping too slow for every step. All runs share `done`, so a branch on it is free."""
        return state


class Foreign(BaseSeller):
    """A seller written outside the package. It sees real prices, and its rounds as an int."""

    seller: Any
    rounds: int = eqx.field(static=True, default=0)

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        return np.zeros_like(terms.cost)

    def prepare(self, terms: Terms, plan: Plan) -> Self:
        return self.replace(rounds=int(plan.rounds))

    def init(self, terms: Terms, plan: Plan) -> Any:
        state = self.seller.init(terms, plan.replace(rounds=self.rounds))
        state = jax.tree.map(jnp.asarray, state)
        # A state often starts as 0 and goes on as a float, and a compiled loop needs one type.
        later = jax.eval_shape(lambda: self._dry_run(state, terms, plan))
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (state, later)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{self._name}.init returns a state of shape {shapes[0]}, but update returns "
                f"{shapes[1]}. Keep them alike; `bought` has a cohort axis to sum over."
            )
        return jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b)), state, later)

    def offer(self, state: Any) -> Offer:
        return self._expect(Offer, "offer", self.seller.offer(state))

    def update(self, state: Any, observation: Observation) -> Any:
        updated = self.seller.update(state, observation)
        return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), state, updated)

    def recommend(self, state: Any) -> Policy:
        return self._expect(Policy, "recommend", self.seller.recommend(state))

    @property
    def _name(self) -> str:
        return type(self.seller).__name__

    def _expect(self, kind: type, method: str, found: Any) -> Any:
        if not isinstance(found, kind) or not isinstance(getattr(found, "policy", found), Policy):
            wanted = "Offer(Policy(prices))" if kind is Offer else "Policy(prices)"
            raise InputError(f"{self._name}.{method} must return {wanted}.")
        return found

    def _dry_run(self, state: Any, terms: Terms, plan: Plan) -> Any:
        goods = len(terms.cost)
        allowed: dict[str, Any] = {
            "offer": [(goods,), (plan.cohort, goods)],
            "recommend": [(goods,)],
        }
        offer = self.offer(state)
        for method, policy in (("offer", offer.policy), ("recommend", self.recommend(state))):
            if policy.prices.shape not in allowed[method]:
                raise InputError(
                    f"{self._name}.{method} gives prices of shape {policy.prices.shape}. "
                    f"Give shape {' or '.join(map(str, allowed[method]))}."
                )
        zeros = jnp.zeros((plan.cohort, goods))
        observation = Observation(
            zeros,
            zeros,
            zeros[:, 0] == 0,
            zeros == 0,
            zeros[:, 0],
            offer.tag,
            plan.stock,
            jnp.int32(0),
        )
        return jax.tree.map(jnp.asarray, self.seller.update(state, observation))


def adopt(seller: Any) -> BaseSeller:
    """Any seller, as one that the engine can drive."""
    if isinstance(seller, BaseSeller):
        return seller
    if isinstance(seller, Policy):
        from jaxprice.sellers.baselines import FixedPolicy

        return FixedPolicy(seller)
    if isinstance(seller, type):
        raise InputError(f"Pass a seller, not its class: write {seller.__name__}().")
    if missing := [name for name in _METHODS if not callable(getattr(seller, name, None))]:
        raise InputError(
            f"A {type(seller).__name__} is not a seller: it has no method {missing[0]}. "
            "Pass one such as DualDescent(), or define init, offer, update and recommend."
        )
    return Foreign(seller)


def make_plan(seller: BaseSeller, rounds: Any, cohort: Any = None, stock: Any = None) -> Plan:
    """A plan from a user's arguments."""
    rounds = checks.count("rounds", rounds, most=limits.ROUNDS)
    cohort = seller.default_cohort(rounds) if cohort is None else cohort
    return Plan(
        np.asarray(rounds, np.int32), checks.count("cohort", cohort, most=limits.COHORT), stock
    )
