"""The Gumbel-noise price descent as a careful programmer would write it without this library.

Each round draws a buyer and d + 1 Gumbel variables, sells the best good, steps, projects onto
prices above cost, and adds to the average. Each function returns the runs' average margins.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Table = Float[np.ndarray, "types goods"]
Work = Callable[[], Float[np.ndarray, "runs goods"]]
ETA, GAIN = np.float32(1.0), np.float32(5.0)


def with_numpy(gains: Table, supply: float, runs: int, rounds: int, seed: int = 0) -> Work:
    """Vectorized over runs, which lie along the last axis, in float32 and in place."""
    types, goods = gains.shape

    def work() -> Float[np.ndarray, "runs goods"]:
        source = np.random.SFC64(seed)
        random = np.random.Generator(source)
        prices, total, zeros = np.zeros((3, goods, runs), np.float32)
        loss = np.zeros((goods + 1, runs), np.float32)
        for round_ in range(rounds):
            bits = source.random_raw(-(-loss.size // 2)).view(np.uint32)[: loss.size]
            bits >>= 9
            bits |= 0x3F800001  # As a float, this lies strictly between 1 and 2.
            np.subtract(bits.view(np.float32).reshape(loss.shape), 1, out=loss)
            np.log(np.negative(np.log(loss, out=loss), out=loss), out=loss)
            loss *= ETA
            loss[:goods] += prices
            loss[:goods] -= gains.take(random.integers(types, size=runs), axis=0, mode="clip").T
            step = GAIN / np.float32(supply * (round_ + 1) ** 0.5)
            prices += (loss[:goods] == loss.min(0)) * step
            prices -= step * np.float32(supply)
            total += np.maximum(prices, zeros, out=prices)
        return total.T / rounds

    return work


def with_numba(gains: Table, supply: float, runs: int, rounds: int) -> Work:
    """Blocks of runs in parallel. Each inner loop is short, and runs along the vector lanes."""
    import numba

    from benchmarks.numba_math import LANES, draw_buyers, kernel, log, states, uniform, xorshift

    goods, blocks, share = gains.shape[1], -(-runs // LANES), np.float32(supply)

    @kernel
    def descend(gains: Table, buyer_state: np.ndarray, state: np.ndarray) -> np.ndarray:
        prices, total = np.zeros((goods, LANES), np.float32), np.zeros((goods, LANES), np.float32)
        buyers, loss = np.empty_like(prices), np.empty(len(state), np.float32)
        least = np.empty(LANES, np.float32)
        for round_ in range(rounds):
            draw_buyers(gains, buyer_state, buyers)
            for cell in range(len(state)):
                state[cell] = xorshift(state[cell])
                loss[cell] = -log(uniform(state[cell]))
            for cell in range(len(state)):
                loss[cell] = ETA * log(loss[cell])
            for lane in range(LANES):
                least[lane] = loss[goods * LANES + lane]
            for good in range(goods):
                for lane in range(LANES):
                    own = loss[good * LANES + lane] + prices[good, lane] - buyers[good, lane]
                    buyers[good, lane], least[lane] = own, min(least[lane], own)
            step = GAIN / (share * np.sqrt(np.float32(round_ + 1)))
            for good in range(goods):
                for lane in range(LANES):
                    miss = np.float32(buyers[good, lane] == least[lane]) - share
                    price = max(prices[good, lane] + step * miss, np.float32(0))
                    prices[good, lane] = price
                    total[good, lane] += price
        return total

    @kernel(parallel=True)
    def descend_all(gains: Table, seeds: np.ndarray) -> np.ndarray:
        totals = np.empty((blocks, goods, LANES), np.float32)
        for block in numba.prange(blocks):
            totals[block] = descend(gains, seeds[block, :LANES].copy(), seeds[block, LANES:].copy())
        return totals

    seeds = states(blocks, (goods + 2) * LANES)
    return lambda: np.hstack(descend_all(gains, seeds)).T[:runs] / rounds


def with_plain_jax(gains: Table, supply: float, runs: int, rounds: int) -> Work:
    """`vmap` of a `scan`, with `split`, `randint`, `gumbel` and `argmax`."""
    import jax
    import jax.numpy as jnp

    types, goods = gains.shape

    def descend(key: jax.Array, table: jax.Array) -> jax.Array:
        def round_(carry: tuple, step: jax.Array) -> tuple:
            key, prices, total = carry
            key, buyer_key, noise_key = jax.random.split(key, 3)
            utility = jnp.append(table[jax.random.randint(buyer_key, (), 0, types)] - prices, 0)
            choice = jnp.argmax(utility + ETA * jax.random.gumbel(noise_key, (goods + 1,)))
            prices = jnp.maximum(prices + step * (jax.nn.one_hot(choice, goods) - supply), 0)
            return (key, prices, total + prices), None

        steps = GAIN / (supply * jnp.sqrt(jnp.arange(1, rounds + 1)))
        return jax.lax.scan(round_, (key, jnp.zeros(goods), jnp.zeros(goods)), steps)[0][2] / rounds

    compiled = jax.jit(jax.vmap(descend, (0, None)))
    return lambda: np.asarray(compiled(jax.random.split(jax.random.key(0), runs), gains))
