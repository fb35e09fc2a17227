"""Gamma draws that vectorize. On a CPU, `jax.random.gamma` loops over them one by one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray, UInt32

from jaxprice.core import draws, fastmath

SMALL = 0.1
"""Below this, the test of acceptance is a series, since its terms would cancel in float32."""


def gamma(key: PRNGKeyArray, shape: Float[Array, "*size"]) -> Float[Array, "*size"]:
    """Marsaglia and Tsang's method (2000), for shapes of 1 or more."""
    words = draws.spread(tuple(jax.random.key_data(key)[:2]), 2 * shape.size).reshape(2, -1)
    return _drawn(*words, lax.stop_gradient(shape.ravel())).reshape(shape.shape)


@jax.custom_batching.custom_vmap
def _drawn(
    first: UInt32[Array, " n"], second: UInt32[Array, " n"], shape: Float[Array, " n"]
) -> Float[Array, " n"]:
    middle = shape - 1 / 3

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        found, count = carry
        normal_bits, test_bits = (draws.spread((first, second), 1, 2 * count + i) for i in (0, 1))
        normal = 2**0.5 * lax.erf_inv(2 * draws.uniform(normal_bits[:, 0]) - 1)
        t = normal * lax.rsqrt(9 * middle)
        # With v = (1 + t)**3, the logarithm of the chance of acceptance, over 3 * middle.
        whole = fastmath.log(jnp.maximum(1 + t, 1e-30)) - t * (1 - t * (1 / 2 - t / 3))
        series = -(t**4) * (1 / 4 - t * (1 / 5 - t / 6))
        chance = 3 * middle * jnp.where(jnp.abs(t) < SMALL, series, whole)
        rejected = (t <= -1) | (-draws.exponential(test_bits[:, 0]) >= chance)
        return jnp.where((found != 0) | rejected, found, middle * (1 + t) ** 3), count + 1

    start = jnp.zeros_like(shape), jnp.uint32(0)
    return lax.while_loop(lambda carry: (carry[0] == 0).any(), attempt, start)[0]


@_drawn.def_vmap
def _(size: int, batched: Any, *arrays: Array) -> tuple[Array, bool]:
    """The draws of all runs lie along one axis, so that each attempt fills whole vectors."""
    flat = (jnp.broadcast_to(each, (size, each.shape[-1])).ravel() for each in arrays)
    return _drawn(*flat).reshape(size, -1), True
