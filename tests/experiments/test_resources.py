from fractions import Fraction

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies

import jaxprice as jp
from tests.networks import all_limits, by_linear_program, random_network, random_resources


def purchases(log, market):
    return log["choice"].to_numpy()[:, None] == np.array(market.goods)[None]


@pytest.mark.parametrize("supply", [None, 0.08])
def test_dual_descent_learns_resource_prices_in_any_unit(supply):
    grams, tonnes = (
        jp.simulate(random_network(supply=supply, unit=unit), rounds=200_000, runs=4, record=1)
        for unit in (1e3, 1e-3)
    )
    assert np.abs(grams.gap).mean() < 0.01
    assert grams.excess.mean() < 0.015
    np.testing.assert_allclose(tonnes.policy.prices, grams.policy.prices, rtol=1e-3)
    assert "resource 3" in repr(grams.summary())
    np.testing.assert_allclose(grams.to_pandas().filter(like="use."), grams.to_xarray().use)


def test_dual_descent_learns_resource_prices_for_divisible_goods():
    random = np.random.default_rng(0)
    buyers = jp.Quadratic(random.uniform(1, 4, (30, 4)), 2.0)
    market = jp.Market(buyers, cost=0.3, resources=random_resources(random, 4, unit=1e4))
    result = jp.simulate(market, rounds=100_000, runs=4, record=1)
    assert np.abs(result.gap).mean() < 0.005
    assert result.excess.mean() < 0.005


@hypothesis.given(
    strategies.integers(0, 2**32 - 1),
    strategies.sampled_from([1, 10, 7, 10**6]),
    strategies.booleans(),
)
def test_a_good_is_on_the_shelf_exactly_while_every_resource_covers_it(seed, per, own):
    """Uses are whole numbers of 1/per, so exact integers can keep the books beside the engine."""
    random, horizon = np.random.default_rng(seed), 120
    uses, stock = random.integers(0, 9, (3, 4)), random.integers(0, 150, 3)
    resources = jp.Resources(uses / per, [float(Fraction(int(s), per * horizon)) for s in stock])
    buyers = jp.UnitDemand(random.uniform(0, 10, (8, 4)))
    market = jp.Market(buyers, cost=1, resources=resources, supply=0.25 if own else None)
    sale = jp.sell(market, jp.AtCost(), horizon=horizon, cohort=3, record=1)
    log = sale.log()
    sold = np.vstack([np.zeros(4, int), purchases(log, market).cumsum(0)])
    covered = (uses[None] <= (stock[None] - sold @ uses.T)[:, :, None]).all(1)
    covered &= (sold < 30) | (not own)
    np.testing.assert_array_equal(log.filter(like="price.").notna(), covered[:-1])
    assert np.all(uses @ sold[-1] <= stock)
    assert sale.left.min() >= 0


@hypothesis.given(strategies.integers(0, 2**32 - 1), strategies.sampled_from([1e-6, 1.0, 1e6]))
def test_divisible_buyers_never_get_more_of_a_resource_than_is_left(seed, unit):
    random = np.random.default_rng(seed)
    resources = jp.Resources(random.uniform(0, unit, (2, 3)), random.uniform(0.01, 0.3, 2) * unit)
    market = jp.Market(
        jp.Quadratic(random.uniform(1, 4, (8, 3)), 2.0), cost=0.1, resources=resources
    )
    sale = jp.sell(market, jp.AtCost(), horizon=200, runs=4, record=1)
    share = sale.sold @ resources.uses.T / sale.stock[None]
    assert 0.998 < share.max(1).min() <= share.max() <= 1


def test_hindsight_is_the_best_for_the_buyers_who_came():
    seasons = np.random.default_rng(0).uniform(size=(3, 5)) ** 3
    values = np.where(np.eye(5), np.arange(2.0, 7)[None], np.nan)  # A purchase names the buyer.
    buyers, resources = jp.UnitDemand(values, seasons=seasons), random_network().resources
    market = jp.Market(buyers, cost=1, supply=0.1, resources=resources)
    sale = jp.sell(market, horizon=300, runs=40, seed=3)
    open_door = jp.simulate(
        jp.Market(buyers, cost=1, supply=1), jp.AtCost(), rounds=300, runs=40, seed=3
    )
    came, (uses, supply) = purchases(open_door.log(7), market).sum(0), all_limits(market)
    assert sale.hindsight[7] == pytest.approx(
        by_linear_program(values - 1, came, uses, 300 * supply)
    )
    assert sale.hindsight_regret.min() >= 0
    found = jp.regret(market, horizons=[100, 300], runs=40, seed=3, against="hindsight")
    np.testing.assert_allclose(found.regret[1], sale.hindsight_regret)


@pytest.mark.parametrize(
    "buyers", [jp.UnitDemand(jp.Logit([3.0, 4.0], sample=100)), jp.Quadratic([[2, 3], [4, 1]], 1.0)]
)
def test_with_a_stock_that_cannot_run_out_prices_at_cost_earn_the_hindsight(buyers):
    market = jp.Market(buyers, cost=1, resources=jp.Resources([[1, 2]], 9))
    sale = jp.sell(market, jp.AtCost(), horizon=300, runs=3)
    np.testing.assert_allclose(sale.hindsight, sale.welfare, rtol=1e-5)


def test_rollout_sweeps_the_supply_of_a_resource_under_vmap():
    base = random_network()

    def used(supply):
        market = jp.Market(base.buyers, cost=1, resources=jp.Resources(base.resources.uses, supply))
        run = jp.rollout(market, jp.DualDescent(), jax.random.key(0), rounds=500, stock=True)
        return base.resources.uses @ run.sold

    supplies = np.array([[0.1, 0.2, 0.3], [0.02, 0.5, 0.1]])
    for supply, found in zip(supplies, jax.jit(jax.vmap(used))(supplies), strict=True):
        market = jp.Market(base.buyers, cost=1, resources=jp.Resources(base.resources.uses, supply))
        np.testing.assert_array_equal(found, jp.sell(market, horizon=500).used[0])
