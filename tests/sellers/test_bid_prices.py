"""BidPrices against closed forms, a dynamic program and linear programs."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxprice as jp
from jaxprice.sellers.bid_prices.forecast import MOST_TYPES, Forecast
from tests.networks import random_network

# Low fares come first. Then one buyer in five pays eight times as much, and the rest take nothing.
FARES, SEASONS = np.array([10.0, 80.0, np.nan]), np.array([[1, 0, 0], [0, 0.2, 0.8]])
LEG = jp.Market(jp.UnitDemand(FARES[:, None], seasons=SEASONS), cost=0, supply=0.2)


def opening(market, rounds, stock=None, forecast=None):
    stock = rounds * market.terms.capacity.supply if stock is None else np.array(stock, float)
    seller = jp.BidPrices(market if forecast is None else forecast)
    seller, plan = seller.prepare(market.terms, jp.Plan(np.int32(rounds), 1, stock))
    return started(seller, market.terms.named((), ()), plan)


@jax.jit
def started(seller, terms, plan):
    return seller.init(terms, plan)


@pytest.mark.parametrize("seats", [6, 10, 12, 14, 20])
def test_the_last_seat_is_priced_as_a_newsvendor_would(seats):
    late = stats.binom.sf(seats - 1, 50, 0.2)
    blurred = 2 * 0.05 * 80  # Choices are smoothed by 5% of a fare.
    assert opening(LEG, 100, [seats]).bids[0] == pytest.approx(10 + 70 * late, abs=blurred)


def test_one_leg_earns_what_its_dynamic_program_does():
    worth = np.zeros(21)
    for shares in np.repeat(SEASONS, 50, axis=0)[::-1]:
        worth[1:] += shares @ np.fmax(FARES[:, None] - np.diff(worth), 0)
    earned = jp.sell(LEG, jp.BidPrices(LEG), horizon=100, runs=2048, record=1).welfare
    assert abs(earned.mean() - worth[-1]) < 3 * stats.sem(earned) < 0.02 * worth[-1]


@pytest.mark.parametrize("supply", [None, 0.08])
def test_a_large_stock_has_the_prices_of_the_linear_program(supply):
    market = random_network(seed=1, types=400, supply=supply)
    state, best = opening(market, 10**6), jp.optimum(market)
    surplus = market.buyers.values - market.cost - market.terms.capacity.rent(np.array(state.bids))
    dual = surplus.max(1, initial=0).mean() + state.bids @ market.terms.capacity.supply
    assert dual == pytest.approx(best.welfare, rel=1e-3)


def test_no_unit_of_money_or_of_a_resource_matters():
    plain, other = random_network(), random_network(unit=1e-4)
    dear = jp.Market(jp.UnitDemand(1e6 * other.buyers.values), cost=1e6, resources=other.resources)
    np.testing.assert_allclose(opening(dear, 100).bids / 1e10, opening(plain, 100).bids, atol=1e-2)


def test_tied_buyers_are_spread_over_the_goods():
    values = [[5, 5, 5], [9, np.nan, np.nan]]
    market = jp.Market(jp.UnitDemand(values, [0.95, 0.05]), cost=1, supply=[0.1, 0.2, 0.3])
    sale = jp.sell(market, jp.BidPrices(market), horizon=20_000, runs=8, record=1)
    assert sale.share.mean() > 0.995


def test_a_forecast_in_which_nobody_buys_gives_prices_at_cost():
    nobody = jp.UnitDemand(np.full((3, 1), np.nan), seasons=SEASONS)
    assert opening(LEG, 100, forecast=nobody).bids.tolist() == [0]


def test_a_sampled_forecast_is_bounded_and_keeps_the_law():
    buyers = jp.UnitDemand(jp.Normal([5.0], 1.0))
    market = jp.Market(buyers, cost=0, supply=0.1)
    state = opening(market, 10**5, forecast=buyers)
    assert len(state.forecast.values) == MOST_TYPES
    assert state.bids[0] == pytest.approx(stats.norm.isf(0.1, 5), rel=0.01)


def test_a_long_table_keeps_its_seasons():
    values = np.linspace(1, 2, 3 * MOST_TYPES)
    buyers = jp.UnitDemand(values[:, None], seasons=[values < 1.2, values**4])
    forecast = Forecast.of(buyers)
    expected = buyers.population.seasons @ values
    np.testing.assert_allclose(forecast.seasons @ forecast.values[:, 0], expected, rtol=2e-3)


def named(goods, values):
    return jp.Market(jp.UnitDemand(values), cost=1, supply=0.1, goods=goods)


def test_goods_are_matched_by_name():
    market = named(["tea", "pie"], [[3, 0], [0, 9]])
    bids = opening(market, 100, forecast=named(["pie", "tea"], [[0, 3], [9, 0]])).bids
    np.testing.assert_allclose(bids, [2, 8], rtol=0.2)


def test_what_it_cannot_serve_is_refused_by_cause():
    market, divisible = named(["tea", "pie"], [[3, 9]]), jp.example("farm-stall")
    for forecast, cause in [
        (LEG, "has 1 goods but the market has 2"),
        (named(["tea", "pies"], [[3, 9]]), 'no "pie"'),
        (divisible, "DualDescent for divisible"),
        ("cafe", "not a str"),
    ]:
        with pytest.raises(jp.InputError, match=cause):
            jp.sell(market, jp.BidPrices(forecast), horizon=100)
    with pytest.raises(jp.InputError, match=r"divisible\. Use DualDescent"):
        jp.sell(divisible, jp.BidPrices(market), horizon=100)
    with pytest.raises(jp.InputError, match=r"sells a stock.*DualDescent"):
        jp.simulate(market, jp.BidPrices(market), rounds=100)


def test_a_shop_goes_on_from_a_save_with_or_without_its_seller(tmp_path):
    market = named(["tea", "pie"], [[3, np.nan], [4, 9], [2, 5]])
    shop, path = jp.Shop(market.terms, jp.BidPrices(market), rounds=40, stock=True), tmp_path / "s"
    before = shop.policy.prices
    for _ in range(3):
        shop.record(shop.quote(), "pie")
    assert shop.policy.prices[1] > before[1]
    shop.save(path)
    shops = shop, jp.Shop.load(path), jp.Shop.load(path, seller=jp.BidPrices(market))
    for each in shops:
        each.record(each.quote(), "tea")
    assert shops[0].quote().prices == shops[1].quote().prices == shops[2].quote().prices
    with pytest.raises(jp.InputError, match="another seller"):
        jp.Shop.load(path, seller=jp.BidPrices(named(["tea", "pie"], [[3, 4]])))


def test_a_sweep_keeps_forecasts_apart():
    gloomy = jp.UnitDemand(FARES[:, None], seasons=[[1, 0, 0], [0, 0.01, 0.99]])
    sellers = {"right": jp.BidPrices(LEG), "gloomy": jp.BidPrices(gloomy)}
    runs = jp.sweep(LEG, sellers, horizon=100, runs=16).to_pandas()
    for label, seller in sellers.items():
        alone = jp.sell(LEG, seller, horizon=100, runs=16, record=1).welfare
        np.testing.assert_allclose(runs[runs["seller"] == label]["welfare"], alone)


def test_the_command_and_a_study_file_read_a_forecast(command, tmp_path):
    from jaxprice.study.plan import read_plan

    sell = "sell", "seats", "--horizon", "200", "--seller", "bid-prices", "--json"
    status, output, errors = command(*sell, "--forecast", "seats")
    seats = jp.example("seats")
    sale = jp.sell(seats, jp.BidPrices(seats), horizon=200, runs=8, record=1)
    assert status == 0, errors
    assert [run["welfare"] for run in json.loads(output)["runs"]] == pytest.approx(sale.welfare)
    assert "--forecast MARKET" in command(*sell[:-1])[2]

    (tmp_path / "belief.csv").write_text("tea,pie\n3,9\n4,5\n")
    text = 'markets = ["seats"]\nhorizon = 100\nruns = 2\n[[sellers]]\nname = "bid-prices"\n'
    (path := tmp_path / "study.toml").write_text(text + 'forecast = ["belief.csv", "seats"]')
    first, second = read_plan(path).sellers
    assert first.forecast.values.tolist() == [[3, 9], [4, 5]]
    assert second.forecast.goods == seats.goods
    path.write_text(text)
    with pytest.raises(jp.InputError, match='needs "forecast"'):
        read_plan(path)
