"""Generated markets with shared resources, and their optimum by one plain linear program."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jaxprice as jp


def random_resources(random, goods, count=3, unit=1.0):
    uses = random.integers(1, 4, (count, goods)) * (random.uniform(size=(count, goods)) < 0.6)
    return jp.Resources(uses * unit, random.uniform(0.05, 0.5, count) * unit)


def random_network(seed=0, types=40, goods=5, supply=None, unit=1.0, **buyers):
    random = np.random.default_rng(seed)
    values = random.uniform(0, 10, (types, goods))
    resources = random_resources(random, goods, unit=unit)
    return jp.Market(jp.UnitDemand(values, **buyers), cost=1.0, supply=supply, resources=resources)


def all_limits(market):
    """`A` and `b`, with each good's own supply as a row."""
    own = np.isfinite(market.supply)
    uses = np.vstack([np.eye(len(own))[own], market.resources.uses])
    return uses, np.append(market.supply[own], market.resources.supply)


def by_linear_program(gains, weights, uses, supply):
    types, goods = gains.shape
    one_each = sparse.kron(sparse.eye_array(types), np.ones((1, goods)))
    matrix = sparse.vstack([one_each, sparse.csr_array(np.tile(uses, types))])
    return -linprog(-np.nan_to_num(gains).ravel(), matrix, np.append(weights, supply)).fun
