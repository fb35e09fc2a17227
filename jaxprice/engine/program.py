"""The loop, compiled for the devices at hand."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import UInt32

from jaxprice.core import compiling
from jaxprice.core.policy import Policy
from jaxprice.core.staging import Form, split
from jaxprice.engine import loop
from jaxprice.engine.bound_seller import Own
from jaxprice.engine.job import Job
from jaxprice.engine.loop import Block

_EACH, _SHARED = PartitionSpec("runs"), PartitionSpec()
_BLOCK = Block(_EACH, _EACH, _SHARED)  # type: ignore[arg-type]


def local_devices() -> tuple[Any, ...]:
    """The device that the user chose, or else all of this process's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def threads(devices: tuple[Any, ...]) -> int:
    """How many blocks to run at once. One call does not fill a CPU's cores."""
    if devices[0].platform != "cpu":
        return 1
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return max(1, (len(usable) if usable else os.cpu_count() or 1) // len(devices))


class Program:
    """A job on its devices. Each block is split evenly among them."""

    def __init__(self, job: Job, devices: tuple[Any, ...]) -> None:
        form, arrays = split(job)
        self._begin, self._advance = _compiled(form, devices)
        self._arrays = jax.device_put(arrays, NamedSharding(_mesh(devices), _SHARED))
        self.steps = 16
        """The length of a chunk, as last measured. It changes no result."""

    def placed(self, block: Block, like: Block) -> Block:
        """A stored block, on the devices that `like` is on."""
        return jax.tree.map(lambda leaf, model: jax.device_put(leaf, model.sharding), block, like)

    def begin(self, ids: UInt32[np.ndarray, " runs"], own: Own | None = None) -> Block:
        return self._begin(self._arrays, ids, own)

    def advance(self, block: Block, stop: int) -> tuple[Block, Policy]:
        return jax.block_until_ready(self._advance(self._arrays, block, np.int32(stop)))


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


@functools.lru_cache(maxsize=64)
def _compiled(form: Form, devices: tuple[Any, ...]) -> tuple[Callable[..., Any], ...]:
    def compile_(function: Callable[..., Any], inputs: Any, outputs: Any) -> Callable[..., Any]:
        def filled(arrays: list[Any], *arguments: Any) -> Any:
            return function(form.fill(arrays), *arguments)

        if len(devices) > 1:
            specs = {"in_specs": (_SHARED, *inputs), "out_specs": outputs}
            filled = jax.shard_map(filled, mesh=_mesh(devices), check_vma=False, **specs)
        return compiling.jit(filled, devices[0].platform)

    return (
        compile_(loop.begin, (_EACH, _EACH), _BLOCK),
        compile_(loop.advance, (_BLOCK, _SHARED), (_BLOCK, _EACH)),
    )
