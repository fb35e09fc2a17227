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


def with_numpy(gains: Table, supply: float, runs: int, rounds: int) -> Work:
    """Vectorized over runs, in float32 and in place."""
    types, goods = gains.shape
    table = np.pad(gains, ((0, 0), (0, 1)))
    rows = np.arange(runs)

    def work() -> Float[np.ndarray, "runs goods"]:
        random = np.random.Generator(np.random.SFC64(0))
        prices, total, noise, utility = np.zeros((4, runs, goods + 1), np.float32)
        for round_ in range(rounds):
            random.random(out=noise, dtype=np.float32)
            np.log(np.maximum(noise, np.float32(1e-30), out=noise), out=noise)
            np.log(np.negative(noise, out=noise), out=noise)
            table.take(random.integers(types, size=runs), axis=0, out=utility, mode="clip")
            utility -= prices
            noise *= ETA
            utility -= noise
            step = GAIN / np.float32(supply * (round_ + 1) ** 0.5)
            prices[rows, utility.argmax(axis=1)] += step
            prices -= step * np.float32(supply)
            np.maximum(prices, 0, out=prices)
            prices[:, goods] = 0
            total += prices
        return total[:, :goods] / rounds

    return work


def with_numba(gains: Table, supply: float, runs: int, rounds: int) -> Work:
    """A compiled loop for each run, in parallel, with fast math."""
    import numba

    @numba.njit(parallel=True, fastmath=True)
    def descend(gains: Table, supply: np.float32, runs: int, rounds: int) -> np.ndarray:
        types, goods = gains.shape
        total = np.zeros((runs, goods), np.float32)
        for run in numba.prange(runs):
            prices = np.zeros(goods, np.float32)
            for round_ in range(rounds):
                buyer, choice, best = np.random.randint(types), -1, np.float32(-1e30)  # noqa: NPY002
                for good in range(goods + 1):
                    uniform = np.float32(np.random.random() * 0.9999998 + 1e-7)  # noqa: NPY002
                    utility = -ETA * np.log(-np.log(uniform))
                    if good < goods:
                        utility += gains[buyer, good] - prices[good]
                    if utility > best:
                        choice, best = good, utility
                step = GAIN / (supply * np.sqrt(np.float32(round_ + 1)))
                for good in range(goods):
                    moved = prices[good] + step * (np.float32(good == choice) - supply)
                    prices[good] = max(moved, np.float32(0))
                    total[run, good] += prices[good]
        return total / rounds

    return lambda: descend(gains, np.float32(supply), runs, rounds)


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
