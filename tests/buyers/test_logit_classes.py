import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import jaxprice as jp
from jaxprice.sellers.bid_prices.forecast import Forecast

MEANS = np.array([[3.0, 1.0, np.nan], [1.0, 4.0, 2.0], [np.nan, np.nan, 5.0]])
WEIGHTS, PRICES, SCALE = np.array([0.5, 0.3, 0.2]), np.array([2.0, 3.0, 3.5]), 0.7


def by_hand(weights):
    utility = np.c_[np.nan_to_num(MEANS - PRICES, nan=-np.inf), np.zeros(3)]
    return weights @ softmax(utility / SCALE, axis=1)[:, :3]


def market_of(means=MEANS, sd=0.0, **arrivals):
    law = jp.Logit(means, SCALE, sd=sd, sample=2**14)
    return jp.Market(jp.UnitDemand(law, **arrivals), cost=0.5, supply=0.1)


@pytest.fixture(scope="module")
def market():
    return market_of(weights=WEIGHTS)


def test_classes_are_exact(market):
    found = jp.evaluate(market, PRICES)
    np.testing.assert_allclose(found.demand, by_hand(WEIGHTS), rtol=1e-12)
    assert found.standard_error == 0


@pytest.mark.parametrize("sd", [0.0, 0.5])
def test_the_formulas_agree_with_the_buyers_drawn(sd):
    market = market_of(sd=sd, weights=WEIGHTS)
    table = jp.Market(jp.UnitDemand(market.buyers.values), cost=0.5, supply=0.1)
    for policy in (PRICES, jp.Policy(PRICES, "markup", 0.3)):
        ours, theirs = jp.evaluate(market, policy), jp.evaluate(table, policy)
        np.testing.assert_allclose(ours.demand, theirs.demand, atol=4 * 0.5 / 2**7)
        assert ours.welfare == pytest.approx(theirs.welfare, abs=4 * 2.5 / 2**7)
    best = jp.optimum(market)
    np.testing.assert_allclose(jp.evaluate(market, best.prices).demand, 0.1, rtol=1e-6)


def test_gradients_pass_through_weights_and_blank_means():
    def sold(weights, means):
        policy = jp.Policy(PRICES, "markup", 1e-4)
        return jp.expected(market_of(means, weights=weights), policy).demand[0]

    by_weight, by_mean = jax.jit(jax.grad(sold, (0, 1)))(jnp.array(WEIGHTS), jnp.array(MEANS))
    wanted = by_hand(np.eye(3))[:, 0] - by_hand(WEIGHTS)[0]
    np.testing.assert_allclose(by_weight, wanted, atol=1e-3)
    assert np.isfinite(by_mean).all()


def test_classes_arrive_by_season():
    seasons = np.array([[1.0, 0, 0], [0, 0.5, 0.5]])
    market = market_of(seasons=seasons)
    np.testing.assert_allclose(jp.evaluate(market, PRICES).demand, by_hand(seasons.mean(0)))
    np.testing.assert_allclose(jp.evaluate(market.season(1), PRICES).demand, by_hand(seasons[1]))
    assert np.isnan(market.season(0).buyers.values[:, 2]).all()
    population, rounds = market.buyers.population.slim(), jnp.arange(4096, dtype=jnp.uint32)
    for season, weights in enumerate(seasons):
        values = jax.vmap(population.fetch)(population.locate((rounds, rounds), season))
        assert np.isnan(values[:, 0]).mean() == pytest.approx(weights[2], abs=4 * 0.5 / 64)


def test_a_forecast_keeps_the_seasons_of_classes():
    forecast = Forecast.of(market_of(seasons=[[1, 0, 0], [0, 0, 1]]))
    wanted = forecast.seasons @ (forecast.values > 0)
    np.testing.assert_allclose(wanted[:, [0, 2]], np.eye(2), atol=0.03)


def test_one_class_keeps_its_buyers():
    row = MEANS[1]
    np.testing.assert_array_equal(market_of([row]).buyers.values, market_of(row).buyers.values)


def test_a_file_names_tables_of_means_and_of_prices(tmp_path):
    (tmp_path / "means.csv").write_text("tea,coffee,cocoa,weight\n3,1,,5\n1,4,2,3\n,,5,2\n")
    (tmp_path / "menu.csv").write_text("cocoa,tea,coffee\n3.5,2,3\n,1.5,2.5\n")
    (path := tmp_path / "market.toml").write_text(
        'cost = 0\nmenu = "menu.csv"\n[buyers]\nkind = "unit-demand"\nweight_column = "weight"\n'
        'values = {kind = "logit", scale = 0.7, mean = "means.csv", sample = 100}\n'
    )
    market = jp.read_market(path)
    assert market.goods == ("tea", "coffee", "cocoa")
    np.testing.assert_array_equal(market.menu, [PRICES, [1.5, 2.5, np.inf]])
    np.testing.assert_allclose(jp.evaluate(market, PRICES).demand, by_hand(WEIGHTS))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jp.Logit([[1.0, np.inf]]), "finite number"),
        (lambda: jp.UnitDemand(jp.Logit(MEANS), [1, 2]), "2 weights but 3"),
        (lambda: jp.Quadratic(jp.Logit(MEANS), 1.0), "for UnitDemand"),
    ],
)
def test_bad_classes_are_refused(make, words):
    with pytest.raises(jp.InputError, match=words):
        make()
