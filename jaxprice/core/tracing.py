"""Code that serves both layers: float64 NumPy on known numbers, and JAX on traced ones."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprice.core.errors import InputError


def is_traced(*trees: PyTree) -> bool:
    """Whether any number comes from `jit`, `vmap` or `grad`, so that its value is not known."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numpy_for(*trees: PyTree) -> Any:
    """`jax.numpy` if any number is traced, and otherwise NumPy."""
    return jnp if is_traced(*trees) else np


def require_concrete(function: str, twin: str | None, *trees: PyTree) -> None:
    """Refuse traced numbers in a function of the host, and name the pure one to use instead."""
    if is_traced(*trees):
        mend = f"Use jaxprice.{twin}, which is pure JAX." if twin else "Call it outside them."
        raise InputError(
            f"{function} runs on the host, so it cannot be called under jit, vmap or grad. {mend}"
        )
