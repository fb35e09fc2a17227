"""A population with infinitely many types, and the fixed sample that stands in for it."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprice.buyers.distributions import Distribution
from jaxprice.buyers.population import Table
from jaxprice.core import draws, limits
from jaxprice.core.errors import InputError
from jaxprice.core.record import Record

_FIXED_KEY: Any = (np.uint32(0x243F6A88), np.uint32(0x85A308D3))


class Sample(Record):
    """Types whose parts are drawn independently. A part that is an array is shared by all."""

    parts: PyTree
    fixed: Any

    def __init__(self, parts: PyTree) -> None:
        self.parts, self.fixed = parts, None
        size = max(law.sample for law in _leaves(parts) if is_law(law))

        def types(rows: Any) -> PyTree:
            source = draws.threefry(_FIXED_KEY, (rows, jnp.zeros_like(rows)))
            return jax.vmap(lambda source: _drawn(parts, source))(source)

        rows = np.arange(size, dtype=np.uint32)
        cells = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(types, rows)))
        limits.require_memory(24 * cells, "The fixed sample", "Pass a smaller sample=.")
        drawn = jax.jit(types)(rows)
        self.fixed = Table(jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), drawn))

    def table(self) -> Table:
        """The types over which expectations are taken."""
        return self.fixed

    def slim(self) -> Self:
        """The population without what only evaluation needs."""
        return self.replace(fixed=None)

    def locate(self, source: draws.Words) -> draws.Words:
        return source

    def fetch(self, source: draws.Words) -> PyTree:
        return _drawn(self.parts, source)


def is_law(given: Any) -> bool:
    return isinstance(given, Distribution)


def population_of(types: PyTree, weights: Any) -> Any:
    """A sample if any part of `types` is a distribution, and otherwise a table."""
    if not any(map(is_law, _leaves(types))):
        return Table(types, weights)
    if weights is not None:
        raise InputError("weights are for a table of buyers, not a distribution. Leave them out.")
    return Sample(types)


def _leaves(parts: PyTree) -> list[Any]:
    return jax.tree.leaves(parts, is_leaf=is_law)


def _drawn(parts: PyTree, source: draws.Words) -> PyTree:
    leaves, structure = jax.tree.flatten(parts, is_leaf=is_law)
    for index, part in enumerate(leaves):
        own = draws.threefry(source, (jnp.uint32(index), jnp.uint32(0)))
        leaves[index] = part.draw(own) if is_law(part) else jnp.asarray(part, float)
    return jax.tree.unflatten(structure, leaves)
