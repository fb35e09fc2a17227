"""Kesten's rule (1958): let steps shrink only while the iterate hovers around its target."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxprice.core.record import Record

WINDOW_SHARE, LEAST_WINDOW = 0.25, 8
"""Drift is judged over this share of all expected sales so far, plus a few to start with."""
LEAST_MEMORY = 0.9
"""The window spans ten reviews or more, so that no single one decides."""
SIGNIFICANT = 2.0
"""Standard deviations of drift at which sales count as off target."""
DRIFT_CAP = 2.4
"""A drift kept just past that lets go soon after the price arrives."""
REWIND = 4
"""Off target, the clock shrinks this many times as fast as the window forgets."""
LEAST_REMEMBERED = 64
"""Sales. With a shorter memory, each single sale would throw the price far off."""


class Clock(Record):
    """Time in expected sales. It runs backwards while sales stay off target."""

    ticks: Float[Array, "*goods"]
    elapsed: Float[Array, "*goods"]
    drift: Float[Array, "*goods"]
    variance: Float[Array, "*goods"]

    @classmethod
    def start(cls, shape: tuple[int, ...]) -> Self:
        return cls(jnp.ones(shape), jnp.zeros(shape), jnp.zeros(shape), jnp.ones(shape))

    def advance(
        self,
        expected: Float[Array, "*goods"],
        surplus: Float[Array, "*goods"],
        noise: Float[Array, "*goods"],
    ) -> Self:
        """Count `expected` sales, missed by `surplus`. Chance alone has variance `noise`."""
        elapsed = self.elapsed + expected
        memory = jnp.maximum(1 - expected / (WINDOW_SHARE * elapsed + LEAST_WINDOW), LEAST_MEMORY)
        # Counting large swings as variance lets the clock run on through an oscillation.
        variance = memory**2 * self.variance + jnp.maximum(noise, surplus**2)
        drift, deviation = memory * self.drift + surplus, jnp.sqrt(variance)
        off_target = jnp.abs(drift) > SIGNIFICANT * deviation
        ticks = jnp.where(off_target, self.ticks * memory**REWIND, self.ticks + expected)
        drift = jnp.clip(drift, -DRIFT_CAP * deviation, DRIFT_CAP * deviation)
        ticks = jnp.maximum(ticks, _least_ticks(expected))
        return type(self)(ticks, elapsed, drift, variance)

    def forgetting(self, before: Self, advances: Float[Array, ""]) -> Self:
        """The clock held to what `advances` more like its last one, from `before`, would count."""
        expected = self.elapsed - before.elapsed
        most = jnp.maximum(advances * expected, LEAST_REMEMBERED)
        ticks = jnp.minimum(self.ticks, jnp.maximum(most, _least_ticks(expected)))
        return self.replace(ticks=ticks, elapsed=jnp.minimum(self.elapsed, most))


def _least_ticks(expected: Float[Array, "*goods"]) -> Float[Array, "*goods"]:
    """A price must not fall far between two reviews, or it would swing wider each time."""
    return jnp.maximum(expected * jnp.sqrt(jnp.sqrt(expected)) / 2, 1)
