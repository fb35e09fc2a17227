"""Where pieces of work run: threads of this process, or a dask cluster."""

import concurrent.futures
import contextlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, Protocol

from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.core.threads import with_settings
from jaxprice.engine.program import local_devices, threads
from jaxprice.study import placement


class Workers(Protocol):
    devices: int
    """How many blocks one piece advances at once."""

    def capacity(self) -> int:
        """How many pieces are worth having under way."""

    def pack(self, small: Any) -> Callable[[], Any]:
        """A function that gives a worker this object, which travels with each piece."""

    def share(self, name: str, large: Any) -> Callable[[], Any]:
        """The same for an object that travels once, and stays until it is released."""

    def release(self, names: Collection[str]) -> None:
        """Drop the shared objects that have these names."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Start a call, and return its future."""

    def finished(self, futures: Collection[Any]) -> list[tuple[Any, Any]]:
        """Wait a moment, and pair each finished future with its result or its exception."""


class _Threads:
    def __init__(self, pool: concurrent.futures.Executor, lanes: int) -> None:
        self._pool, self._lanes, self.devices = pool, lanes, len(local_devices())

    def capacity(self) -> int:
        return self._lanes

    def pack(self, small: Any) -> Callable[[], Any]:
        return lambda: small

    def share(self, name: str, large: Any) -> Callable[[], Any]:
        return self.pack(large)

    def release(self, names: Collection[str]) -> None:
        """Threads hold no copies."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._pool.submit(with_settings(function), *arguments)

    def finished(self, futures: Collection[Any]) -> list[tuple[Any, Any]]:
        done, _ = concurrent.futures.wait(futures, 5, concurrent.futures.FIRST_COMPLETED)
        return [(future, future.exception() or future.result()) for future in done]


def check_choice(workers: Any, scheduler: str | None) -> None:
    """Refuse a cluster that cannot be had, before anything is written, and make way for it."""
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one. Give only one.")
    if workers is not None:
        checks.count("workers", workers, most=1024)
    if workers is not None or scheduler is not None:
        try:
            import distributed  # noqa: F401
        except ImportError:
            raise InputError(
                'A cluster needs dask. Install the extra "cluster": pip install ".[cluster]" in '
                "the checkout."
            ) from None
        placement.start_without_reserving()
    if workers is not None:
        placement.require_divisible(local_devices())


@contextlib.contextmanager
def engaged(workers: int | None, scheduler: str | None, folder: Path | None) -> Iterator[Workers]:
    """The workers for the study that is kept in `folder`."""
    if workers is None and scheduler is None:
        lanes = threads(local_devices())
        with concurrent.futures.ThreadPoolExecutor(lanes) as pool:
            yield _Threads(pool, lanes)
    else:
        from jaxprice.study import cluster

        with cluster.joined(workers, scheduler, folder) as hired:
            yield hired
