"""From what was read of a cell's runs to the rows that a study keeps."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Int

from jaxprice.buyers.market import Market
from jaxprice.core.policy import Policy
from jaxprice.core.terms import Terms
from jaxprice.engine.stock import COVER_TOLERANCE, Books
from jaxprice.evaluation.evaluate import evaluate
from jaxprice.experiments.sale import Totals, overselling
from jaxprice.report.source import CURVES

Rows: TypeAlias = dict[str, Any]
"""Columns with a leading axis of runs. `history`, a policy, may stand in for the two curves."""


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return {
        name: jax.tree.map(lambda *each: np.concatenate(each), *(part[name] for part in parts))
        for name in parts[0]
    }


def between(rows: Rows, first: int, stop: int) -> Rows:
    """The rows of these runs. Runs come in order."""
    kept = slice(*np.searchsorted(rows["run"], [first, stop]))
    return {name: column[kept] for name, column in rows.items()}


def learned(market: Market, policies: Policy, recorded: Sequence[int], *, defer: bool) -> Rows:
    """Score policies by point and run. Only the last point is there for runs that keep no curve."""
    last, points = evaluate(market.after(recorded[-1], recorded[-1]), policies[-1]), len(recorded)
    figures = {"welfare": last.welfare, "excess": last.excess, "demand": last.demand}
    history = jax.tree.map(lambda leaf: _by_run(leaf, points), policies)
    if defer:
        return figures | {"history": history}
    if len(policies.eta) == 1:
        curves = (_by_run(figure[None], points) for figure in (last.welfare, last.excess))
        return figures | dict(zip(CURVES, curves, strict=True))
    return figures | scored_curves(market, history, recorded)


def scored_curves(market: Market, history: Policy, recorded: Sequence[int]) -> Rows:
    """Score policies by run and point, each in the season then in force."""
    seasons = np.array([market.season_after(seen, recorded[-1]) for seen in recorded])
    curves = np.empty((2, *history.eta.shape))
    for season in np.unique(seasons):
        points = np.flatnonzero(seasons == season)
        found = evaluate(market.after(recorded[points[0]], recorded[-1]), history[:, points])
        curves[:, :, points] = found.welfare, found.excess
    return dict(zip(CURVES, curves, strict=True))


def sold(market: Market, books: Books, terms: Terms, points: Int[np.ndarray, " points"]) -> Rows:
    """The same from the books of a sale, whose money is counted as in `terms`."""
    totals, capacity = Totals.of(books, terms), market.terms.capacity
    ahead = overselling(totals.sold, points[-len(totals.sold) :], capacity)
    return {
        "welfare": totals.welfare[-1],
        "excess": capacity.excess(totals.sold[-1] / (points[-1] * (1 + 2 * COVER_TOLERANCE))),
        "revenue": totals.revenue[-1],
        "served": totals.served[-1].astype(np.int64),
        "sold": totals.sold[-1],
        "welfare_curve": _by_run(totals.welfare, len(points)),
        "excess_curve": _by_run(ahead, len(points)),
    }


def _by_run(leaf: np.ndarray, points: int) -> np.ndarray:
    """A lone last point is repeated, as a placeholder that the stores drop."""
    return np.broadcast_to(leaf, (points, *leaf.shape[1:])).swapaxes(0, 1)
