"""POT's and OTT-JAX's semi-discrete solvers beside jaxprice, on buyers and time to 1% excess.

With no regularization, their gradient is the supply less the purchases, so all three see the same
things. Each serves cohorts of 32, and must also bring the mean |gap| under 2%. The peers get values
divided by the ceiling, and the best of three learning rates. Every good is scarce, as they require.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np

import jaxprice as jp
from benchmarks.harness import machine, print_table
from benchmarks.throughput import values

GOODS, COHORT = 8, 32
BUDGETS = [10_240 * 2**doublings for doublings in range(7)]
MARKET = jp.Market(jp.UnitDemand(values(GOODS)), cost=10, supply=0.5 / GOODS)
CEILING = float(MARKET.terms.max_value)
GAINS = np.pad(MARKET.buyers.values - MARKET.cost, ((0, 0), (0, 1))) / CEILING
SHARES = np.append(MARKET.supply, 1 - MARKET.supply.sum())
Work = Callable[[], jp.Policy]


def from_potentials(potentials: np.ndarray) -> jp.Policy:
    return jp.Policy(MARKET.cost + CEILING * (potentials[:, -1:] - potentials[:, :-1]))


def with_jaxprice(rate: float, buyers: int, runs: int) -> Work:
    return lambda: jp.simulate(MARKET, rounds=buyers, runs=runs, cohort=COHORT, record=1).policy


def with_pot(rate: float, buyers: int, runs: int) -> Work:
    from ot.semidiscrete import solve_semidiscrete

    def run(seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        return solve_semidiscrete(
            np.eye(GOODS + 1),
            lambda size: GAINS[random.integers(len(GAINS), size=size)],
            a_target=SHARES,
            metric=lambda gains, _: -gains,
            max_iter=buyers // COHORT,
            batch_size=COHORT,
            lr0=rate,
            decreasing_reg=False,
        )

    return lambda: from_potentials(np.array([run(seed) for seed in range(runs)]))


def with_ott(rate: float, buyers: int, runs: int) -> Work:
    import jax
    import jax.numpy as jnp
    import optax
    from ott.geometry import costs, semidiscrete_pointcloud
    from ott.problems.linear.semidiscrete_linear_problem import SemidiscreteLinearProblem
    from ott.solvers.linear.semidiscrete import SemidiscreteSolver

    def arrivals(key: jax.Array, shape: tuple[int, ...], dtype: jnp.dtype) -> jax.Array:
        return jnp.asarray(GAINS, dtype)[jax.random.randint(key, shape[:1], 0, len(GAINS))]

    def run(key: jax.Array) -> jax.Array:
        steps = buyers // COHORT
        geometry = semidiscrete_pointcloud.SemidiscretePointCloud(
            arrivals, jnp.eye(GOODS + 1), cost_fn=costs.NegDotProduct(), epsilon=0.0
        )
        solver = SemidiscreteSolver(
            num_iterations=steps,
            batch_size=COHORT,
            optimizer=optax.sgd(lambda step: rate / jnp.sqrt(step + 1)),
            error_eval_every=steps,
            error_num_repeats=1,
            potential_ema=4 / steps,
        )
        average = solver(key, SemidiscreteLinearProblem(geometry, jnp.asarray(SHARES))).g
        return average / (1 - (1 - 4 / steps) ** steps)  # Its moving average starts from 0.

    compiled, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), runs)
    return lambda: from_potentials(np.asarray(compiled(keys), np.float64))


def good_enough(policy: jp.Policy) -> bool:
    found = jp.evaluate(MARKET, policy)
    gap = 1 - found.welfare / jp.optimum(MARKET).welfare
    return found.excess.mean() <= 0.01 and np.abs(gap).mean() <= 0.02


def seconds(work: Work, compiles: bool) -> str:
    times = []
    for _ in range(1 + compiles):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return f"{times[-1]:.2g}" + (f" (first call {times[0]:.2g})" if compiles else "")


def rows() -> Iterator[list[str]]:
    for name, make, rates in (
        ("jaxprice", with_jaxprice, [0.0]),
        ("POT", with_pot, [0.5, 2.0, 8.0]),
        ("OTT-JAX", with_ott, [0.1, 0.4, 1.6]),
    ):
        tries = ((buyers, rate) for buyers in BUDGETS for rate in rates)
        found = next((pair for pair in tries if good_enough(make(pair[1], pair[0], 16)())), None)
        if found is None:
            yield [name, f"over {BUDGETS[-1]:,}", "n/a", "n/a"]
            continue
        buyers, rate = found
        times = [seconds(make(rate, buyers, runs), make is not with_pot) for runs in (1, 256)]
        yield [name, f"{buyers:,}", *times]


if __name__ == "__main__":
    print(machine())
    print_table(["solver", "buyers", "seconds, 1 run", "seconds, 256 runs"], rows())
