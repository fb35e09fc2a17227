"""Curves over rounds, as means over runs with 95% bands."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jaxprice.evaluation.intervals import interval
from jaxprice.plots.figure import legend, panels

Samples: TypeAlias = Float[np.ndarray, "points runs"]
Pair: TypeAlias = tuple[Int[np.ndarray, " points"], Samples | None, Samples]

_FLOOR = 1e-4  # Shares under this are drawn on a linear scale, so that 0 has a place.


def convergence(curves: Mapping[str, Pair], at_cost: tuple[Any, Any] | None = None) -> Figure:
    """The size of the gap and the excess, side by side. A gap of None has no value."""
    figure, (left, right) = panels(2)
    entries = {}
    for index, (name, (rounds, gap, excess)) in enumerate(curves.items()):
        if gap is not None:
            _band(left, rounds, np.abs(gap), index, floor=0)
        entries[name] = _band(right, rounds, excess, index, floor=0)
    for panel, level in zip((left, right), at_cost or (None, None), strict=True):
        if level is not None:
            entries["prices at cost"] = panel.axhline(abs(level), color="0.4", ls="--", lw=1)
        panel.set(xscale="log", xlabel="buyers seen")
        panel.set_yscale("symlog", linthresh=_FLOOR, linscale=0.4)
        low, high = panel.dataLim.intervaly if panel.lines else (0, 1)
        panel.set_ylim(low / 2 if low > _FLOOR else -_FLOOR / 8, max(2 * high, 10 * _FLOOR))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    left.set_title("|gap|: distance from the best welfare", loc="left")
    right.set_title("excess: demand beyond supply", loc="left")
    legend(figure, entries)
    return figure


def _band(
    panel: Axes, rounds: Int[np.ndarray, " points"], samples: Samples, index: int, floor: float
) -> Any:
    mean, color = interval(samples), f"C{index % 10}"
    if mean.low is not None and mean.high is not None:
        low = np.maximum(mean.low, floor)
        panel.fill_between(rounds, low, mean.high, color=color, alpha=0.2, lw=0)
    style = ("-", ":", "-.")[index // 10 % 3]
    return panel.plot(rounds, mean.mean, color=color, ls=style, marker="o", ms=2.5)[0]
