"""A couple of seconds of one cell's work. It touches no disk, so any worker can do it."""

import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxprice.buyers.market import Market
from jaxprice.core import draws
from jaxprice.engine.blocks import chunks
from jaxprice.engine.job import Job, make_job, make_plan
from jaxprice.engine.program import Program, local_devices
from jaxprice.evaluation.evaluate import evaluate, excess
from jaxprice.experiments.recording import real_policy, recorded_rounds
from jaxprice.experiments.sale import Totals, overselling
from jaxprice.experiments.sell import sale_job, sale_rounds
from jaxprice.files.arrays import named_arrays, with_arrays
from jaxprice.sellers.baselines import as_seller
from jaxprice.study.modules import install
from jaxprice.study.plan import Cell

SECONDS = 1.5
CURVE_RUNS, CURVE_POINTS = 128, 12
Arrays = dict[str, np.ndarray]
_PREPARING = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Setup:
    """All that a worker needs for a cell. Two are equal when their keys are."""

    key: str
    cell: Cell = dataclasses.field(compare=False)
    market: Callable[[], Market] = dataclasses.field(compare=False)
    seller: Callable[[], Any] = dataclasses.field(compare=False)
    """These two are fetched after `sources` are installed, as they may need those modules."""
    sources: dict[str, bytes] = dataclasses.field(compare=False)
    stockout: str | None = dataclasses.field(compare=False)
    block: int = dataclasses.field(compare=False)
    float64: bool = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class Piece:
    """The runs from `first` up to `stop`, and where the first of their blocks had got to."""

    first: int
    stop: int
    checkpoint: Arrays | None = None


def curve_rounds(cell: Cell, selling: bool) -> list[int]:
    if selling:
        return sale_rounds(2 * CURVE_POINTS, cell.rounds, cell.cohort)
    return recorded_rounds(CURVE_POINTS, cell.rounds)


def work(setup: Setup, piece: Piece) -> tuple[Arrays | None, Piece | None]:
    """The rows of the runs that were finished in time, and what is left of the piece."""
    with jax.enable_x64(setup.float64):
        with _PREPARING:
            runner = _runner(setup)
        deadline, left = time.monotonic() + SECONDS, piece
        parts: list[Arrays] = []
        while left.first < piece.stop and not (parts and time.monotonic() > deadline):
            rows, left = runner.advance(left, deadline)
            if rows is None:
                break
            parts.append(rows)
    joined = (
        {name: np.concatenate([p[name] for p in parts]) for name in parts[0]} if parts else None
    )
    return joined, left if left.first < piece.stop else None


class _Runner:
    """A cell, compiled. Run i always sits at place i % block of a block, so its bits never vary."""

    market: Market

    def __init__(self, setup: Setup) -> None:
        for name, source in setup.sources.items():
            install(name, source)
        cell, devices = setup.cell, local_devices()
        self.market, seller = setup.market(), setup.seller()
        self.job = _job(self.market, seller, cell, setup.stockout)
        self.program, self.block = Program(self.job, devices), setup.block
        self.size = setup.block * len(devices)
        self.points = curve_rounds(cell, setup.stockout is not None)
        block, policy = self.program.advance(self._begin(0), 0)
        self.reading = self._read(block, policy)

    def advance(self, piece: Piece, deadline: float) -> tuple[Arrays | None, Piece]:
        start = piece.first - piece.first % self.block
        stops = self.points if start < CURVE_RUNS else self.points[-1:]
        block, readings = self._resumed(start, piece.checkpoint)
        for now, policy, at_stop in chunks(self.program, block, self.job, stops[len(readings) :]):
            if at_stop:
                readings.append(self._read(now, policy))
            if len(readings) < len(stops) and time.monotonic() > deadline:
                checkpoint = named_arrays((now, readings), "") | {
                    "readings": np.array(len(readings))
                }
                return None, dataclasses.replace(piece, checkpoint=checkpoint)
        stop = min(piece.stop, start + self.size)
        parts = list(self._rows(start, stop, jax.tree.map(lambda *each: np.stack(each), *readings)))
        kept = slice(piece.first - start, stop - start)
        rows = {name: np.concatenate([part[name] for part in parts])[kept] for name in parts[0]}
        return rows, Piece(stop, piece.stop)

    def _begin(self, start: int) -> Any:
        return self.program.begin(np.arange(start, start + self.size, dtype=np.uint32))

    def _read(self, block: Any, policy: Any) -> Any:
        return jax.tree.map(np.asarray, (policy, block.runs.books))

    def _resumed(self, start: int, checkpoint: Arrays | None) -> tuple[Any, list[Any]]:
        fresh = self._begin(start)
        # A checkpoint from another count of devices, or another release, is started afresh.
        with contextlib.suppress(KeyError):
            if checkpoint is not None:
                like = fresh, [self.reading] * int(checkpoint["readings"])
                block, readings = with_arrays(like, "", checkpoint)
                return self.program.placed(block, like=fresh), jax.tree.map(np.asarray, readings)
        return fresh, []

    def _rows(self, start: int, stop: int, readings: Any) -> Iterator[Arrays]:
        for first in range(start, stop, self.block):
            one = slice(first - start, first - start + self.block)
            policies, books = jax.tree.map(lambda leaf, one=one: leaf[:, one], readings)
            policies, run = real_policy(policies, self.job), np.arange(first, first + self.block)
            watched = first < CURVE_RUNS
            figures = self._learned(policies, watched) if books is None else self._sold(books)
            for name in ("welfare_curve", "excess_curve"):
                # Rows past the first few store no curve; the store drops these placeholders.
                figures[name] = (
                    figures[name].T if watched else np.zeros((len(run), len(self.points)))
                )
            yield {"run": run, "prices": policies.prices[-1], "eta": policies.eta[-1], **figures}

    def _learned(self, policies: Any, watched: bool) -> Arrays:
        last = evaluate(self.market, policies[-1])
        curves = evaluate(self.market, policies) if watched else last
        figures = {"welfare": last.welfare, "excess": last.excess, "demand": last.demand}
        return figures | {"welfare_curve": curves.welfare, "excess_curve": curves.excess}

    def _sold(self, books: Any) -> Arrays:
        totals, supply = Totals.of(books, self.job.terms), self.market.supply
        points = np.array(self.points[-len(totals.sold) :])
        return {
            "welfare": totals.welfare[-1],
            "excess": excess(totals.sold[-1], points[-1] * supply * (1 + 1e-14)),
            "revenue": totals.revenue[-1],
            "served": totals.served[-1].astype(np.int64),
            "sold": totals.sold[-1],
            "welfare_curve": totals.welfare,
            "excess_curve": overselling(totals.sold, points, supply),
        }


_runner = functools.lru_cache(maxsize=4)(_Runner)


def _job(market: Market, seller: Any, cell: Cell, stockout: str | None) -> Job:
    if stockout is not None:
        return sale_job(market, seller, cell.rounds, cell.seed, stockout, cell.cohort)
    driven = as_seller(seller)
    job = make_job(
        market, driven, make_plan(driven, cell.rounds, cell.cohort), draws.stream_keys(cell.seed)
    )
    if int(job.plan.rounds) != cell.rounds:
        raise ValueError(f"This schedule takes {int(job.plan.rounds)} rounds. Set rounds to that.")
    return job
