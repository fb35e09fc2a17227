"""Split a pytree into the arrays that a compiled function takes, and the form that keys it."""

import contextlib
import contextvars
import dataclasses
import inspect
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

_OCCASION: contextvars.ContextVar[Hashable] = contextvars.ContextVar("occasion")


@dataclasses.dataclass(frozen=True)
class Form:
    """A pytree without its numbers. Two equal forms share a compilation."""

    structure: Any
    constants: tuple[Any, ...]

    def fill(self, arrays: list[Any]) -> PyTree:
        """The pytree again, around these arrays."""
        numbers = iter(arrays)
        leaves = [next(numbers) if held is None else held.value for held in self.constants]
        return jax.tree.unflatten(self.structure, leaves)


class _Constant:
    """A leaf that is compiled in. One that may have changed since last time equals nothing else."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self._key = (
            (type(value), value) if _is_frozen(value) else (_OCCASION.get(object()), id(value))
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


@contextlib.contextmanager
def unchanging(occasion: Hashable) -> Iterator[None]:
    """Promise that no object changes during one occasion, so that each shares its compilation."""
    token = _OCCASION.set(occasion)
    try:
        yield
    finally:
        _OCCASION.reset(token)


def split(tree: PyTree) -> tuple[Form, list[Any]]:
    """Arrays and floats are numbers. Whole numbers, words and other objects belong to the form."""
    leaves, structure = jax.tree.flatten(tree)
    is_number = [isinstance(leaf, jax.Array | np.ndarray | np.generic | float) for leaf in leaves]
    pairs = list(zip(leaves, is_number, strict=True))
    constants = tuple(None if number else _Constant(leaf) for leaf, number in pairs)
    arrays = [_own(leaf) for leaf, number in pairs if number]
    return Form(structure, constants), arrays


def _own(number: Any) -> Any:
    """A copy. JAX remembers a NumPy array's precision by its identity, even after x64 changes."""
    return number if isinstance(number, jax.Array) or np.size(number) > 2**20 else np.array(number)


def _is_frozen(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    compares_by_value = type(value).__eq__ is not object.__eq__
    stateless = getattr(value, "__dict__", None) == {}
    return compares_by_value or stateless or inspect.isroutine(value)
