import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprice as jp


@pytest.mark.parametrize("held", [False, True], ids=["fresh", "jitted by the user"])
def test_a_function_that_closes_over_numpy_arrays_serves_in_both_precisions(held):
    slopes = np.array([0.1, 0.05])

    def chances(prices):
        return 0.5 - jnp.exp(jnp.log(slopes * prices))

    own = jax.jit(chances)
    if held:
        own(jnp.ones(2))
    market = jp.Market(jp.ChoiceModel(chances, goods=2), cost=0)
    for _ in range(2):
        assert jp.expected(market, [2, 4]).profit == pytest.approx(1.8)
        assert jp.evaluate(market, [2, 4]).profit == pytest.approx(1.8, rel=1e-7)
    np.testing.assert_allclose(own(jnp.ones(2)), [0.4, 0.45], rtol=1e-6)


def test_a_valuation_may_close_over_numpy_arrays():
    worth = np.array([1.0, 2.0])
    buyers = jp.Concave(
        lambda bundle, _: (worth * jnp.log1p(bundle)).sum(),
        [[0.0]],
        goods=2,
        respond=lambda prices, upper, _: jnp.clip(worth / prices - 1, 0, upper),
    )
    market = jp.Market(buyers, cost=0.8, supply=9, bundles=jp.Box(5))
    np.testing.assert_allclose(jp.simulate(market, jp.AtCost(), rounds=4).demand, [[0.25, 1.5]])
