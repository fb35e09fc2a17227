"""A population with infinitely many types, and the samples that stand in for it."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprice.buyers.distributions import Distribution, Logit
from jaxprice.buyers.population import AbstractPopulation, Table
from jaxprice.core import compiling, draws, limits
from jaxprice.core.errors import InputError
from jaxprice.core.staging import Form, split
from jaxprice.core.tracing import is_traced, uses_tracers

# Digits of pi. Any key would do, and this one fixes the sample for good.
_FIXED_KEY: Any = (np.uint32(0x243F6A88), np.uint32(0x85A308D3))
_BLOCK = 2048  # Buyers in one call, so that one shape compiles.
_BYTES_PER_CELL = 24  # A number as it is drawn, in float64, and once more while it is checked.
_SCORING_STAGE = 2**32 - 1  # No run has this many stages, so no seller meets these buyers.


class Sample(AbstractPopulation):
    """Types whose parts are drawn independently. A part that is an array is shared by all."""

    parts: PyTree
    fixed: Any
    latent: Any
    """For mixed logit, `Logit.latent` of each buyer of the fixed sample."""

    def __init__(self, parts: PyTree) -> None:
        self.parts, self.fixed = parts, None
        size = max(law.sample for law in _leaves(parts) if is_law(law))

        def types(rows: Any, latent: bool = False) -> PyTree:
            source = draws.threefry(_FIXED_KEY, (rows, jnp.zeros_like(rows)))
            return jax.vmap(lambda source: _drawn(parts, source, latent))(source)

        rows = np.arange(size, dtype=np.uint32)
        cells = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(types, rows)))
        limits.require_memory(
            _BYTES_PER_CELL * cells, "The fixed sample", "Pass a smaller sample=."
        )
        if uses_tracers(types, rows):
            self.fixed = Table(types(jnp.asarray(rows)))
            self.latent = types(jnp.asarray(rows), latent=True) if _is_mixed(parts) else None
            return
        with jax.core.eval_context():  # Known numbers give a known sample, inside `jit` too.
            drawn = compiling.jit(types)(rows)
            self.fixed = Table(jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), drawn))
            self.latent = (
                _rows(parts, True, np.array(_FIXED_KEY), 0, size) if _is_mixed(parts) else None
            )

    def redrawn(self, seed: int, first: int, count: int) -> Self:
        """The same law, with these rows of the seed's endless sample in place of the fixed one."""
        key = draws.stream_keys(seed, _SCORING_STAGE)[draws.Stream.BUYERS]
        latent = None if self.latent is None else _rows(self.parts, True, key, first, count)
        return self.replace(fixed=Table(_rows(self.parts, False, key, first, count)), latent=latent)

    def table(self) -> Table:
        """The types over which expectations are taken."""
        return self.fixed

    def slim(self) -> Self:
        """The population without what only evaluation needs."""
        return self.replace(fixed=None, latent=None)

    def locate(self, source: draws.Words, season: Any = 0) -> draws.Words:
        return source

    def fetch(self, source: draws.Words) -> PyTree:
        return _drawn(self.parts, source)


def is_law(given: Any) -> bool:
    return isinstance(given, Distribution)


def population_of(types: PyTree, weights: Any, seasons: Any = None) -> AbstractPopulation:
    """A sample if any part of `types` is a distribution, and otherwise a table."""
    if not any(map(is_law, _leaves(types))):
        return Table(types, weights, seasons)
    if weights is not None or seasons is not None:
        name = "weights" if seasons is None else "seasons"
        raise InputError(f"{name} are for a table of buyers, not a distribution. Leave them out.")
    return Sample(types)


def _leaves(parts: PyTree) -> list[Any]:
    return jax.tree.leaves(parts, is_leaf=is_law)


def _is_mixed(parts: PyTree) -> bool:
    return type(parts) is Logit and (is_traced(parts.root) or bool(parts.root.any()))


def _rows(parts: PyTree, latent: bool, key: np.ndarray, first: int, count: int) -> PyTree:
    form, arrays = split(parts)
    draw, arrays = _compiled(form, latent), jax.device_put(arrays)
    blocks = [draw(arrays, key, np.uint32(row)) for row in range(first, first + count, _BLOCK)]
    return jax.tree.map(lambda *each: np.concatenate(each, dtype=np.float64)[:count], *blocks)


@functools.lru_cache(maxsize=64)
def _compiled(form: Form, latent: bool) -> Callable[..., PyTree]:
    def block(arrays: list[Any], key: Any, first: Any) -> PyTree:
        source = draws.words(key, first + jnp.arange(_BLOCK, dtype=jnp.uint32), jnp.uint32(0))
        return jax.vmap(lambda source: _drawn(form.fill(arrays), source, latent))(source)

    return compiling.jit(block, jax.default_backend())


def _drawn(parts: PyTree, source: draws.Words, latent: bool = False) -> PyTree:
    leaves, structure = jax.tree.flatten(parts, is_leaf=is_law)
    for index, part in enumerate(leaves):
        own = draws.threefry(source, (jnp.uint32(index), jnp.uint32(0)))
        if is_law(part):
            leaves[index] = part.latent(own) if latent else part.draw(own)
        else:
            leaves[index] = jnp.asarray(part, float)
    return jax.tree.unflatten(structure, leaves)
