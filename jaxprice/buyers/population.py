"""Which buyer type arrives."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt32

from jaxprice.core import checks, draws
from jaxprice.core.errors import InputError
from jaxprice.core.record import AnyArray, Record


class Table(Record):
    """Finitely many buyer types. A draw takes constant time, by Walker's alias method."""

    types: PyTree[Float[AnyArray, "types ..."]]
    weights: Float[AnyArray, " types"]
    keep: UInt32[AnyArray, " types"] | None
    alias: Int[AnyArray, " types"] | None
    count: UInt32[AnyArray, ""] | None
    """How many of the rows are real, in a table that was padded."""

    def __init__(self, types: PyTree[Float[np.ndarray, "types ..."]], weights: Any = None) -> None:
        self.types, self.count = types, None
        self.weights = _shares(weights, len(jax.tree.leaves(types)[0]))
        even = self.weights.min() == self.weights.max()
        self.keep, self.alias = (None, None) if even else _alias_table(self.weights)

    def table(self) -> Self:
        """The types over which expectations are taken."""
        return self

    def slim(self) -> Self:
        """The population without what only evaluation needs."""
        return self.replace(weights=None)

    def padded(self, rows: int) -> Self:
        """A slim table filled up with rows that never arrive. A seed keeps its buyers."""
        count = len(jax.tree.leaves(self.types)[0])

        def filled(leaf: np.ndarray, axis: int) -> np.ndarray:
            return leaf.take(np.arange(rows), axis, mode="clip")

        keep, alias = jax.tree.map(lambda leaf: filled(leaf, -1), (self.keep, self.alias))
        types = jax.tree.map(lambda leaf: filled(leaf, 0), self.types)
        return self.replace(types=types, keep=keep, alias=alias, count=np.uint32(count))

    def locate(self, source: draws.Words) -> Int[AnyArray, "*batch"]:
        """The part of a draw that needs no more than a word or two of memory: here, the row."""
        count = len(jax.tree.leaves(self.types)[0]) if self.count is None else self.count
        row = draws.below(source[0], count)
        if self.keep is None:
            return row
        return jnp.where(source[1] < _row(self.keep, row), row, _row(self.alias, row))

    def fetch(self, row: Int[AnyArray, ""]) -> PyTree[Float[AnyArray, "..."]]:
        """The type that `locate` chose."""
        return jax.tree.map(lambda leaf: _row(leaf, row), self.types)


def _row(table: AnyArray, row: Int[AnyArray, "*batch"]) -> AnyArray:
    return jnp.asarray(table).at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shares(weights: Any, types: int) -> Float[np.ndarray, " types"]:
    if weights is None:
        return np.full(types, 1 / types)
    found = checks.array("weights", weights)
    if found.shape != (types,):
        raise InputError(
            f"There are {found.size} weights but {types} buyer types. Give one weight a type."
        )
    if (bad := np.flatnonzero(~np.isfinite(found) | (found < 0))).size:
        raise InputError(
            f"The weight of buyer type {bad[0] + 1} is {found[bad[0]]:g}. "
            "Give a finite number, 0 or more."
        )
    if not found.any():
        raise InputError("The weights sum to zero. Give some buyer type a positive weight.")
    found /= found.max()
    return found / found.sum()


def _alias_table(
    shares: Float[np.ndarray, " types"],
) -> tuple[UInt32[np.ndarray, " types"], Int[np.ndarray, " types"]]:
    """Lay the light rows' deficits and the heavy rows' surpluses along one line, and match them."""
    mass = shares * len(shares)
    is_heavy = mass >= min(1.0, mass.max())
    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    deficits = np.concatenate([[0.0], np.cumsum(1 - mass[light])])
    surpluses = np.cumsum(mass[heavy] - 1)
    keep, alias = mass.copy(), np.arange(len(mass), dtype=np.int32)
    alias[light] = heavy[np.searchsorted(surpluses[:-1], deficits[:-1], side="right")]
    # A heavy row that gave more than its surplus is topped up by the next one.
    given = deficits[np.searchsorted(deficits[:-1], surpluses, side="left")]
    keep[heavy] = 1 - (given - surpluses)
    alias[heavy[:-1]] = heavy[1:]
    return np.clip(np.rint(keep * 2**32), 0, 2**32 - 1).astype(np.uint32), alias
