"""Frozen pytrees: numbers are leaves, and sizes and choices are static."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np

T = TypeVar("T")

# A record holds float64 NumPy arrays on the host, and JAX arrays inside the engine.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Any
else:
    AnyArray = jax.Array | np.ndarray


class Record(eqx.Module):
    """A frozen dataclass that JAX transformations see through."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. It skips the constructor, so it works on tracers."""
        if unknown := changes.keys() - self.__dataclass_fields__.keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}.")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


def select(condition: Any, chosen: T, otherwise: T) -> T:
    """`jnp.where` over every leaf of two pytrees."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), chosen, otherwise)


def when(condition: Any, action: Callable[[T], T], state: T) -> T:
    """Apply `action` if the condition holds. One that all runs share stays a real branch."""
    return jax.lax.cond(condition, lambda: action(state), lambda: state)
