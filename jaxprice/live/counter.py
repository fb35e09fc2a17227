"""A seller compiled to serve one real buyer at a time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from jaxprice.core import compiling, draws
from jaxprice.core.errors import ConvergenceError
from jaxprice.core.policy import Noise, Policy, require_noise_fits, shocks
from jaxprice.core.record import Record, when
from jaxprice.core.staging import Form, split
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.interface import Observation, Plan


class Memory(Record):
    """All that the seller has learned."""

    state: PyTree
    done: Array
    due: Array


class Counter:
    """The seller's side of one run with a cohort of 1. It holds no state of its own."""

    def __init__(self, seller: BaseSeller, terms: Terms, plan: Plan, seed: int) -> None:
        self.origin = seller.origin(terms) * terms.unit_demand
        terms = terms.measured_from(self.origin)
        plan = seller.fit(terms, plan)
        self.rounds, key = int(plan.rounds), draws.stream_keys(seed)[draws.Stream.NOISE]
        form, arrays = split((seller.prepare(terms, plan), terms.replace(goods=()), plan, key))
        self._call = functools.partial(_compiled(form), jax.device_put(arrays))
        self.start: Memory = self._call(_start)
        self.noise: Noise = self._call(_offer, self.start, np.uint32(0))[0].noise
        require_noise_fits(self.noise, terms)

    def offer(self, memory: Memory, number: int) -> tuple[Float[np.ndarray, " goods"], PyTree]:
        """The noisy prices of quote `number`, before Convert, and the offer's tag."""
        policy, noise, tag = self._call(_offer, memory, np.uint32(number % 2**32))
        prices = np.asarray(policy.prices, np.float64) + np.asarray(noise) + self.origin
        _require_numbers(prices)
        return prices, tag

    def answer(self, memory: Memory, observation: Observation) -> Memory:
        """Learn from one purchase. After the planned rounds, nothing more is learned."""
        return self._call(_answer, memory, observation) if memory.done < self.rounds else memory

    def recommend(self, memory: Memory) -> Policy:
        policy = jax.tree.map(
            lambda leaf: np.asarray(leaf, np.float64), self._call(_recommend, memory)
        )
        _require_numbers(policy.prices)
        return policy.replace(prices=policy.prices + self.origin)


def _require_numbers(prices: Float[np.ndarray, " goods"]) -> None:
    if not np.all(prices > -np.inf):
        raise ConvergenceError("The seller's prices became NaN. Check its update, and load a save.")


@functools.lru_cache(maxsize=16)
def _compiled(form: Form) -> Callable[..., Any]:
    def call(arrays: list[Any], step: Callable[..., Any], *arguments: Any) -> Any:
        return step(form.fill(arrays), *arguments)

    return compiling.jit(call, static_argnums=1)


def _start(parts: Any) -> Memory:
    seller, terms, plan, _ = parts
    memory = Memory(seller.init(terms, plan), jnp.int32(0), seller.next_review(jnp.int32(0)))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), memory)


def _offer(parts: Any, memory: Memory, number: Array) -> tuple[Policy, Array, PyTree]:
    seller, terms, plan, key = parts
    offer, goods = seller.offer(memory.state), len(terms.cost)
    policy = offer.policy.replace(
        prices=offer.policy.prices.reshape(goods), eta=offer.policy.eta.reshape(())
    )
    settled, advice = memory.done >= plan.rounds, seller.recommend(memory.state)
    if advice.noise == policy.noise:
        policy = jax.tree.map(lambda a, b: jnp.where(settled, a, b), advice, policy)
    own, outside = shocks(policy.noise, draws.words(key, jnp.uint32(0), number), goods)
    return policy, policy.eta * (own - outside), offer.tag


def _answer(parts: Any, memory: Memory, observation: Observation) -> Memory:
    seller, _, plan, _ = parts
    done = memory.done + 1
    state = seller.update(memory.state, observation.replace(rounds_left=plan.rounds - done))

    def review(memory: Memory) -> Memory:
        return Memory(seller.review(memory.state, done), done, seller.next_review(done))

    return when(
        (done >= memory.due) | (done == plan.rounds), review, Memory(state, done, memory.due)
    )


def _recommend(parts: Any, memory: Memory) -> Policy:
    return parts[0].recommend(memory.state)
