import jax
import numpy as np
import pytest
from scipy.special import softmax

import jaxprice as jp
from jaxprice.core.policy import convert_shift
from tests.helpers import random_market, within_sampling_error

DRAWS = 200_000


def convert(prices):
    return prices + np.asarray(convert_shift(prices, np.isfinite(prices)))[:, None]


def choices(values, prices):
    """The best good, or the number of goods for nothing. An indifferent buyer buys."""
    return np.pad(values - prices, ((0, 0), (0, 1))).argmax(1)


def test_gumbel_prices_give_the_softmax_and_the_papers_printed_sign_does_not():
    values, eta = np.array([2.0, 1.5]), 0.5
    posted = np.asarray(jp.Policy([1.0, 1.0], "gumbel", eta).draw(jax.random.key(0), (DRAWS,)))
    wanted = softmax(np.array([1, 0.5, 0]) / eta)
    assert posted.min() >= 0
    assert within_sampling_error(np.bincount(choices(values, posted)) / DRAWS, wanted, DRAWS)

    printed = np.array([1, 1, 0]) + eta * np.random.default_rng(0).gumbel(size=(DRAWS, 3))
    shares = np.bincount((np.append(values, 0) - printed).argmax(1)) / DRAWS
    assert not within_sampling_error(shares, wanted, DRAWS)


def test_markup_prices_are_the_base_plus_an_exponential():
    posted = np.asarray(jp.Policy([1.0, np.inf], "markup", 0.5).draw(jax.random.key(0), (DRAWS,)))
    assert posted[:, 0].min() >= 1
    assert np.isinf(posted[:, 1]).all()
    assert within_sampling_error((posted[:, 0] > 2).mean(), np.exp(-2), DRAWS)


def test_convert_keeps_every_choice_of_buyers_with_values_of_0_or_more():
    random = np.random.default_rng(0)
    values = random.integers(0, 4, (20_000, 4)).astype(float)
    prices = random.integers(-128, 256, values.shape) / 64
    converted = convert(prices)
    assert converted.min() == 0
    np.testing.assert_array_equal(choices(values, converted), choices(values, prices))


def test_convert_changes_a_choice_when_a_value_is_negative():
    values, prices = np.array([[-0.1, 0.1]]), np.array([[-0.3, 0.2]])
    assert choices(values, prices) != choices(values, convert(prices))


@pytest.mark.parametrize("values", [[[-0.1, 1]], [[np.nan, 1]]])
def test_gumbel_noise_is_refused_where_convert_would_change_choices(values):
    market = jp.Market(jp.UnitDemand(values), cost=0, supply=0.1)
    with pytest.raises(jp.InputError, match="markup"):
        jp.simulate(market, jp.OWel(), rounds=100)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ([1, 2], "2 prices but there are 3 goods"),
        ([1, np.nan, 2], "NaN"),
        ([1, 1e31, 2], "above 1e30"),
        (jp.Policy([1, 2, 3], "markup", [1, 2]), "eta has shape"),
        (jp.Policy([1, 2, 3], "markup"), "eta above 0"),
        (jp.Policy([1, 2, 3], eta=1), "without noise"),
    ],
)
def test_a_bad_policy_is_refused(policy, message):
    with pytest.raises(jp.InputError, match=message):
        jp.evaluate(random_market(), policy)
