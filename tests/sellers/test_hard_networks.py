import numpy as np
import pytest

import jaxprice as jp


def network(kind, seed):
    random = np.random.default_rng(seed)
    values, supply = random.uniform(0, 10, (200, 6)), random.uniform(0.05, 0.5, 4)
    uses = random.integers(1, 4, (4, 6)) * 1.0
    if kind == "heavy users that nobody buys":
        uses[:, :4], values[:, :4] = 400, 0.5
    if kind == "light users":
        uses[:, :4] *= 1e-4
    if kind == "uses far apart":
        uses = 1000 ** random.uniform(size=uses.shape)
        supply *= uses.mean(1) / 2
    if kind == "one resource four times":
        uses[:], supply[:] = uses[0], supply[0]
    if kind == "unused resources":
        uses[:2] = 0
    return jp.Market(jp.UnitDemand(values), cost=1, resources=jp.Resources(uses, supply))


@pytest.mark.parametrize(
    "kind",
    [
        "heavy users that nobody buys",
        "light users",
        "uses far apart",
        "one resource four times",
        "unused resources",
    ],
)
def test_dual_descent_paces_a_stock_on_awkward_networks(kind):
    for seed in range(3):
        assert jp.sell(network(kind, seed), horizon=10_000, runs=8, record=1).share.mean() > 0.95


def test_a_memory_of_one_buyer_still_keeps_prices_near_their_mark():
    values = np.random.default_rng(0).uniform(0, 10, (400, 3)) * np.repeat([1, 100], 200)[:, None]
    seasons = np.repeat(np.eye(2)[[1, 0, 1]], 200, axis=1)
    market = jp.Market(jp.UnitDemand(values, seasons=seasons), cost=0, supply=0.1)
    result = jp.simulate(market, jp.DualDescent(memory=1), rounds=30_000, runs=16, record=1)
    assert result.excess.mean() < 0.2
    assert abs(result.gap.mean()) < 0.2
