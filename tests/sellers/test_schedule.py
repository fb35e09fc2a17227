import math

import numpy as np
import pytest

import jaxprice as jp
from tests.divisible import random_divisible
from tests.helpers import random_market, reference_draws

pytestmark = pytest.mark.long

KIND = {"lambda_": 1.0, "beta": 1.0, "sigma": 1.0, "radius": 1.0}
PAIR = jp.Market(jp.Quadratic([[1.0, 1.0], [0.8, 0.9]], 1.0), cost=0.1, supply=0.4)


def test_the_counts_are_the_proofs_not_the_listings():
    cost = jp.schedule_cost(PAIR, jp.Schedule(epsilon=0.1, delta=0.05, **KIND))
    listed_descent, listed_validation = 16384 * 2 / 0.1**4, 4 * math.log(16 * 2 / 0.05) / 0.1**2
    assert cost.restarts == 6
    assert cost.descent == pytest.approx(4**4 * listed_descent)
    assert (
        cost.validation
        == math.ceil(16 * 2 * math.log(4 * 2 * 6 / 0.05) / 0.1**2)
        > listed_validation
    )
    assert cost.rounds == 6 * (cost.descent + cost.validation)


def test_the_step_is_diameter_over_gradient_not_the_reverse():
    cost = jp.schedule_cost(PAIR, jp.Schedule(epsilon=0.1, delta=0.05, **KIND | {"lambda_": 9}))
    assert cost.price_step == pytest.approx(9 * math.sqrt(2 / cost.descent))


def test_owels_counts_close_its_own_error_bound():
    constants = KIND | {"beta": 0.9, "lambda_": 2.0}
    cost = jp.schedule_cost(PAIR, jp.Schedule(alpha=0.1, delta=0.05, **constants))
    gradient = math.sqrt(2) * 2 ** (1 / 0.9) * (8 / cost.epsilon**2) ** (1 / 9)
    assert gradient / math.sqrt(cost.ascent) <= 0.1 / 4 * (1 + 1e-9)
    assert gradient * cost.epsilon * math.sqrt(cost.ascent) <= 0.1 / 4 * (1 + 1e-6)
    assert 2 * (2 * cost.xi) ** 0.9 + math.sqrt(2) * cost.xi * math.hypot(0.1, 0.1) <= 0.1 / 4
    assert cost.epsilon <= cost.xi
    assert cost.restarts == math.ceil(math.log2(2 * (cost.ascent + 1) / 0.05))


def test_unit_demand_gets_a_schedule_from_its_ceiling():
    market = jp.Market(jp.UnitDemand([[1.0, 0.5]]), cost=0, supply=0.3)
    cost = jp.schedule_cost(market, jp.Schedule(alpha=0.25, delta=0.05))
    assert cost.eta == pytest.approx(0.25 / (2 * math.log(3)))
    assert cost.ascent == pytest.approx((4 * 2 / 0.125) ** 2, abs=1)
    assert cost.rounds > 1e30


@pytest.mark.parametrize(
    ("market", "settings", "message"),
    [
        (PAIR, KIND, r"needs \d\.\de\d+ rounds, and the budget is 1,000,000"),
        (PAIR, KIND | {"beta": 0.5}, "above 4/5"),
        (PAIR, KIND | {"beta": 0.8001}, "over 1e300"),
        (PAIR, {}, "needs lambda_, beta and sigma"),
        (random_divisible("cobb-douglas", 0)[0], KIND, "not strongly concave"),
        (random_market(), {}, "budget"),
    ],
)
def test_a_schedule_that_cannot_run_is_refused(market, settings, message):
    seller = jp.OWel(schedule=jp.Schedule(alpha=0.1, delta=0.05, **settings))
    with pytest.raises(jp.InputError, match=message):
        jp.simulate(market, seller, rounds=1e6)


def test_a_scheduled_owel_agrees_with_the_listing_as_a_numpy_loop():
    # These constants are false, so that the counts are small. The steps are what is tested.
    constants = {"lambda_": 1.0, "beta": 1.0, "sigma": 2e4, "radius": 0.5, "price_ceiling": 1.0}
    schedule = jp.Schedule(alpha=1.6, delta=0.9, **constants)
    cost, slope = jp.schedule_cost(PAIR, schedule), PAIR.buyers.population.types["slope"]
    result = jp.simulate(PAIR, jp.OWel(schedule=schedule), rounds=1e7, seed=1)
    assert result.rounds == cost.rounds
    arrivals = iter(reference_draws(1, 0, cost.rounds, 2, 2)[0].reshape(-1, cost.restarts))

    def project(prices):
        prices = np.maximum(prices, 0)
        return prices / np.maximum(
            np.linalg.norm(prices, axis=1, keepdims=True) / cost.price_radius, 1
        )

    def bun_to_price(target):
        prices, path = project(np.ones((cost.restarts, 2))), []
        for _ in range(cost.descent):
            path.append(prices)
            bought = np.clip(slope[next(arrivals)] - prices, 0, 1)
            prices = project(prices - cost.price_step * (target - bought))
        average = np.mean(path, axis=0)
        tests = [np.clip(slope[next(arrivals)] - average, 0, 1) for _ in range(cost.validation)]
        return average[np.linalg.norm(np.mean(tests, axis=0) - target, axis=1).argmin()]

    target, targets = np.full(2, 0.2), []
    for _ in range(cost.ascent):
        targets.append(target)
        target = target + cost.target_step * (bun_to_price(target) - PAIR.cost)
        target = np.clip(target, cost.xi, 0.4 - cost.xi)
    assert cost.ascent > 1
    np.testing.assert_allclose(
        result.policy.prices[0], bun_to_price(np.mean(targets, 0)), atol=1e-4
    )


def test_a_scheduled_search_prices_the_nothing_good_too():
    market = jp.Market(jp.UnitDemand([[1.0, 0.5]]), cost=0, supply=1)
    schedule = jp.Schedule(epsilon=1, delta=0.5, lambda_=2, beta=1, sigma=30)
    found = jp.induce(market, [0.2, 0.5], rounds=1e6, eta=0.5, schedule=schedule)
    wanted = np.array([1.0, 0.5]) - 0.5 * np.log(np.array([0.2, 0.5]) / 0.3)
    np.testing.assert_allclose(found.policy.prices[0], wanted, atol=0.03)
