"""Call a user's function in float32 and in float64, though it closes over NumPy arrays.

JAX 0.10 remembers the precision in which it first met a NumPy array, for as long as any traced
program holds it, and fails when the same array is then met in the other precision.
"""

import gc
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree


def call(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with copies of the arrays that it closes over."""
    try:
        return _on_copies(function, arguments)
    except TypeError as error:
        if "same dtypes" not in str(error):
            raise
    jax.clear_caches()  # A program of the user's own holds the array.
    gc.collect()
    return _on_copies(function, arguments)


def _on_copies(function: Callable[..., PyTree], arguments: PyTree) -> PyTree:
    program, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
    copies = [
        np.array(held, slot.aval.dtype) if isinstance(held, np.ndarray) else held
        for held, slot in zip(program.consts, program.jaxpr.constvars, strict=True)
    ]
    results = jax.core.eval_jaxpr(program.jaxpr, copies, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
