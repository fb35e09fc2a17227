"""Where pieces of work run: threads of this process, or a dask cluster."""

import concurrent.futures
import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator
from typing import Any

from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.engine.program import local_devices, threads

_LOOPBACK = "127.0.0.1"


@dataclasses.dataclass(frozen=True)
class Workers:
    executor: concurrent.futures.Executor
    capacity: Callable[[], int]
    """How many pieces are worth having under way."""
    pack: Callable[[Any], Any]
    devices: int = 1
    """How many blocks one piece advances at once."""


def check_choice(workers: Any, scheduler: str | None) -> None:
    """Refuse a cluster that cannot be had, before anything is written."""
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


@contextlib.contextmanager
def engaged(workers: int | None, scheduler: str | None) -> Iterator[Workers]:
    if workers is None and scheduler is None:
        lanes = threads(local_devices())
        with concurrent.futures.ThreadPoolExecutor(lanes) as pool:
            yield Workers(pool, lambda: lanes, lambda parts: parts, len(local_devices()))
        return
    import cloudpickle

    with contextlib.ExitStack() as stack:
        client = stack.enter_context(_joined(scheduler or stack.enter_context(_local(workers))))
        # Dask sends a dead worker's pieces to another.
        executor = client.get_executor(pure=False)
        yield Workers(executor, lambda: 1 + sum(client.nthreads().values()), cloudpickle.dumps)


def _local(workers: int | None) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=int(workers or 1),
        threads_per_worker=1,
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        memory_limit=None,
        silence_logs=logging.ERROR,
    )


def _joined(cluster: Any) -> Any:
    from distributed import Client

    try:
        return Client(cluster, timeout=15, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot join the scheduler at {cluster}: {error}. Give the address that "
            "`dask scheduler` printed, such as tcp://host:8786."
        ) from None
