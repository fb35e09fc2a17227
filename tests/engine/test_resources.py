import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.networks import all_limits, random_network


@pytest.mark.parametrize("supply", [None, 0.1])
def test_an_environment_with_resources_agrees_with_a_numpy_loop(supply):
    values, prices = np.array([[9.0, 8, 7, 6, 5]]), np.full(5, 2.0)
    resources = jp.Resources([[3, 1, 0, 0, 0], [0, 2, 2, 1, 0]], [0.25, 0.375])
    market = jp.Market(jp.UnitDemand(values), cost=1, supply=supply, resources=resources)
    env, (uses, left) = jp.Environment(market, horizon=40), all_limits(market)
    state, step, left, welfare = env.reset(), jax.jit(env.step), 40 * left, 0
    for key in jax.random.split(jax.random.key(0), 40):
        on_shelf = (uses <= left[:, None]).all(0)
        bought = np.eye(5)[np.where(on_shelf, values[0] - prices, -1).argmax()] * on_shelf.any()
        left, welfare = left - uses @ bought, welfare + (values[0] - 1) @ bought
        state, seen = step(key, state, prices)
        np.testing.assert_array_equal(seen.on_shelf[0], on_shelf)
        np.testing.assert_array_equal(seen.bought[0], bought)
        np.testing.assert_allclose(seen.stock_left, left, atol=1e-4)
    assert state.welfare == pytest.approx(welfare)
    fixed = jp.sell(market, jp.FixedPolicy(prices), horizon=40)
    np.testing.assert_allclose(fixed.welfare, welfare)


def test_expected_leaves_out_a_good_that_needs_a_missing_resource():
    buyers = random_network().buyers
    market = jp.Market(buyers, cost=1, resources=jp.Resources([[1, 0, 0, 2, 0], [1] * 5], [0, 0.2]))
    gains = np.where([0, 1, 1, 0, 1], np.random.default_rng(0).uniform(0, 10, (40, 5)) - 6, -1)
    demand = (np.eye(5)[gains.argmax(1)] * (gains.max(1) > 0)[:, None]).mean(0)
    found = jax.jit(jp.expected)(market, jp.Policy(np.full(5, 6.0)))
    np.testing.assert_allclose(found.demand, demand, atol=1e-6)


def test_learning_then_committing_beats_prices_at_cost_within_the_stock():
    market, sellers = random_network(), (jp.LearnThenCommit(jp.DualDescent()), jp.AtCost())
    learned, at_cost = (jp.sell(market, s, horizon=20_000, runs=4, record=1) for s in sellers)
    assert learned.share.mean() > max(at_cost.share.mean(), 0.9)
    assert np.all(learned.sold @ market.resources.uses.T <= learned.stock[None])
