"""Which buyer type arrives."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt32

from jaxprice.core import checks, draws
from jaxprice.core.errors import InputError
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.tracing import is_traced, numpy_for


class AbstractPopulation(Record):
    """A law of buyer types: the engine draws from it, and evaluation averages over its table."""

    @abc.abstractmethod
    def table(self) -> "Table":
        """The types over which expectations are taken."""

    @abc.abstractmethod
    def slim(self) -> Self:
        """The population without what only evaluation needs."""

    @abc.abstractmethod
    def locate(self, source: draws.Words) -> Any:
        """The part of a draw that needs no more than a word or two of memory."""

    @abc.abstractmethod
    def fetch(self, place: Any, /) -> PyTree:
        """The type that `locate` chose."""


class Table(AbstractPopulation):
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
        even = not is_traced(self.weights) and self.weights.min() == self.weights.max()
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
    if not is_traced(found):
        _require_weights(found)
    found /= found.max()
    return found / found.sum()


def _require_weights(found: Float[np.ndarray, " types"]) -> None:
    if (bad := np.flatnonzero(~np.isfinite(found) | (found < 0))).size:
        raise InputError(
            f"The weight of buyer type {bad[0] + 1} is {found[bad[0]]:g}. "
            "Give a finite number, 0 or more."
        )
    if not found.any():
        raise InputError("The weights sum to zero. Give some buyer type a positive weight.")


def _alias_table(
    shares: Float[AnyArray, " types"],
) -> tuple[UInt32[AnyArray, " types"], Int[AnyArray, " types"]]:
    """Lay the light rows' deficits and the heavy rows' surpluses along one line, and match them."""
    xp, mass = numpy_for(shares), shares * len(shares)
    heavy = mass >= xp.minimum(1.0, mass.max())

    def line(rows: AnyArray, lengths: AnyArray) -> AnyArray:
        # A parallel sum rounds each prefix on its own. This one rises at `rows` alone.
        return xp.maximum.accumulate(xp.where(rows, xp.where(rows, lengths, 0).cumsum(), 0))

    deficits, surpluses = xp.pad(line(~heavy, 1 - mass), (1, 0)), line(heavy, mass - 1)
    donor = xp.searchsorted(surpluses, deficits[:-1], side="right")
    # A heavy row that gave more than its surplus is topped up by the next one.
    given = deficits[xp.searchsorted(deficits[:-1], surpluses, side="left")]
    rank = heavy.cumsum()
    alias = xp.where(heavy, xp.searchsorted(rank, rank, side="right"), donor)
    keep = xp.rint(xp.where(heavy, 1 - (given - surpluses), mass) * 2.0**32)
    return (
        xp.clip(keep, 0, 2.0**32 - 1).astype(np.uint32),
        xp.minimum(alias, rank.argmax()).astype(np.int32),
    )
