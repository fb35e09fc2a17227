"""The count of rounds by which a seller times its reviews."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxprice.core.record import Record
from jaxprice.sellers.protocol import Observation


class Reviews(Record):
    """The rounds answered so far, and the count at which the next review is due."""

    done: Int[Array, ""]
    due: Int[Array, ""]

    @classmethod
    def first_at(cls, due: Int[Array, ""] | int) -> Self:
        return cls(jnp.int32(0), jnp.asarray(due, jnp.int32))

    @property
    def wait(self) -> Int[Array, ""]:
        return self.due - self.done

    def after(self, observation: Observation) -> Self:
        """Empty places count too, so that all runs review together."""
        return self.replace(done=self.done + len(observation.served))
