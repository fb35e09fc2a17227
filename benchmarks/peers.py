"""POT's and OTT-JAX's semi-discrete solvers beside jaxprice, on buyers and time to 1% excess.

With no regularization, their gradient is the supply less the purchases, so all three see the same
things. Each serves cohorts of 32, and must also bring the mean |gap| under 2%. The peers get values
divided by the ceiling, and the best of three learning rates. Every good is scarce, as they require.
Name `buyers` or `speed` to print only that table.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable

import numpy as np

import jaxprice as jp
from benchmarks.harness import isolated, machine, percent, print_table
from benchmarks.throughput import values

GOODS, COHORT, RUNS = 8, 32, 16
BUDGETS = [10_240 * 2**doublings for doublings in range(7)]
MARKET = jp.Market(jp.UnitDemand(values(GOODS)), cost=10, supply=0.5 / GOODS)
CEILING = float(MARKET.terms.max_value)
GAINS = np.pad(MARKET.buyers.values - MARKET.cost, ((0, 0), (0, 1))) / CEILING
SHARES = np.append(MARKET.supply, 1 - MARKET.supply.sum())
Work = Callable[[], jp.Policy]
Maker = Callable[[float, int, int], Work]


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


SOLVERS: dict[str, tuple[Maker, list[float]]] = {
    "jaxprice": (with_jaxprice, [0.0]),
    "POT": (with_pot, [0.5, 2.0, 8.0]),
    "OTT-JAX": (with_ott, [0.1, 0.4, 1.6]),
}


@functools.cache
def first_success(name: str) -> tuple[int, float, np.ndarray, np.ndarray] | None:
    """The fewest buyers that suffice, the rate at which they do, and each run's gap and excess."""
    make, rates = SOLVERS[name]
    for buyers, rate in itertools.product(BUDGETS, rates):
        found = jp.evaluate(MARKET, make(rate, buyers, RUNS)())
        gap = np.abs(1 - found.welfare / jp.optimum(MARKET).welfare)
        if found.excess.mean() <= 0.01 and gap.mean() <= 0.02:
            return buyers, rate, gap, found.excess
    return None


def buyers_row(name: str) -> list[str]:
    if (found := first_success(name)) is None:
        return [name, "n/a", f"over {BUDGETS[-1]:,}", "n/a", "n/a"]
    buyers, rate, gap, excess = found
    return [name, f"{rate:g}" if rate else "untuned", f"{buyers:,}", percent(gap), percent(excess)]


def seconds(name: str, rate: float, buyers: int, runs: int) -> list[float]:
    """The first call, and a second one. POT compiles nothing, so one call serves for both."""
    work, times = SOLVERS[name][0](rate, buyers, runs), []
    for _ in range(1 if name == "POT" else 2):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return [times[0], times[-1]]


def speed_row(name: str) -> list[str]:
    if (found := first_success(name)) is None:
        return [name, *["n/a"] * 4]
    buyers, rate, *_ = found
    times = [x for runs in (1, 256) for x in isolated(seconds, name, rate, buyers, runs)]
    return [name, *(f"{x:.3f}" for x in times)]


def print_buyers() -> None:
    print_table(["solver", "learning rate", "buyers", "gap", "excess"], map(buyers_row, SOLVERS))


def print_speed() -> None:
    print(machine())
    calls = itertools.product(("1 run", "256 runs"), ("first call", "later call"))
    header = ["solver", *(f"{runs}, {call} (s)" for runs, call in calls)]
    print_table(header, map(speed_row, SOLVERS))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["buyers", "speed"]:
        {"buyers": print_buyers, "speed": print_speed}[part]()
