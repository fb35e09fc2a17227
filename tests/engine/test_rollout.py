import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from tests.helpers import Textbook, random_market, reference_draws

ROUNDS = 200
TABLES = np.random.default_rng(0).uniform(0, 10, (3, 20, 3)).astype(np.float32)
NUMBERS = {
    "seed": np.arange(3),
    "values": TABLES,
    "cost": np.array([0.5, 1.0, 2.0]),
    "supply": np.array([[0.125, 0.25, 0.125], [0.25, 0.0, 0.0625], [0.5, 0.5, 0.5]]),
    "step": np.array([0.03125, 0.125, 0.5]),
}


def parts(values, cost, supply, step):
    return jp.Market(jp.UnitDemand(values), cost=cost, supply=supply), jp.DualDescent(step=step)


def totals(run):
    return jnp.concatenate([run.sold, jnp.stack([run.welfare, run.profit])], -1)


def sale(numbers):
    given = {name: number for name, number in numbers.items() if name != "seed"}
    key = jax.random.key(numbers["seed"])
    return totals(jp.rollout(*parts(**given), key, rounds=ROUNDS, stock=True))


@pytest.fixture(scope="module")
def alone():
    return jax.jit(sale)


@pytest.mark.parametrize("varied", NUMBERS)
def test_a_batch_over_any_one_number_equals_each_run_alone(varied, alone):
    first = {name: numbers[0] for name, numbers in NUMBERS.items()}
    together = jax.jit(jax.vmap(lambda x: sale(first | {varied: x})))(NUMBERS[varied])
    each = [alone(first | {varied: number}) for number in NUMBERS[varied]]
    np.testing.assert_allclose(together, each, rtol=1e-4)
    assert len(np.unique(together[:, -2])) == 3


def test_with_a_stock_it_is_run_0_of_sell(alone):
    numbers = {name: each[1] for name, each in NUMBERS.items()}
    found, seed = alone(numbers), int(numbers.pop("seed"))
    host = jp.sell(*parts(**numbers), horizon=ROUNDS, runs=1, seed=seed, cohort=1)
    np.testing.assert_array_equal(found[:3], host.sold[0])
    profit = host.revenue[0] - numbers["cost"] * host.sold[0].sum()
    np.testing.assert_allclose(found[3:], [host.welfare[0], profit], rtol=1e-4)


@pytest.mark.parametrize("name", ["seats", "farm-stall"])
def test_the_default_seller_under_jit_learns_what_run_0_of_simulate_does(name):
    market, settings = jp.example(name), {"rounds": 301, "cohort": 4}
    held = jax.device_put(market)  # Arithmetic on known JAX arrays is traced under jit.
    run = jax.jit(lambda key: jp.rollout(held, jp.DualDescent(), key, **settings))
    host = jp.simulate(market, runs=1, seed=5, **settings).policy[0]
    np.testing.assert_allclose(run(jax.random.key(5)).policy.prices, host.prices, rtol=1e-4)


def test_the_trace_and_the_totals_follow_a_plain_loop():
    market, prices = random_market(), np.ones(3)
    run = jp.rollout(market, Textbook(step=0.25), jax.random.key(3), rounds=ROUNDS, trace=True)
    welfare = profit = 0
    for at, row in enumerate(reference_draws(3, 0, ROUNDS, 40, 3)[0]):
        utility = market.buyers.values[row] - prices
        bought = np.eye(3)[utility.argmax()] * (utility.max() >= 0)
        np.testing.assert_allclose(run.trace.posted[at], prices, rtol=1e-4)
        np.testing.assert_array_equal(run.trace.bought[at], bought)
        welfare += bought @ (market.buyers.values[row] - 1)
        profit += bought @ (prices - 1)
        prices = np.maximum(prices + 0.25 * (bought - 0.2), 1)
    np.testing.assert_allclose([run.welfare, run.profit], [welfare, profit], rtol=1e-4)


def test_markets_and_sellers_can_be_built_under_vmap_with_no_jit():
    def welfare(values, step, key):
        market = jp.Market(jp.UnitDemand(values), cost=0.1, supply=0.05)
        return jp.rollout(market, jp.DualDescent(step=step), key, rounds=1000).welfare

    steps, keys = NUMBERS["step"], jax.random.split(jax.random.key(0), 3)
    together = jax.vmap(welfare)(TABLES, steps, keys)
    np.testing.assert_allclose(together[1], welfare(TABLES[1], steps[1], keys[1]), rtol=1e-4)


def test_the_gradient_through_a_learning_run_equals_finite_differences():
    market = jp.example("farm-stall")

    def profit(step):
        return jp.rollout(market, jp.DualDescent(step=step), jax.random.key(0), rounds=50).profit

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(profit))
        slope = (both(0.1 + 1e-7)[0] - both(0.1 - 1e-7)[0]) / 2e-7
        np.testing.assert_allclose(both(0.1)[1], slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": 0}, "must be a JAX key"),
        ({"key": np.zeros((2, 2), np.uint32)}, "jax.vmap"),
        ({"stock": 5}, "True or False"),
        ({"rounds": 0}, "rounds must be"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(jp.InputError, match=message):
        jp.rollout(random_market(), jp.DualDescent(), **{"key": jax.random.key(0)} | changes)
