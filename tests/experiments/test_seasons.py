import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.buyers.population import season_at
from tests.helpers import within_sampling_error

NAMED = 100 * np.eye(3)  # A purchase names the buyer.


@pytest.mark.parametrize(("rounds", "seasons"), [(10, 3), (7, 200), (2_000_000_000, 39_999)])
def test_seasons_are_equal_stretches_with_no_overflow(rounds, seasons):
    some = np.random.default_rng(0).integers(0, rounds, 200)
    found = jax.jit(season_at, static_argnums=2)(some.astype(np.int32), np.int32(rounds), seasons)
    np.testing.assert_array_equal(found, some * seasons // rounds)


def test_each_seasons_buyers_follow_its_weights():
    seasons = np.array([[9, 1, 0], [0, 0, 5], [1, 1, 2]])
    market = jp.Market(jp.UnitDemand(NAMED, seasons=seasons), cost=0, supply=1)
    choice = jp.simulate(market, jp.AtCost(), rounds=30_000, cohort=7).log()["choice"]
    came = (choice.to_numpy()[:, None] == np.array(market.goods)[None]).reshape(3, -1, 3).mean(1)
    shares = seasons / seasons.sum(1, keepdims=True)
    assert within_sampling_error(came, shares, 10_000)
    assert not came[shares == 0].any()
    np.testing.assert_allclose(jp.evaluate(market, 0).demand, shares.mean(0))
    np.testing.assert_allclose(jp.evaluate(market.season(-1), 0).demand, shares[2])


def test_an_environment_passes_through_the_seasons():
    market = jp.Market(jp.UnitDemand(NAMED, seasons=np.eye(3)), cost=0, supply=1)
    env, keys = jp.Environment(market, horizon=6), jax.random.split(jax.random.key(0), 6)
    _, seen = jax.lax.scan(lambda state, key: env.step(key, state, 1.0), env.reset(), keys)
    assert seen.bought[:, 0].argmax(1).tolist() == [0, 0, 1, 1, 2, 2]
    with pytest.raises(jp.InputError, match="horizon"):
        jp.Environment(market)


def test_a_policy_is_judged_in_its_own_season_and_a_short_memory_follows_the_change():
    values = np.random.default_rng(0).uniform(0, 10, (400, 3)) * np.repeat([1, 3], 200)[:, None]
    buyers = jp.UnitDemand(values, seasons=np.repeat(np.eye(2), 200, axis=1))
    market, settings = jp.Market(buyers, cost=0, supply=0.1), {"rounds": 200_000, "runs": 4}
    result = jp.simulate(market, jp.DualDescent(memory=20_000), record=[100_000], **settings)
    assert result.optimum.welfare == jp.optimum(market.season(1)).welfare
    curves = result.to_xarray()
    assert np.abs(curves.gap_curve).mean("run").max() < 0.02
    assert curves.excess_curve.mean("run").max() < 0.03
    assert jp.simulate(market, record=1, **settings).excess.mean() > 0.3
