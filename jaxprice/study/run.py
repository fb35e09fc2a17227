"""Run a study, or go on with one. Only this process writes."""

import collections
import dataclasses
import errno
import os
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from jaxprice.core.errors import ConvergenceError, InputError, note
from jaxprice.engine.progress import progress_bar
from jaxprice.evaluation.optimum import optimum
from jaxprice.study import manifest as manifests
from jaxprice.study.plan import StudyPlan, read_plan
from jaxprice.study.results import Study, load_study
from jaxprice.study.store import CellStore, write_manifest
from jaxprice.study.work import CURVE_RUNS, Piece, Setup, work
from jaxprice.study.workers import Workers, check_choice, engaged

_PIECE_WORK = 10**8  # Rounds and types times goods and runs: about a second.
_PIECE_CELLS = 2**17


def run_study(
    file: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Study:
    """Run the grid of a study file into the folder `out`, keeping all that is already there.

    A cell that fails is recorded in the result's `failed`, and tried again next time.

    Args:
        workers: Start a local dask cluster with this many processes.
        scheduler: The address of a dask cluster to join. Its workers need no shared disk.
        progress: Whether to show a bar. By default, in terminals and notebooks.
    """
    check_choice(workers, scheduler)
    plan, folder = read_plan(Path(file)), Path(out)
    try:
        with manifests.claimed(folder):
            writer = _Writer(folder, plan)
            if total := writer.rounds_left():
                with (
                    engaged(workers, scheduler, folder) as hired,
                    progress_bar(total, progress) as report,
                ):
                    writer.drive(hired, report)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            f"There is no room left for {folder}. Finished runs are kept: make room, and run the "
            "same command again."
        ) from None
    return load_study(folder)


class _Writer:
    def __init__(self, folder: Path, plan: StudyPlan) -> None:
        self.folder, self.plan = folder, plan
        self.manifest = manifests.opened(folder, plan)
        self.cells = self.manifest["cells"]
        write_manifest(folder, self.manifest)
        self.stores = [CellStore(folder, index) for index in range(len(self.cells))]
        self.missing = [store.missing(self.manifest["runs"]) for store in self.stores]

    def rounds_left(self) -> int:
        pairs = zip(self.cells, self.missing, strict=True)
        return sum(cell["rounds"] * (stop - first) for cell, gaps in pairs for first, stop in gaps)

    def drive(self, workers: Workers, report: Callable[[int], None]) -> None:
        """Keep a few pieces under way, and store each as it comes back."""
        fresh = self._pieces(workers)
        unfinished: collections.deque[Any] = collections.deque()
        running: dict[Any, Any] = {}
        last_cell = {cell.market: index for index, cell in enumerate(self.plan.cells)}
        while True:
            for _ in range(workers.capacity() - len(running)):
                task = unfinished.popleft() if unfinished else next(fresh, None)
                if task is not None:
                    running[workers.submit(work, *task[1:])] = task
            if not running:
                return
            oldest = min(task[0] for task in (*running.values(), *unfinished))
            workers.release({name for name, last in last_cell.items() if last < oldest})
            for future, outcome in workers.finished(running):
                index, setup, piece = running.pop(future)
                if isinstance(outcome, BaseException):
                    self._fail(index, outcome)
                    continue
                rows, left = outcome
                if rows is not None:
                    self.stores[index].add(rows, CURVE_RUNS)
                if left is not None and left.checkpoint is not None:
                    self.stores[index].save_checkpoint(left.first, left.checkpoint)
                if left is not None and self.cells[index]["error"] is None:
                    unfinished.append((index, setup, left))
                report(_rounds_done(piece, left, setup))

    def _pieces(self, workers: Workers) -> Iterator[tuple[int, Setup, Piece]]:
        for index, (cell, store) in enumerate(zip(self.plan.cells, self.stores, strict=True)):
            if not self.missing[index]:
                continue
            market, block = self.plan.markets[cell.market], self.cells[index]["block"]
            try:
                self._solve(cell.market)
            except (InputError, ConvergenceError) as error:
                self._fail(index, error)
                continue
            setup = Setup(
                key=uuid.uuid4().hex,
                cell=cell,
                market=workers.share(cell.market, market),
                seller=workers.pack(self.plan.sellers[index]),
                sources=self.plan.sources,
                stockout=self.plan.stockout,
                block=block,
                float64=self.manifest["float64"],
            )
            goods = len(market.goods)
            each = max(goods, 8) * (cell.rounds + len(market.buyers.weights))
            size = block * max(1, min(_PIECE_WORK // each, _PIECE_CELLS // goods) // block)
            size = max(size, block * workers.devices)
            for piece in _split(self.missing[index], size, store.checkpoints()):
                if self.cells[index]["error"] is None:
                    checkpoint = store.load_checkpoint(piece.first)
                    yield index, setup, dataclasses.replace(piece, checkpoint=checkpoint)

    def _solve(self, name: str) -> None:
        if self.manifest["markets"][name]["optimum"] is None:
            self.manifest["markets"][name]["optimum"] = optimum(self.plan.markets[name]).welfare
            write_manifest(self.folder, self.manifest)

    def _fail(self, index: int, error: BaseException) -> None:
        cell = self.cells[index]
        if cell["error"] is None:
            cell["error"] = f"{type(error).__name__}: {error}"
            write_manifest(self.folder, self.manifest)
            note(f"Cell {index} ({cell['seller']} on {cell['market']}) failed. {cell['error']}")


def _split(gaps: list[tuple[int, int]], size: int, checkpoints: list[int]) -> Iterator[Piece]:
    """Cut at multiples of `size`, and wherever a checkpoint can be picked up."""
    for first, stop in gaps:
        while first < stop:
            end = min(
                stop, first - first % size + size, *(run for run in checkpoints if run > first)
            )
            yield Piece(first, end)
            first = end


def _rounds_done(before: Piece, after: Piece | None, setup: Setup) -> int:
    def reached(piece: Piece) -> int:
        done = 0 if piece.checkpoint is None else int(piece.checkpoint.get("/0/done", 0))
        return piece.first * setup.cell.rounds + done * min(setup.block, piece.stop - piece.first)

    return max(reached(after or Piece(before.stop, before.stop)) - reached(before), 0)
