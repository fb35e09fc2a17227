"""Studies of markets with shared resources and seasons."""

import json

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.report import margins, source
from jaxprice.study.fingerprints import fingerprint

USES = np.array([[2, 1, 0], [0, 0.5, 1]])
NAMES = ["oven", "flour"]


def market(types, *, seasons=3, uses=USES, names=NAMES, capacity=(0.3, 0.2), **terms):
    """A generated market of three goods and two resources."""
    random = np.random.default_rng(types)
    values, weights = random.uniform(2, 9, (types, 3)), random.uniform(size=(seasons, types)) ** 4
    resources = jp.Resources(uses, capacity, names)
    return jp.Market(jp.UnitDemand(values, seasons=weights), cost=1, resources=resources, **terms)


@pytest.mark.parametrize("stored", [False, True])
def test_each_point_is_judged_in_its_season_as_it_is_alone(tmp_path, stored):
    markets = [market(5), market(11, names=["a", "b"], capacity=(0.1, 0.4))]
    settings = {"rounds": 300, "runs": 3, "seed": 7}
    seller, out = jp.DualDescent(step=0.1), tmp_path / "out" if stored else None
    study = jp.sweep(markets, seller, out=out, **settings)
    runs = study.to_pandas(by_good=True)
    for index, each in enumerate(markets):
        alone, cell = jp.simulate(each, seller, record=12, **settings), runs[runs.cell == index]
        uses = [f"use.{name}" for name in each.resources.names]
        np.testing.assert_allclose(cell[uses], alone.use, atol=1e-4)
        np.testing.assert_allclose(cell.gap, alone.gap, atol=1e-4)
        curves, (_, welfare, excess) = alone.to_xarray(), source.curves(study, index)
        gaps = 1 - welfare / source.optima(study, index)[:, None]
        np.testing.assert_allclose(gaps, curves.gap_curve, atol=1e-3)
        np.testing.assert_allclose(excess, curves.excess_curve, atol=1e-3)


def test_a_stock_of_resources_sells_as_it_does_alone_and_is_reported(tmp_path):
    markets = [market(5), market(7, capacity=(0.1, 0.4))]
    settings = {"horizon": 200, "runs": 3, "seed": 2}
    seller, out = jp.DualDescent(step=0.1), tmp_path / "out"
    jp.sweep(markets, seller, out=out, **settings)
    study = jp.load_study(out)
    runs = study.to_pandas(by_good=True)
    for index, each in enumerate(markets):
        alone, cell = jp.sell(each, seller, **settings), runs[runs.cell == index]
        np.testing.assert_allclose(cell[["used.oven", "used.flour"]], alone.used)
        np.testing.assert_allclose(cell.gap, 1 - alone.share, atol=1e-5)
    manifest = json.loads((out / "manifest.json").read_text(), parse_constant=pytest.fail)
    entry = manifest["markets"]["market-0"]
    assert (entry["supply"], entry["seasons"]) == (None, 3)
    assert entry["resources"] == {"names": NAMES, "uses": USES.tolist(), "supply": [0.3, 0.2]}
    page = study.report().read_text()
    assert ">oven<" in page


def test_a_fingerprint_notices_resources_and_seasons():
    changes = [
        {},
        {"uses": USES * [1, 2, 1]},
        {"capacity": (0.3, 0.25)},
        {"names": NAMES[::-1]},
        {"seasons": 4},
        {"supply": 0.5},
    ]
    assert len({fingerprint(market(5, **change)) for change in changes}) == len(changes)
    forward = market(5)
    seasons = forward.buyers.population.seasons[::-1]
    backward = forward.replace(buyers=jp.UnitDemand(forward.buyers.values, seasons=seasons))
    assert fingerprint(forward) == fingerprint(market(5)) != fingerprint(backward)


def test_the_sample_error_of_excess_is_that_of_the_resources():
    buyers = jp.UnitDemand(jp.Normal([3.0, 4.0], sample=4096))
    scarce = jp.Market(buyers, cost=1, resources=jp.Resources([[3, 3]], 0.3))
    study = jp.sweep(scarce, jp.Policy([4.0, 5.0]), rounds=10, runs=2)
    demand = source.columns(study, 0, by_good=True)["demand"][0]
    error = 3 * np.sqrt(demand * (1 - demand) / 4096).sum() / 0.3
    for side in margins.of_means(study, 0)["excess"]:
        assert 2 * error < side < 3 * error  # A joint 95% interval for two goods.


def test_a_supply_axis_limits_each_good_beside_the_resources(study_file):
    from jaxprice.study.plan import read_plan

    plan = read_plan(study_file('"seats"', '{source = "kitchen", supply = [0.1, 0.2]}'))
    for supply, each in zip((0.1, 0.2), plan.markets.values(), strict=True):
        assert set(each.supply) == {supply}
        assert each.resources.names == ("oven", "flour", "staff")


def test_a_market_with_no_limits_is_refused_before_any_work():
    with pytest.raises(jp.InputError, match="has no supply"):
        jp.sweep(jp.Market(jp.UnitDemand([[1.0]]), cost=0), rounds=10)


def test_plots_mark_the_seasons_and_say_what_is_oversold():
    seller = jp.DualDescent(step=0.1)
    learned = jp.simulate(market(5), seller, rounds=300, runs=3, record=12).plot()
    dotted = [line for line in learned.axes[0].lines if line.get_linestyle() == ":"]
    assert [line.get_xdata()[0] for line in dotted] == [100, 200]
    sold = jp.sell(market(5), seller, horizon=200, runs=3).plot()
    assert "resource" in sold.axes[1].get_title("left")
