import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp

ROWS = np.array([[1.0, 2.0, 1.5], [3.0, 0.5, 2.0], [2.0, 2.5, 0.1]])
TIED = np.array([[3.0, 3.2, 1.0], [0.2, 0.1, 4.0], [2.0, 2.5, 0.0]])
NEVER = np.where([[0, 0, 1], [1, 1, 1], [0, 1, 0]], np.nan, 0)
PRICES = np.array([0.7, 0.9, 1.3])


def roots(bundle, buyer):
    return (buyer * jnp.sqrt(bundle)).sum() ** 1.2


def logs(bundle, buyer):
    return (buyer * jnp.log1p(bundle)).sum()


def logit(x, **mixed):
    return jp.UnitDemand(jp.Logit(ROWS[0] + 9 * x, x / 2, sample=100, **mixed))


# Each is the noise, and a function from one number near 1 to the buyers and their bundles.
CASES = {
    "markup": ("markup", lambda x: (jp.UnitDemand(TIED * x + NEVER, [1, 2, 3 * x]), None)),
    "gumbel": ("gumbel", lambda x: (jp.UnitDemand(TIED * x), None)),
    "logit": ("none", lambda x: (logit(x), None)),
    "logit-markup": ("markup", lambda x: (logit(x), None)),
    "logit-gumbel": ("gumbel", lambda x: (logit(x), None)),
    "mixed-logit": ("markup", lambda x: (logit(x, sd=x, correlation=x / 4), None)),
    "quadratic": ("none", lambda x: (jp.Quadratic(ROWS * x, 1.1 * x), jp.Box(x))),
    "ces": ("none", lambda x: (jp.CES(ROWS * x, 0.4 * x, 0.6 * x), jp.Box(2 * x))),
    "cobb-douglas": ("none", lambda x: (jp.CobbDouglas(4 * x, ROWS * x / 8), jp.Box(x))),
    "simplex": ("none", lambda x: (jp.Concave(logs, ROWS * x, goods=3), jp.Simplex(1.8 * x))),
    "ball": ("none", lambda x: (jp.Concave(roots, ROWS * x, goods=3), jp.Ball(6 * x))),
}


def setting(kind, numbers):
    noise, make = CASES[kind]
    buyers, bundles = make(numbers[3])
    market = jp.Market(buyers, cost=0.1 * numbers[3], supply=1, bundles=bundles, max_value=99)
    return market, jp.Policy(numbers[:3], noise, 0 if noise == "none" else numbers[4])


def figures(outcome):
    return jnp.append(outcome.demand, jnp.stack([outcome.welfare, outcome.profit]))


@pytest.mark.parametrize("kind", CASES)
def test_it_equals_evaluate_and_its_gradient_equals_finite_differences(kind):
    point, mix = np.append(PRICES, [1.0, 0.3]), np.array([0.3, -0.7, 1.1, 1.0, 0.6])

    def summary(numbers):
        found = figures(jp.expected(*setting(kind, numbers)))
        return found @ mix, found

    with jax.enable_x64(True):
        both = jax.jit(jax.value_and_grad(summary, has_aux=True))
        (_, found), gradient = both(point)
        exact = jp.evaluate(*setting(kind, point))
        np.testing.assert_allclose(found[:4], [*exact.demand, exact.welfare], rtol=1e-6, atol=1e-9)
        if exact.profit is not None:
            np.testing.assert_allclose(found[4], exact.profit, rtol=1e-6)
        slopes = [(both(point + h)[0][0] - both(point - h)[0][0]) / 2e-5 for h in 1e-5 * np.eye(5)]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-5)
        for prices in ([np.inf, 0.9, 50.0], [np.inf] * 3, [0.0, 0.0, 1.0]):
            assert np.isfinite(both(np.append(prices, point[3:]))[1]).all()


@pytest.mark.parametrize("kind", ["markup", "gumbel", "logit-markup", "ces", "ball"])
def test_float32_agrees_with_evaluate_and_has_finite_gradients(kind):
    def welfare(numbers):
        return jp.expected(*setting(kind, numbers)).welfare

    both = jax.jit(jax.value_and_grad(welfare))
    for prices in ([np.inf, 0.9, 50.0], [np.inf] * 3, [0.0, 0.0, 1.1]):
        assert np.isfinite(both(np.append(prices, [1.0, 1e-4]))[1]).all()
    point = np.append(PRICES, [1.0, 0.3])
    exact = [
        jp.evaluate(*setting(kind, point + h * np.eye(5)[0])).welfare for h in (0, -1e-3, 1e-3)
    ]
    value, gradient = both(point)
    assert value == pytest.approx(exact[0], rel=2e-4)
    assert gradient[0] == pytest.approx((exact[2] - exact[1]) / 2e-3, rel=1e-2, abs=1e-3)


@pytest.mark.parametrize("noise", ["markup", "gumbel"])
@pytest.mark.parametrize("law", ["table", "logit", "mixed"])
def test_profit_is_what_simulated_buyers_pay(noise, law):
    random, count, eta = np.random.default_rng(0), 400_000, 0.8
    means, spread = ROWS[0] + (9 if noise == "gumbel" else 0), 0.3 * (law == "mixed")
    luck = random.gumbel(size=(count, 4))
    values = means + spread * random.normal(size=(count, 3)) + 0.5 * (luck[:, 1:] - luck[:, :1])
    buyers = jp.UnitDemand(jp.Logit(means, 0.5, sd=spread))
    if law == "table":
        buyers, values = jp.UnitDemand(TIED), TIED[random.integers(3, size=count)]
    shocks = random.exponential(size=(count, 4))
    posted = PRICES + eta * (shocks if noise == "markup" else np.log(shocks / shocks[:, :1]))[:, 1:]
    posted -= posted.min(1, initial=0, keepdims=True)
    utility = values - posted
    earned = (posted[np.arange(count), utility.argmax(1)] - 0.1) * (utility.max(1) >= 0)
    market = jp.Market(buyers, cost=0.1, supply=1)
    found = jax.jit(lambda prices: jp.expected(market, jp.Policy(prices, noise, eta)))(PRICES)
    error = earned.std() * np.sqrt(1 / count + (law == "mixed") / len(buyers.weights))
    assert abs(found.profit - earned.mean()) < 4.5 * error


@pytest.mark.parametrize(
    "rules", [{}, {"ties": "last"}, {"ties": "random"}, {"indifferent": "leaves"}], ids=str
)
def test_tie_rules_hold_in_float32_beside_a_huge_price(rules):
    values = [[0.3, 0.5, 1], [0.1, 0.3, 1], [0.4, 0.61, 1], [np.nan] * 3]
    market, prices = jp.Market(jp.UnitDemand(values, **rules), cost=0, supply=1), [0.1, 0.3, 1e6]
    found = jax.jit(jp.expected)(market, jnp.array(prices))
    np.testing.assert_allclose(found.demand, jp.evaluate(market, prices).demand)


def test_stacked_markets_meet_a_batch_of_policies_and_withhold_goods_with_no_supply():
    markets = [
        jp.Market(jp.UnitDemand(ROWS, [1, 2, 3]), cost=0.1, supply=[1, 0, 1]),
        jp.Market(jp.UnitDemand(TIED + NEVER, [3, 1, 1]), cost=0.2, supply=1),
    ]
    policies = jp.Policy([PRICES, 2 * PRICES], "markup", [0.1, 0.5])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *markets)
    found = jax.jit(jax.vmap(lambda market: jp.expected(market, policies)))(stacked)
    for demand, market in zip(found.demand, markets, strict=True):
        np.testing.assert_allclose(demand, jp.evaluate(market, policies).demand, atol=1e-6)


def test_a_markup_too_loud_for_the_grid_falls_back_on_the_sample_as_evaluate_does():
    market = jp.Market(jp.UnitDemand(jp.Logit(ROWS[0], 1e-3, sample=100)), cost=0.1, supply=1)
    found = jax.jit(jp.expected)(market, policy := jp.Policy(PRICES, "markup", 0.5))
    np.testing.assert_allclose(found.demand, jp.evaluate(market, policy).demand, atol=1e-6)


def test_a_good_at_a_kink_does_not_move_with_its_price():
    def value(bundle, buyer):
        return buyer[0] * jnp.minimum(bundle[0], 0.5) + buyer[1] * jnp.log1p(bundle[1])

    market = jp.Market(jp.Concave(value, [[2, 3]], goods=2), cost=0, supply=1, max_value=9)
    slopes = jax.jit(jax.jacfwd(lambda prices: jp.expected(market, prices).demand))
    np.testing.assert_allclose(slopes(jnp.array([1.0, 2.0])), [[0, 0], [0, -3 / 4]], atol=1e-2)
