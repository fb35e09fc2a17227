"""A market built from traced numbers is the market built from known ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.buyers.population import Table

ROWS = np.array([[1.0, 2.0], [3.0, 0.5], [2.0, 2.5]])
WEIGHTS = np.array([1.0, 2.3, 4.1])


def logs(bundle, buyer):
    return (buyer * jnp.log1p(bundle)).sum()


def market(buyers, x, **terms):
    return jp.Market(buyers, cost=[0.1, x], supply=x, **terms)


MARKETS = {
    "table": lambda x: market(jp.UnitDemand([[x, np.nan], [1, 2], [3, x]], WEIGHTS + x), x),
    "stated": lambda x: market(jp.UnitDemand(ROWS), x, max_value=9 * x),
    "quadratic": lambda x: market(jp.Quadratic(ROWS * x, x), x, bundles=jp.Box(2 * x)),
    "ces": lambda x: market(jp.CES(ROWS, x, x), x),
    "cobb-douglas": lambda x: market(jp.CobbDouglas(x, ROWS * x / 5), x),
    "closure": lambda x: market(
        jp.Concave(lambda *given: x * logs(*given), ROWS, goods=2, respond=lambda _, top, b: top),
        0.5,
    ),
    "logit": lambda x: market(jp.UnitDemand(jp.Logit([x, 1], x, sd=x, sample=100)), x),
    "lognormal": lambda x: market(jp.UnitDemand(jp.LogNormal([0, x], x, x, sample=100)), x),
}


def numbers(tree):
    return [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]


@pytest.mark.parametrize("kind", MARKETS)
def test_traced_numbers_build_the_same_market(kind):
    built = jax.jit(lambda x: jax.tree.leaves(MARKETS[kind](x)))(0.5)
    for ours, theirs in zip(numbers(built), numbers(MARKETS[kind](0.5)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", ["table", "quadratic", "closure", "logit"])
def test_known_numbers_stay_known_inside_jit(kind):
    inside = []
    jax.jit(lambda: inside.extend(numbers(MARKETS[kind](0.5))))()
    for ours, theirs in zip(inside, numbers(MARKETS[kind](0.5)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_market_with_a_function_is_an_argument_of_jit():
    given = market(jp.Concave(logs, ROWS, goods=2), 0.5, max_value=3.0)
    assert jax.jit(lambda market: market.buyers.value(jnp.ones(2), ROWS[0]))(
        given
    ) == pytest.approx(3 * np.log(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: jp.UnitDemand(x), "values has shape"),
        (lambda x: jp.UnitDemand(ROWS, x), "2 weights but 3"),
        (lambda x: jp.Market(jp.UnitDemand([[1, 2, 3]]), cost=x, supply=1), "cost has 2 numbers"),
        (lambda x: jp.Market(jp.UnitDemand(ROWS), cost=x, supply=-1), "supply is -1"),
        (lambda x: jp.Quadratic(x[None], -1.0), "curvature of buyer type 1"),
        (lambda x: jp.CES(ROWS, x, 0.5), "rho has shape"),
        (lambda x: jp.Normal([0, 0], correlation=x), "correlation must be"),
        (lambda x: jp.Ball(x), "radius must be one"),
    ],
)
def test_shapes_and_known_values_are_checked_under_jit(build, message):
    with pytest.raises(jp.InputError, match=message):
        jax.jit(build)(jnp.ones(2))


def test_a_traced_alias_table_gives_each_type_its_weight():
    weights = np.random.default_rng(0).integers(0, 4, (4, 500)).astype(float)
    weights[0], weights[1, 1:] = 1, 0
    weights[1, 0] = 1
    tables = jax.jit(jax.vmap(lambda each: Table(np.zeros((500, 1)), each)))(weights)
    for keep, alias, given in zip(*numbers((tables.keep, tables.alias)), weights, strict=True):
        mass = keep / 2**32 + np.bincount(alias.astype(int), 1 - keep / 2**32, 500)
        np.testing.assert_allclose(mass, given / given.mean(), atol=1e-3)
        assert not mass[given == 0].any()


@pytest.mark.parametrize(
    "call",
    [
        lambda known, x: jp.evaluate(known, x),
        lambda known, x: jp.optimum(known.with_terms(x, x)),
        lambda known, x: jp.smoothed_optimum(known, x[0]),
        lambda known, x: jp.dual(known, 0.1, x),
        lambda known, x: jp.bundle_value(known, x),
        lambda known, x: jp.bundle_welfare(known, x),
    ],
)
def test_a_host_function_names_its_pure_twin(call):
    with pytest.raises(jp.InputError, match=r"runs on the host.*jaxprice\.expected"):
        jax.jit(lambda x: call(MARKETS["table"](0.5), x))(jnp.ones(2))
