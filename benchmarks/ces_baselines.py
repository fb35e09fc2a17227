"""BunToPrice on CES buyers as a careful programmer would write it without this library.

Four restarts descend side by side, are validated on the last sixteenth of the rounds, and the
nearest wins. A best response starts from the closed form without caps, and takes Newton steps in
log k until they are negligible. Each function returns the runs' prices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

Table = Float[np.ndarray, "types goods"]
Work = Callable[[], Float[np.ndarray, "runs goods"]]
RESTARTS, RHO, DEGREE, GAIN = 4, 0.4, 0.7, 1.0
POWER, BEND = DEGREE / RHO - 1, RHO / (1 - RHO)
LOG_DEGREE, TOLERANCE, LEAST = float(np.log(DEGREE)), 2e-5, 1e-3


def _respond(xp: Any, loop: Callable[..., Any], shares: Any, prices: Any) -> Any:
    """Best responses under a cap of 1, with goods along the first axis."""
    ratio = shares / prices
    lean = xp.exp(BEND * xp.log(ratio))
    terms = shares * lean

    def newton(state: tuple[Any, Any]) -> tuple[Any, Any]:
        log_k = state[0]
        wished = xp.exp(BEND * log_k)[None] * terms
        inside, free = xp.minimum(wished, shares).sum(0), (wished * (wished < shares)).sum(0)
        step = (log_k - LOG_DEGREE - POWER * xp.log(inside)) / (1 - POWER * BEND * free / inside)
        return log_k - step, xp.abs(step).max()

    start = (LOG_DEGREE + POWER * xp.log(terms.sum(0))) / (1 - POWER * BEND)
    log_k, _ = loop(lambda state: state[1] > TOLERANCE, newton, newton((start, None)))
    return xp.minimum(xp.exp((1 + BEND) * log_k)[None] * ratio * lean, 1)


def _winners(average: Any, sold: Any, runs: int) -> Float[np.ndarray, "runs goods"]:
    nearest = np.linalg.norm(sold, axis=1).reshape(runs, RESTARTS).argmin(1)
    return np.asarray(average).reshape(runs, RESTARTS, -1)[np.arange(runs), nearest]


def with_numpy(shares: Table, target: float, runs: int, rounds: int) -> Work:
    """Vectorized over runs and restarts, in float32."""
    steps, columns = rounds // RESTARTS, np.ascontiguousarray(shares.T)
    descent = steps * 15 // 16

    def loop(unsettled: Callable[..., Any], step: Callable[..., Any], state: Any) -> Any:
        while unsettled(state):
            state = step(state)
        return state

    def work() -> Float[np.ndarray, "runs goods"]:
        random = np.random.Generator(np.random.SFC64(0))
        prices = np.ones((len(columns), runs * RESTARTS), np.float32)
        average, surplus = np.zeros_like(prices), np.zeros_like(prices)
        for step in range(steps):
            buyers = columns.take(random.integers(len(shares), size=runs * RESTARTS), axis=1)
            if step < descent:
                average += prices / descent
                miss = _respond(np, loop, buyers, prices) - target
                prices = np.maximum(prices + GAIN / (step + 1) ** 0.5 * miss, LEAST)
            else:
                surplus += _respond(np, loop, buyers, average) - target
        return _winners(average.T, surplus.T, runs)

    return work


def with_numba(shares: Table, target: float, runs: int, rounds: int) -> Work:
    """A compiled loop for each restart, in parallel, in float32 with fast math."""
    import numba

    power, bend, log_degree, least, one = np.float32([POWER, BEND, LOG_DEGREE, LEAST, 1])

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def search(shares: Table, target: np.float32, lanes: int, steps: int) -> Any:
        (types, goods), descent = shares.shape, steps * 15 // 16
        average, surplus = (
            np.zeros((lanes, goods), np.float32),
            np.zeros((lanes, goods), np.float32),
        )
        for lane in numba.prange(lanes):
            prices, lean = np.ones(goods, np.float32), np.ones(goods, np.float32)
            for step in range(steps):
                if step == descent:
                    prices[:] = average[lane]
                buyer, inside = np.random.randint(types), np.float32(0)  # noqa: NPY002
                for good in range(goods):
                    lean[good] = (shares[buyer, good] / prices[good]) ** bend
                    inside += shares[buyer, good] * lean[good]
                log_k, moved = (log_degree + power * np.log(inside)) / (one - power * bend), one
                while abs(moved) > TOLERANCE:
                    inside, free, scale = np.float32(0), np.float32(0), np.exp(bend * log_k)
                    for good in range(goods):
                        wished = scale * lean[good]
                        inside += shares[buyer, good] * min(wished, one)
                        free += shares[buyer, good] * wished * np.float32(wished < one)
                    height = log_k - log_degree - power * np.log(inside)
                    moved = height / (one - power * bend * free / inside)
                    log_k -= moved
                scale, rate = np.exp((one + bend) * log_k), np.float32(GAIN / np.sqrt(step + 1))
                for good in range(goods):
                    miss = (
                        min(scale * lean[good] * shares[buyer, good] / prices[good], one) - target
                    )
                    if step < descent:
                        average[lane, good] += prices[good] / np.float32(descent)
                        prices[good] = max(prices[good] + rate * miss, least)
                    else:
                        surplus[lane, good] += miss
        return average, surplus

    lanes, steps = runs * RESTARTS, rounds // RESTARTS
    return lambda: _winners(*search(shares, np.float32(target), lanes, steps), runs)


def with_plain_jax(shares: Table, target: float, runs: int, rounds: int) -> Work:
    """`vmap` of a `scan`, with `split` and `randint`."""
    import jax
    import jax.numpy as jnp

    steps, (types, goods) = rounds // RESTARTS, shares.shape
    descent = steps * 15 // 16

    def search(key: jax.Array, table: jax.Array) -> Any:
        def round_(carry: Any, step: jax.Array) -> Any:
            key, prices, average, surplus = carry
            key, buyer_key = jax.random.split(key)
            buyer, learning = table[jax.random.randint(buyer_key, (), 0, types)], step < descent
            posted = jnp.where(learning, prices, average)
            miss = _respond(jnp, jax.lax.while_loop, buyer, posted) - target
            moved = jnp.maximum(prices + GAIN / jnp.sqrt(step + 1) * miss, LEAST)
            return (
                key,
                moved,
                average + learning * prices / descent,
                surplus + ~learning * miss,
            ), None

        first = key, jnp.ones(goods), jnp.zeros(goods), jnp.zeros(goods)
        return jax.lax.scan(round_, first, jnp.arange(steps))[0][2:]

    compiled, keys = (
        jax.jit(jax.vmap(search, (0, None))),
        jax.random.split(jax.random.key(0), runs * RESTARTS),
    )
    return lambda: _winners(*compiled(keys, shares), runs)
