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


def with_numpy(shares: Table, target: float, runs: int, rounds: int, seed: int = 0) -> Work:
    """Vectorized over runs and restarts, in float32."""
    steps, columns = rounds // RESTARTS, np.ascontiguousarray(shares.T)
    descent = steps * 15 // 16

    def loop(unsettled: Callable[..., Any], step: Callable[..., Any], state: Any) -> Any:
        while unsettled(state):
            state = step(state)
        return state

    def work() -> Float[np.ndarray, "runs goods"]:
        random = np.random.Generator(np.random.SFC64(seed))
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
    """Blocks of restarts in parallel. Each inner loop is short, and runs along the vector lanes."""
    import numba

    from benchmarks.numba_math import LANES, draw_buyers, exp, kernel, log, states

    power, bend, log_degree, least, wanted = np.float32([POWER, BEND, LOG_DEGREE, LEAST, target])
    zero, one, tolerance = np.float32([0, 1, TOLERANCE])
    goods, blocks, steps = shares.shape[1], -(-runs * RESTARTS // LANES), rounds // RESTARTS
    descent = steps * 15 // 16

    @kernel
    def solve(buyers: Any, lean: Any, scratch: Any) -> Any:
        """Each lane's k ** (1 / (1 - rho)), in the first row of `scratch`."""
        scale, log_k, inside, free = scratch[0], scratch[1], scratch[2], scratch[3]
        for lane in range(LANES):
            inside[lane] = zero
        for good in range(goods):
            for lane in range(LANES):
                inside[lane] += buyers[good, lane] * lean[good, lane]
        for lane in range(LANES):
            log_k[lane] = (log_degree + power * log(inside[lane])) / (one - power * bend)
        unsettled = True
        while unsettled:
            for lane in range(LANES):
                scale[lane], inside[lane], free[lane] = exp(bend * log_k[lane]), zero, zero
            for good in range(goods):
                for lane in range(LANES):
                    wished = scale[lane] * lean[good, lane]
                    term = buyers[good, lane] * min(wished, one)
                    inside[lane] += term
                    free[lane] += term if wished < one else zero
            unsettled = False
            for lane in range(LANES):
                height = log_k[lane] - log_degree - power * log(inside[lane])
                moved = height * inside[lane] / (inside[lane] - power * bend * free[lane])
                log_k[lane] -= moved
                unsettled |= abs(moved) > tolerance
        for lane in range(LANES):
            scale[lane] = exp((one + bend) * log_k[lane])
        return scale

    @kernel
    def search(shares: Table, state: Any) -> Any:
        prices, scratch = np.ones((goods, LANES), np.float32), np.empty((4, LANES), np.float32)
        total, surplus = np.zeros_like(prices), np.zeros_like(prices)
        buyers, ratio, lean = np.empty_like(prices), np.empty_like(prices), np.empty_like(prices)
        for step in range(steps):
            draw_buyers(shares, state, buyers)
            for good in range(goods):
                for lane in range(LANES):
                    ratio[good, lane] = buyers[good, lane] / prices[good, lane]
                    lean[good, lane] = bend * log(ratio[good, lane])
                for lane in range(LANES):
                    lean[good, lane] = exp(lean[good, lane])
            scale, rate = solve(buyers, lean, scratch), np.float32(GAIN / np.sqrt(step + 1))
            for good in range(goods):
                for lane in range(LANES):
                    miss = min(scale[lane] * lean[good, lane] * ratio[good, lane], one) - wanted
                    if step < descent:
                        total[good, lane] += prices[good, lane]
                        prices[good, lane] = max(prices[good, lane] + rate * miss, least)
                    else:
                        surplus[good, lane] += miss
            if step + 1 == descent:
                prices = total / np.float32(descent)
        return prices, surplus

    @kernel(parallel=True)
    def search_all(shares: Table, seeds: Any) -> Any:
        average = np.empty((blocks, goods, LANES), np.float32)
        surplus = np.empty_like(average)
        for block in numba.prange(blocks):
            average[block], surplus[block] = search(shares, seeds[block].copy())
        return average, surplus

    def work() -> Float[np.ndarray, "runs goods"]:
        found = search_all(shares, states(blocks, LANES))
        average, surplus = (np.hstack(part).T[: runs * RESTARTS] for part in found)
        return _winners(average, surplus, runs)

    return work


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
