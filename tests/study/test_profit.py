"""Studies that are judged on profit."""

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.study.fingerprints import fingerprint

BUYERS = jp.UnitDemand([[7.0], [5], [3], [1]], [1, 4, 4, 1])
MARKETS = {s: jp.Market(BUYERS, cost=1, supply=s, menu=[2, 4, 6]) for s in (0.3, 0.6)}


def modelled(choke=10, **terms):
    return jp.Market(jp.ChoiceModel(lambda p: 1 - p / choke, goods=1), cost=1, **terms)


@pytest.mark.parametrize("stored", [False, True])
def test_a_cell_learns_the_lottery_that_simulate_does(stored, tmp_path):
    out = tmp_path / "out" if stored else None
    study = jp.sweep(MARKETS, rounds=300, runs=4, objective="profit", out=out)
    table = study.to_pandas(by_good=True)
    assert set(table.seller) == {"thompson"}
    for supply, market in MARKETS.items():
        alone = jp.simulate(market, rounds=300, runs=4, objective="profit").to_pandas()
        np.testing.assert_allclose(
            table[table.market == str(supply)][list(alone)], alone, atol=1e-5
        )
    assert "Profit is exact" in study.report(tmp_path / "report").read_text()
    assert "profit_mean" in (tmp_path / "report" / "cells.csv").read_text()
    assert study.to_xarray().objective == "profit"


def test_a_seller_that_cannot_serve_one_market_fails_that_cell_alone(tmp_path):
    markets = {"menu": modelled(menu=[4, 6], supply=0.5), "free": jp.example("cloud")}
    study = jp.sweep(markets, jp.KnapsackUCB(), horizon=200, runs=3)
    assert list(study.failed) == [1]
    assert "chooses from a menu" in study.failed[1]
    sale, table = jp.sell(markets["menu"], jp.KnapsackUCB(), horizon=200, runs=3), study.to_pandas()
    np.testing.assert_allclose([table.profit, 1 - table.gap], [sale.profit, sale.share], rtol=1e-6)
    assert "welfare" not in table
    assert study.report(tmp_path).exists()


def test_a_seller_of_welfare_is_told_the_costs_that_make_it_earn_profit():
    market = jp.Market(jp.CES([[1, 2]], rho=0.5, degree=0.5), cost=1, supply=1, bundles=jp.Box(50))
    table = jp.sweep(market, jp.AtCost(), rounds=10, objective="profit").to_pandas(by_good=True)
    np.testing.assert_allclose(table[["price.good 1", "price.good 2"]], 1 / 0.5)


def test_profit_counts_what_price_noise_adds():
    policy, market = jp.Policy([2.5], "markup", 1.0), jp.Market(BUYERS, cost=1, menu=None)
    study = jp.sweep(market, policy, rounds=10, objective="profit")
    margins = np.random.default_rng(0).exponential(size=400_000) + 1.5
    earned = margins * ((margins[:, None] + 1 <= BUYERS.values.T) @ BUYERS.weights)
    assert study.to_pandas().profit[0] == pytest.approx(earned.mean(), abs=5 * earned.std() / 632)


def test_a_study_file_takes_an_objective_and_a_markets_own_sellers(tmp_path):
    buyers = '[buyers]\nkind = "unit-demand"\nvalues = [[7], [3]]\n'
    (tmp_path / "a.toml").write_text(f"cost = 1\nsupply = 1\nmenu = [2, 6]\n{buyers}")
    text = (
        'markets = ["a.toml", {source = "a.toml", name = "b", sellers = ["high"]}]\n'
        'rounds = 10\nruns = 1\nobjective = "profit"\n'
        'sellers = [{name = "fixed", prices = [2]}, {name = "fixed", prices = [6], label = "high"}]'
    )
    (file := tmp_path / "study.toml").write_text(text)
    table = jp.run_study(file, tmp_path / "out").to_pandas()
    assert list(table.market) == ["a", "a", "b"]
    np.testing.assert_allclose([table.profit, table.gap], [[1, 2.5, 2.5], [0.6, 0, 0]], atol=1e-9)
    for old, new, cause in (("profit", "welfare", "objective was"), ('["high"]', '["hi"]', "high")):
        file.write_text(text.replace(old, new))
        with pytest.raises(jp.InputError, match=cause):
            jp.run_study(file, tmp_path / "out")


def test_a_fingerprint_tells_menus_classes_and_choice_models_apart():
    def markets():
        for menu in (None, [2, 4], [2, 5]):
            yield jp.Market(BUYERS, cost=1, menu=menu)
        for means, weights in (([[1], [2]], [1, 1]), ([[1], [3]], [1, 1]), ([[1], [2]], [1, 2])):
            yield jp.Market(jp.UnitDemand(jp.Logit(means, 1), weights), cost=1, max_value=99)
        for choke in (10, 10.01):
            yield from (modelled(choke, max_value=10), modelled(choke, max_value=10, menu=[2, 4]))

    hashes = list(map(fingerprint, markets()))
    assert len(set(hashes)) == len(hashes)
    assert hashes == list(map(fingerprint, markets()))
