import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import jaxprice as jp
from tests.helpers import Textbook, watch, within_sampling_error

pytestmark = pytest.mark.long

SAMPLE = 2**16


@pytest.mark.parametrize(("law", "undo"), [(jp.Normal, np.asarray), (jp.LogNormal, np.log)])
def test_a_sample_has_the_moments_asked_for(law, undo):
    correlation = [[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]]
    drawn = undo(jp.UnitDemand(law([1, 2, 3], [0.5, 1, 1], correlation)).values)
    error = 4.5 / np.sqrt(SAMPLE)
    np.testing.assert_allclose(drawn.mean(0), [1, 2, 3], atol=error)
    np.testing.assert_allclose(drawn.std(0), [0.5, 1, 1], atol=error)
    np.testing.assert_allclose(np.corrcoef(drawn.T), correlation, atol=error)


@pytest.mark.parametrize("sd", [0.0, 0.8])
def test_logit_and_mixed_logit_buyers_choose_by_their_formulas(sd):
    mean, prices = np.array([2.0, 1.0]), np.array([1.5, 1.2])
    # With a correlation of 1, the mixture is an integral over one normal number.
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    utility = np.pad(mean - prices + sd * nodes[:, None], ((0, 0), (0, 1)))
    wanted = (weights / weights.sum()) @ softmax(utility / 0.5, axis=1)[:, :2]
    market = jp.Market(jp.UnitDemand(jp.Logit(mean, 0.5, sd=sd, correlation=1)), cost=1, supply=1)
    _, bought = watch(market, Textbook(start=prices), 100_000, [0], cohort=32)
    assert within_sampling_error(bought[0].mean(0), wanted, 100_000)
    assert within_sampling_error(jp.evaluate(market, prices).demand, wanted, SAMPLE)


def test_a_sampled_optimum_says_how_precise_it_is():
    market = jp.Market(jp.UnitDemand(jp.Normal([5.0], 2.0)), cost=1, supply=0.2)
    cut, best = stats.norm.isf(0.2), jp.optimum(market)
    surplus = stats.norm.pdf(cut) - 0.2 * cut
    deviation = 2 * np.sqrt(0.2 * (1 + cut**2) - cut * stats.norm.pdf(cut) - surplus**2)
    assert best.standard_error == pytest.approx(deviation / np.sqrt(SAMPLE), rel=0.05)
    assert abs(best.welfare - (0.2 * 4 + 2 * stats.norm.pdf(cut))) < 4 * best.standard_error
    assert jp.evaluate(market, [-20.0]).standard_error == pytest.approx(
        2 / np.sqrt(SAMPLE), rel=0.02
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: jp.UnitDemand(jp.Sampler(lambda key: 3 * jax.random.uniform(key, (2,)))),
        lambda: jp.Quadratic(jp.Normal([2, 3], 0.3, 0.5), [1.0, 2.0]),
        lambda: jp.CES(jp.LogNormal([0, -0.5], 0.3, sample=20_000), 0.5, 0.7),
    ],
)
def test_prices_are_learned_from_fresh_draws(make):
    result = jp.simulate(jp.Market(make(), cost=0.3, supply=0.25), rounds=2e5, runs=2, record=1)
    assert np.abs(result.gap).max() < 0.02
    assert result.excess.max() < 0.02
    assert "standard error" in str(result.summary())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.Normal([0, 0, 0], correlation=-0.9), "from -0.5 to 1"),
        (lambda: jp.Normal([0, 0], sd=-1), "sd is -1"),
        (lambda: jp.Logit([0], scale=0), "scale"),
        (lambda: jp.UnitDemand(jp.Normal([0]), weights=[1]), "not a distribution"),
        (lambda: jp.Quadratic(jp.Normal([0, 0]), [1, 1, 1]), "one number for each good"),
    ],
)
def test_a_bad_distribution_is_refused(make, message):
    with pytest.raises(jp.InputError, match=message):
        make()
