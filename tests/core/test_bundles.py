import cvxpy as cp
import numpy as np
import pytest

import jaxprice as jp
from tests.divisible import BUNDLES, solved

LOADS = {"box": lambda x: 0 * cp.sum(x), "simplex": cp.sum, "ball": lambda x: cp.norm(x) / 0.7}


@pytest.mark.parametrize("shape", BUNDLES)
def test_projections_agree_with_cvxpy(shape):
    bundles, random = BUNDLES[shape].sized(tuple("abcd")), np.random.default_rng(0)
    for size in (0.1, 1, 3):
        point, supply, metric = random.normal(0.5, 1, 4) * size, *random.uniform(0.01, 1.5, (2, 4))
        x = cp.Variable(4)
        solved(-cp.sum_squares(x - point), [x >= 0, x <= bundles.upper, LOADS[shape](x) <= 1])
        np.testing.assert_allclose(bundles.project(point), x.value, atol=1e-4)

        reach = np.minimum(supply, bundles.upper)
        lower = 0.1 * reach / max(bundles.load(reach), 1)
        shrunk = [x >= lower, x <= 0.9 * reach, LOADS[shape](x) <= 0.9]
        solved(-cp.sum((x - point) ** 2 / metric), shrunk)
        np.testing.assert_allclose(
            bundles.project_within(point, supply, 0.1, metric), x.value, atol=1e-4
        )


@pytest.mark.parametrize("shape", BUNDLES)
@pytest.mark.parametrize("supply", [[1e-9] * 300, [1e9] * 300, [0] + [1] * 299])
def test_the_shrunken_set_is_never_empty_as_the_papers_would_be(shape, supply):
    bundles, supply = BUNDLES[shape], np.array(supply, float)
    inside = np.asarray(bundles.project_within(-np.ones(300), supply, 0.1))
    assert np.all((inside > 0) == (supply > 0))
    assert np.all(inside <= 0.9 * supply)
    assert bundles.load(inside) <= 0.9


@pytest.mark.parametrize("make", [jp.Box, jp.Simplex, jp.Ball])
@pytest.mark.parametrize("size", [0, -1, np.nan])
def test_an_empty_set_is_refused(make, size):
    with pytest.raises(jp.InputError, match="above 0"):
        make(size)
