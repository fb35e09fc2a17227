import numpy as np
import optax
import pytest

import jaxprice as jp
from tests.divisible import KINDS, random_divisible
from tests.helpers import random_market

pytestmark = pytest.mark.long

RANDOM = np.random.default_rng(0)
TABLE = RANDOM.uniform(size=(300, 8))
# All are 300 by 8, so that they share one compilation.
HARD = {
    "close substitutes": (1000 + 50 * RANDOM.normal(size=(300, 1)) + TABLE, 0, 0.05),
    "thin margins on a large cost": (1e6 + TABLE, 1e6, 0.05),
    "values 10,000 times apart": (TABLE * np.logspace(0, 4, 8), 0, 0.1),
    "ties everywhere": (np.ceil(5 * TABLE), 1, np.linspace(0.01, 0.2, 8)),
    "identical buyers and no scarcity": (np.ones((300, 8)), 0, [0.05] * 7 + [0.8]),
    "as much supply as buyers": (3 + TABLE, 1, 0.125),
    "supplies 1,000 times apart": (np.exp(3 * TABLE), 1, np.geomspace(0.003, 3, 8)),
    "negative and blank values": (np.where(TABLE < 0.3, np.nan, 2 * TABLE - 1), 0, 0.03),
}
EDGES = {
    "one good and one type": ([[3.0]], 1, 0.3),
    "a good with no supply": ([[3.0, 9], [2, 1]], 1, [0.3, 0]),
    "a good nobody values above cost": ([[3.0, 1], [2, 0]], 1, 0.3),
    "more supply than buyers": ([[3.0, 9], [2, 1]], 1, 50),
}


def market_of(values, cost, supply, **terms):
    return jp.Market(jp.UnitDemand(values), cost=cost, supply=supply, **terms)


def assert_near_optimal(result, gap, excess):
    assert np.abs(result.gap).mean() <= gap
    assert result.excess.mean() <= excess


@pytest.mark.parametrize("name", HARD)
def test_dual_descent_needs_no_tuning(name):
    result = jp.simulate(market_of(*HARD[name]), rounds=1e6, runs=8, record=1)
    assert_near_optimal(result, 0.005, 0.015)


@pytest.mark.parametrize(("money", "ceiling"), [(1e-4, 1), (1e6, 1), (1, 100), (1, 1e6)])
def test_neither_the_unit_of_money_nor_the_ceiling_matters(money, ceiling):
    market = market_of(TABLE * money, 0.1 * money, 0.05, max_value=money * ceiling)
    assert_near_optimal(jp.simulate(market, rounds=1e6, runs=8, record=1), 0.005, 0.015)


@pytest.mark.parametrize(
    "name", ["close substitutes", "ties everywhere", "as much supply as buyers"]
)
def test_owel_reaches_the_optimum_within_the_supply(name):
    result = jp.simulate(market_of(*HARD[name]), jp.OWel(), rounds=4e6, runs=4, record=1)
    assert result.policy.noise == "gumbel"
    assert_near_optimal(result, 0.02, 0.01)


@pytest.mark.parametrize("seller", [jp.DualDescent(), jp.OWel()], ids=["dual-descent", "owel"])
@pytest.mark.parametrize("name", EDGES)
def test_edge_cases_simply_work(name, seller):
    result = jp.simulate(market_of(*EDGES[name]), seller, rounds=2e6, runs=2, record=1)
    assert_near_optimal(result, 0.02, 0.015)
    np.testing.assert_array_equal(np.isinf(result.policy.prices[0]), result.market.supply == 0)


@pytest.mark.parametrize(("cost", "supply"), [(10, 0.3), (1, 0)])
def test_a_market_with_nothing_to_gain_has_no_gap(cost, supply):
    result = jp.simulate(market_of([[3.0, 9], [2, 1]], cost, supply), rounds=2e6, runs=2)
    assert result.gap is None
    assert not result.welfare.any()
    assert "n/a" in str(result.summary())
    assert result.plot().axes


@pytest.mark.parametrize("rounds", [1, 2, 7, 700])
def test_owel_gives_finite_prices_on_any_budget(rounds):
    result = jp.simulate(random_market(), jp.OWel(restarts=3), rounds=rounds)
    assert np.isfinite(result.policy.prices).all()


def test_the_error_falls_like_one_over_the_root_of_the_rounds():
    market, budgets = market_of(TABLE, 0.1, 0.05), [1e4, 1e5, 1e6]
    misses = [
        np.abs(jp.simulate(market, rounds=rounds, runs=8, cohort=32).demand - 0.05).mean()
        for rounds in budgets
    ]
    # Each miss averages 64 half-normal terms, which leaves the slope a standard error of 0.03.
    assert np.polyfit(np.log(budgets), np.log(misses), 1)[0] == pytest.approx(-0.5, abs=0.12)


@pytest.mark.parametrize("optimizer", [optax.adam(1e-2), optax.sgd(0.05, momentum=0.9)])
def test_an_optax_optimizer_takes_the_steps(optimizer):
    seller = jp.DualDescent(optimizer=optimizer)
    assert_near_optimal(jp.simulate(jp.example("cafe"), seller, rounds=2e5, runs=4), 0.02, 0.03)


def test_prices_stand_still_when_the_optimizer_does():
    result = jp.simulate(random_market(), jp.DualDescent(optimizer=optax.sgd(0.0)), rounds=500)
    assert np.ptp(result.history.prices) == 0


def test_an_optimizer_that_needs_a_loss_is_refused():
    with pytest.raises(jp.InputError, match="only gradients"):
        jp.DualDescent(optimizer=optax.lbfgs())


def test_baselines_recommend_exactly_what_they_were_given():
    market, policy = random_market(), jp.Policy([0.1, np.inf, 7.7], "markup", 0.5)
    fixed = jp.simulate(market, jp.FixedPolicy(policy), rounds=10)
    np.testing.assert_array_equal(fixed.policy.prices[0], policy.prices)
    np.testing.assert_array_equal(jp.simulate(market, jp.AtCost(), rounds=10).policy.prices, 1)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("cohort", [None, 1024])
def test_dual_descent_prices_divisible_goods(kind, cohort):
    for seed in range(3):
        market = random_divisible(kind, seed)[0]
        result = jp.simulate(market, rounds=1e6 if cohort else 1e5, runs=8, cohort=cohort, record=1)
        assert_near_optimal(result, 0.005, 0.01)


@pytest.mark.parametrize(
    ("kind", "shape"), [("quadratic", "box"), ("ces", "box"), ("cobb-douglas", "box")]
)
def test_owel_prices_divisible_goods(kind, shape):
    for seed in range(3):
        market = random_divisible(kind, seed, shape)[0]
        assert_near_optimal(
            jp.simulate(market, jp.OWel(), rounds=1e6, runs=4, record=1), 0.02, 0.005
        )


@pytest.mark.parametrize("shape", ["simplex", "ball"])
def test_both_sellers_work_through_the_solver_under_a_joint_limit(shape):
    market = random_divisible("custom", 0, shape)[0]
    assert_near_optimal(jp.simulate(market, rounds=2e4, record=1), 0.01, 0.01)
    assert_near_optimal(jp.simulate(market, jp.OWel(), rounds=1e5, record=1), 0.04, 0.005)


@pytest.mark.parametrize(("units", "upper"), [(1e-3, 1), (1e4, 1), (1, 1e4)])
@pytest.mark.parametrize(
    ("seller", "rounds", "gap"), [(jp.DualDescent(), 1e5, 0.005), (jp.OWel(), 1e6, 0.02)]
)
def test_neither_the_unit_of_goods_nor_a_loose_cap_matters(units, upper, seller, rounds, gap):
    buyers = jp.Quadratic((1 + TABLE[:5, :3]) / units, units**-2.0)
    supply, bundles = units * np.array([0.1, 0.4, 2 * upper]), jp.Box(2 * units * upper)
    market = jp.Market(buyers, cost=0.3 / units, supply=supply, bundles=bundles)
    result = jp.simulate(market, seller, rounds=rounds, runs=4, record=1)
    assert np.abs(result.gap).mean() <= gap
    assert np.all(result.demand < 1.02 * supply)
