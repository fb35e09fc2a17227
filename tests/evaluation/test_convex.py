import cvxpy as cp
import numpy as np
import pytest

import jaxprice as jp
from tests.divisible import BUNDLES, GOODS, KINDS, TYPES, limits, random_divisible, solved


def square_root(supply, upper=1.0):
    return jp.Market(jp.CES([[1.0]], 0.5, 0.5), cost=1, supply=supply, bundles=jp.Box(upper))


@pytest.mark.parametrize("shape", BUNDLES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_agrees_with_cvxpy_where_caps_bind(kind, shape):
    for seed in range(2):
        market, value = random_divisible(kind, seed, shape)
        weights, x = market.buyers.weights, cp.Variable((TYPES, GOODS))
        welfare = sum(weights[i] * (value(x[i], i) - market.cost @ x[i]) for i in range(TYPES))
        wanted = solved(welfare, [*limits(market, x), weights @ x <= market.supply])
        best, bundles = jp.optimum(market), market.terms.bundles
        assert best.welfare == pytest.approx(wanted, abs=1e-6)
        assert best.duality_gap < 1e-6
        np.testing.assert_allclose(best.allocation, x.value, atol=1e-3)
        assert np.maximum((x.value / bundles.upper).max(1), bundles.load(x.value)).max() > 0.999


def test_the_papers_example_has_its_closed_form():
    market, prices = square_root(1 / 16), np.array([0.6, 1, 2, 5])
    found, best = jp.evaluate(market, prices[:, None]), jp.optimum(market)
    np.testing.assert_allclose(found.demand[:, 0], 1 / (4 * prices**2))
    np.testing.assert_allclose(found.welfare, 1 / (2 * prices) - 1 / (4 * prices**2))
    np.testing.assert_allclose([best.welfare, *best.prices], [3 / 16, 2], rtol=1e-8)


@pytest.mark.parametrize(("money", "units"), [(1e-6, 1), (1e9, 1), (1, [1e-4, 1, 1e5])])
def test_the_optimum_does_not_depend_on_the_units(money, units):
    market, units = random_divisible("quadratic", 3)[0], np.broadcast_to(units, 3)
    types = market.buyers.population.types
    buyers = jp.Quadratic(
        money * types["slope"] / units, money * types["curvature"] / units**2, market.buyers.weights
    )
    cost, supply = money * market.cost / units, market.supply * units
    restated = jp.Market(buyers, cost=cost, supply=supply, bundles=jp.Box(0.6 * units))
    assert jp.optimum(restated).welfare == pytest.approx(
        money * jp.optimum(market).welfare, rel=1e-7
    )


def test_tied_buyers_get_a_lottery():
    values = np.random.default_rng(0).uniform(1, 3, (6, 3))
    linear = jp.Concave(lambda bundle, buyer: (bundle * buyer).sum(), values, goods=3)
    terms = {"cost": 0.5, "supply": [0.1, 0.25, 0.3]}
    best = jp.optimum(jp.Market(linear, bundles=jp.Simplex(), **terms))
    assert best.welfare == pytest.approx(
        jp.optimum(jp.Market(jp.UnitDemand(values), **terms)).welfare, rel=1e-6
    )
    assert np.all(best.demand <= np.array(terms["supply"]) + 1e-9)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("supply", [[0, 0.2, 9], [0, 0, 0], [9, 9, 9]])
def test_goods_with_no_supply_or_too_much_simply_work(kind, supply):
    market = random_divisible(kind, 0)[0]
    market = jp.Market(market.buyers, cost=market.cost, supply=supply, bundles=BUNDLES["box"])
    best = jp.optimum(market)
    assert jp.evaluate(market, best.prices).welfare == pytest.approx(best.welfare, abs=1e-7)
    learned = jp.simulate(market, rounds=1e5, record=1)
    assert learned.welfare[0] == pytest.approx(best.welfare, rel=0.01)


def test_profit_in_the_papers_example():
    best = jp.optimum(square_root(1.0), objective="profit")
    np.testing.assert_allclose(
        [best.profit, *best.prices, best.welfare], [1 / 16, 2, 3 / 16], rtol=1e-7
    )


def test_no_nearby_prices_earn_more_than_those_found_and_learned_for_profit():
    market = jp.example("cloud")
    best = jp.optimum(market, objective="profit")
    nearby = jp.evaluate(market, best.prices * np.random.default_rng(0).uniform(0.9, 1.2, (200, 3)))
    assert jp.evaluate(market, best.prices).profit == pytest.approx(best.profit)
    assert nearby.profit[nearby.excess == 0].max() < best.profit
    learned = jp.simulate(market, rounds=1e5, runs=2, objective="profit")
    np.testing.assert_allclose(learned.profit, best.profit, rtol=0.01)
    assert "profit" in str(learned.summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.example("seats"), "divisible"),
        (lambda: jp.example("farm-stall"), "homogeneous"),
        (lambda: jp.Market(jp.CES([[1], [1]], 0.5, [0.4, 0.6]), cost=1, supply=1), "homogeneous"),
        (lambda: square_root(1.0, upper=0.05), "cap"),
    ],
)
def test_a_welfare_seller_is_refused_profit_where_the_reduction_fails(make, message):
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(make(), jp.DualDescent(), rounds=10, objective="profit")
