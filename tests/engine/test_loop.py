import jax
import numpy as np
import pytest

import jaxprice as jp
from tests.helpers import Textbook, random_market, reference_draws, watch, within_sampling_error

pytestmark = pytest.mark.optimized


@pytest.mark.parametrize(("noise", "cohort"), [("none", 1), ("markup", 3), ("gumbel", 1)])
def test_the_engine_agrees_round_by_round_with_a_numpy_loop(noise, cohort):
    market, seed, run, rounds, step = random_market(), 2**40 + 5, 11, 400, 0.125
    eta = 0.0 if noise == "none" else 1.0
    seller = Textbook(noise, eta, step)
    (posted,), (bought,) = watch(market, seller, rounds, [run], seed=seed, cohort=cohort)

    prices, surplus = market.cost.copy(), np.zeros(3)
    for round_, (buyer, uniform) in enumerate(
        zip(*reference_draws(seed, run, rounds, 40, 3), strict=True)
    ):
        shown = prices - eta * np.log(uniform[1:])
        if noise == "gumbel":
            noisy = np.append(0, prices) + eta * np.log(np.log(1 / uniform))
            shown = noisy[1:] - noisy[0]
            shown -= min(shown.min(), 0)
        utility = market.buyers.values[buyer] - shown
        purchase = (np.arange(3) == utility.argmax()) & (utility.max() >= 0)
        np.testing.assert_allclose(posted[round_], shown, atol=1e-4)
        np.testing.assert_array_equal(bought[round_], purchase)
        surplus += purchase - market.supply
        if (round_ + 1) % cohort == 0:
            prices, surplus = np.maximum(prices + step * surplus, market.cost), np.zeros(3)


@pytest.mark.parametrize(
    ("noise", "rules"),
    [
        ("gumbel", {}),
        ("markup", {}),
        ("none", {}),
        ("none", {"ties": "last", "indifferent": "leaves"}),
        ("none", {"ties": "random"}),
    ],
)
def test_purchases_follow_the_exact_shares(noise, rules):
    random = np.random.default_rng(1)
    values = random.integers(0, 5, (30, 4)).astype(float)
    if noise != "gumbel":
        values[random.uniform(size=values.shape) < 0.2] = np.nan
    buyers = jp.UnitDemand(values, random.uniform(size=30), **rules)
    market = jp.Market(buyers, cost=0.5, supply=[1, 1, 1, 0])
    policy = jp.Policy([2.0, 2, 1, 0], noise, 0 if noise == "none" else 0.8)
    seller = Textbook(noise, float(policy.eta), start=policy.prices)
    _, bought = watch(market, seller, 50_000, range(4), cohort=16)
    assert bought.sum(-1).max() == 1
    assert not bought[..., 3].any()
    assert within_sampling_error(bought.mean((0, 1)), jp.evaluate(market, policy).demand, 200_000)


def test_a_runs_draws_do_not_depend_on_the_other_runs_or_the_cohort():
    market, seller = random_market(), Textbook("markup", 1.0)
    posted, bought = watch(market, seller, 50, [5])
    many_posted, many_bought = watch(market, seller, 50, range(2, 2100), cohort=7)
    np.testing.assert_allclose(many_posted[3], posted[0], rtol=1e-6)
    np.testing.assert_array_equal(many_bought[3], bought[0])
    assert not np.allclose(many_posted[4], posted[0])


def test_two_sellers_on_one_seed_meet_the_same_buyers():
    market = jp.Market(jp.UnitDemand(100 * np.eye(3)), cost=1, supply=1)  # A purchase names her.
    _, quiet = watch(market, Textbook(), 50, [0])
    _, noisy = watch(market, Textbook("gumbel", 1.0, step=0.1), 50, [0])
    np.testing.assert_array_equal(quiet, noisy)


def test_the_last_cohort_serves_only_the_rounds_that_are_left():
    market = jp.Market(jp.UnitDemand([[5.0]]), cost=0, supply=0.5)
    result = jp.simulate(market, Textbook(step=0.125), rounds=10, cohort=4)
    assert result.policy.prices[0, 0] == 10 * 0.5 * 0.125


def test_the_last_of_an_awkward_number_of_runs_is_right():
    market = random_market()
    every = jp.simulate(market, rounds=30, runs=32_769, record=1).policy.prices
    with jax.enable_x64():
        precise = jp.simulate(market, rounds=30, runs=32_769, record=1).policy.prices
    assert np.isclose(every, precise, rtol=1e-4).all(axis=1).mean() > 0.99
    np.testing.assert_allclose(every[-1], precise[-1], rtol=1e-4)
