"""Random markets of divisible goods, each with the same valuation written for cvxpy."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxprice as jp

TYPES, GOODS = 5, 3
KINDS = ("quadratic", "ces", "cobb-douglas", "custom")
BUNDLES = {"box": jp.Box(0.6), "simplex": jp.Simplex(1.0), "ball": jp.Ball(0.7)}


def logarithmic(bundle, buyer):
    return (buyer * jnp.log1p(2 * bundle)).sum() + jnp.sqrt(0.1 + bundle.sum())


def random_divisible(kind, seed, shape="box"):
    random = np.random.default_rng(seed)
    table, other = random.uniform(0.2, 1.2, (2, TYPES, GOODS))
    weights = random.uniform(0.5, 2, TYPES)
    eighths = random.integers(1, 3, (TYPES, GOODS))
    buyers, value = {
        "quadratic": (
            lambda: jp.Quadratic(1 + table, other, weights),
            lambda x, i: (1 + table[i]) @ x - other[i] @ x**2 / 2,
        ),
        "ces": (
            lambda: jp.CES(table, 0.5, 0.75, weights),
            lambda x, i: cp.pnorm(cp.multiply(table[i] ** 2, x), 0.5) ** 0.75,
        ),
        "cobb-douglas": (
            lambda: jp.CobbDouglas(3 * other[:, 0], eighths / 8, weights),
            lambda x, i: (
                3
                * other[i, 0]
                * cp.geo_mean(cp.hstack([x, [1]]), [*eighths[i], 8 - eighths[i].sum()])
            ),
        ),
        "custom": (
            lambda: jp.Concave(logarithmic, table, weights, goods=GOODS),
            lambda x, i: table[i] @ cp.log1p(2 * x) + cp.sqrt(0.1 + cp.sum(x)) - 0.1**0.5,
        ),
    }[kind]
    cost, supply = random.uniform(0.05, 0.3, GOODS), [*random.uniform(0.1, 0.4, 2), 2.0]
    return jp.Market(buyers(), cost=cost, supply=supply, bundles=BUNDLES[shape]), value


def limits(market, bundles):
    """The bundle set as cvxpy constraints on a row for each type."""
    shape = market.terms.bundles
    if isinstance(shape, jp.Box):
        return [bundles >= 0, bundles <= shape.upper[None]]
    if isinstance(shape, jp.Simplex):
        return [bundles >= 0, cp.sum(bundles, axis=1) <= shape.total]
    return [bundles >= 0, cp.norm(bundles, axis=1) <= shape.radius]


def solved(objective, constraints):
    problem = cp.Problem(cp.Maximize(objective), constraints)
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
