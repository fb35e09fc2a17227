"""The loop, compiled for the devices at hand."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree, UInt32

from jaxprice.core import compiling
from jaxprice.core.branching import least_of_batch
from jaxprice.core.draws import is_key
from jaxprice.core.policy import Policy
from jaxprice.core.staging import Form, split
from jaxprice.engine import loop
from jaxprice.engine.bound_seller import Own
from jaxprice.engine.job import Job
from jaxprice.engine.loop import Block

_EACH, _SHARED = PartitionSpec("runs"), PartitionSpec()
_BLOCK = Block(_EACH, _EACH, _SHARED)  # type: ignore[arg-type]
_UNKNOWN_MEMORY = 2**32  # Of a device that does not say.
_FILL = 0.75  # The rest of the memory is for scoring, and for the gaps between arrays.


def local_devices() -> tuple[Any, ...]:
    """The device that the user chose, or else all of this process's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def memory(device: Any) -> int:
    """The bytes that this process may hold on an accelerator."""
    return int((device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY))


def threads(devices: tuple[Any, ...]) -> int:
    """How many blocks to run at once. One call does not fill a CPU's cores."""
    if is_accelerator(devices[0]):
        return 1
    return max(1, cores() // len(devices))


def cores() -> int:
    """How many this process may use."""
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return len(usable) if usable else os.cpu_count() or 1


class Program:
    """A job on its devices. Each block is split evenly among them.

    The jobs `beside` it differ from it only in numbers, and take as many rounds. A device's runs
    are then split evenly among all the jobs, in their order.
    """

    def __init__(self, job: Job, devices: tuple[Any, ...], beside: Sequence[Job] = ()) -> None:
        form, arrays = _stacked([job, *beside]) if beside else split(job)
        burst = loop.BURST if is_accelerator(devices[0]) else 1
        self._begin, self._advance = _compiled(form, devices, bool(beside), burst)
        self._devices = devices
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

    def crowding(self, ids: UInt32[np.ndarray, " runs"], own: Own | None = None) -> float:
        """The memory that such a block needs, over what a device can give it. Nothing is run."""
        try:
            begin = self._begin.lower(self._arrays, ids, own).compile()
            advance = self._advance.lower(self._arrays, begin.out_info, np.int32(0)).compile()
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return 2  # A compiler may itself refuse what cannot fit. Half is worth a try.
        return max(map(_bytes, (begin, advance))) / (_FILL * min(map(memory, self._devices)))


def _bytes(compiled: Any) -> int:
    """What one call holds on each device, by the compiler's own account if it gives one."""
    if (held := compiled.memory_analysis()) is None:
        return 0
    return int(held.argument_size_in_bytes + held.temp_size_in_bytes + held.output_size_in_bytes)


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _stacked(jobs: Sequence[Job]) -> tuple[Form, list[Any]]:
    """The one form of some jobs, and their arrays with a leading axis of jobs."""
    forms, arrays = zip(*map(split, jobs), strict=True)
    if any(form != forms[0] for form in forms) or len({int(job.plan.rounds) for job in jobs}) > 1:
        raise ValueError("Jobs that differ in form or in rounds cannot share a block.")
    return forms[0], [
        (jnp if is_key(leaves[0]) else np).stack(leaves) for leaves in zip(*arrays, strict=True)
    ]


def _over_jobs(function: Callable[..., Any], inputs: Any, outputs: Any) -> Callable[..., Any]:
    """The function for stacked jobs. The specs say which arguments and results go by run."""

    def by_run(change: Callable[[Any], Any], specs: Any, tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda spec, part: jax.tree.map(change, part) if spec == _EACH else part, specs, tree
        )

    def stacked(arrays: list[Any], *arguments: Any) -> Any:
        axes = jax.tree.map(lambda spec: 0 if spec == _EACH else None, (inputs, outputs))
        jobs = len(arrays[0])
        arguments = by_run(
            lambda a: a.reshape(jobs, len(a) // jobs, *a.shape[1:]), inputs, arguments
        )
        results = jax.vmap(function, (0, *axes[0]), axes[1])(arrays, *arguments)
        return by_run(lambda a: a.reshape(jobs * a.shape[1], *a.shape[2:]), outputs, results)

    return stacked


def _in_step(job: Job) -> Job:
    """Stacked jobs take as many rounds. Told so, `vmap` keeps one clock and one loop for all."""
    plan = job.plan.replace(rounds=least_of_batch(job.plan.rounds))
    return job.replace(seller=job.seller.replace(plan=plan))


@functools.lru_cache(maxsize=64)
def _compiled(form: Form, devices: tuple[Any, ...], stacked: bool, burst: int) -> tuple[Any, ...]:
    def compile_(function: Callable[..., Any], inputs: Any, outputs: Any) -> Callable[..., Any]:
        def filled(arrays: list[Any], *arguments: Any) -> Any:
            job = form.fill(arrays)
            return function(_in_step(job) if stacked else job, *arguments)

        whole = _over_jobs(filled, inputs, outputs) if stacked else filled
        if len(devices) > 1:
            specs = {"in_specs": (_SHARED, *inputs), "out_specs": outputs}
            whole = jax.shard_map(whole, mesh=_mesh(devices), check_vma=False, **specs)
        # A block that needs none of the job's arrays must still lie where they do, or the loop
        # would compile a second time after its first chunk.
        return compiling.jit(whole, devices[0].platform, keep_unused=True)

    return (
        compile_(loop.begin, (_EACH, _EACH), _BLOCK),
        compile_(functools.partial(loop.advance, burst=burst), (_BLOCK, _SHARED), (_BLOCK, _EACH)),
    )
