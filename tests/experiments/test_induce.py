import json

import numpy as np
import pytest

import jaxprice as jp
from tests.divisible import KINDS, random_divisible
from tests.helpers import random_market


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_batch_of_targets_is_induced_on_divisible_goods(kind):
    targets = [[0.1, 0.2, 0.3], [0.5, 0.05, 0.4]]
    found = jp.induce(random_divisible(kind, 0)[0], targets, rounds=1e5, runs=4)
    assert found.policy.prices.shape == (2, 4, 3)
    assert found.distance.max() < 0.02
    assert found.to_pandas().loc[(1, 2), "distance"] == found.distance[1, 2]


@pytest.mark.parametrize("noise", ["gumbel", "markup"])
def test_targets_are_induced_on_unit_demand_even_among_identical_buyers(noise):
    market = jp.Market(jp.UnitDemand([[5.0, 5.0, 1.0]]), cost=3, supply=0)
    found = jp.induce(market, [[0.1, 0.2, 0.6], [0.5, 0, 0.1]], rounds=1e5, runs=4, noise=noise)
    assert found.distance.max() < 0.02
    assert np.isinf(found.policy.prices[1, :, 1]).all()


def test_gumbel_noise_can_sell_what_is_worth_nothing():
    market = jp.Market(jp.UnitDemand([[5.0, 0.0, 1.0]]), cost=0, supply=1)
    assert jp.induce(market, [0.1, 0.6, 0.1], rounds=1e5, runs=8).distance.max() < 0.02


def test_the_markets_supply_and_cost_play_no_part():
    market = random_divisible("quadratic", 0)[0]
    other = jp.Market(market.buyers, cost=9, supply=[0, 1e-3, 5], bundles=market.terms.bundles)
    first, second = (
        jp.induce(each, [0.1, 0.2, 0.3], rounds=1e5, runs=8) for each in (market, other)
    )
    np.testing.assert_array_equal(first.policy.prices, second.policy.prices)


@pytest.mark.parametrize(
    ("make", "target", "message"),
    [
        (random_market, [0.5, 0.4, 0.2], "sums to 1.1"),
        (random_market, [0.5, -0.1, 0.2], "0 or more"),
        (random_market, [0.5, 0.1], "2 numbers but there are 3 goods"),
        (lambda: jp.example("ad-slots"), [0.4] + [0.01] * 11, "even at a price of 0"),
        (
            lambda: jp.example("cloud"),
            [[1, 1, 1], [1, 30, 1]],
            'target 2: .* at most 20 of "memory"',
        ),
        (lambda: jp.Market(jp.Quadratic([[1.0]], 2), cost=0, supply=1), [0.7], "only 0.5"),
        (lambda: random_divisible("ces", 0, "ball")[0], [0.5, 0.5, 0.5], "outside the ball"),
    ],
)
def test_a_target_that_no_prices_induce_is_told_why(make, target, message):
    with pytest.raises(jp.InputError, match=message):
        jp.induce(make(), target, rounds=10)


def test_the_command_needs_no_supply(command, tmp_path):
    (tmp_path / "bids.csv").write_text("a,b,c\n5,5,1\n")
    status, out, _ = command("induce", tmp_path / "bids.csv", "--target", "0.1,0.2,0.6", "--json")
    assert status == 0
    for run in json.loads(out)["runs"]:
        np.testing.assert_allclose(run["demand"], [0.1, 0.2, 0.6], atol=0.02)
    assert "Distance" in command("induce", tmp_path / "bids.csv", "--target", "0.1")[1]
