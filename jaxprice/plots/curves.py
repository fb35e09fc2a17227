"""Curves over rounds, as means over runs with 95% bands."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, NullLocator

from jaxprice.evaluation.intervals import Margin, growth_exponent, interval
from jaxprice.plots.figure import legend, panels

Samples: TypeAlias = Float[np.ndarray, "points runs"]
Pair: TypeAlias = tuple[Int[np.ndarray, " points"], Samples | None, Samples]
Margins: TypeAlias = Mapping[str, tuple[Margin, Margin]] | None
"""By name, what a sample of buyers adds to the bands of a pair of curves."""

_FLOOR = 1e-4  # Shares under this are drawn on a linear scale, so that 0 has a place.
_MANY_DECADES = 100  # An axis that spans this factor has two powers of ten to go by.
_SHARED_UNITS = "summed resource use"
_LOST = {"welfare": "money", "profit": "profit lost"}
_MOST_SEASONS = 12  # The boundaries of more would crowd together on a logarithmic axis.


def convergence(
    curves: Mapping[str, Pair],
    at_cost: tuple[Any, Any] | None = None,
    margins: Margins = None,
    seasons: int = 1,
    objective: str = "welfare",
) -> Figure:
    """The size of the gap and the excess, side by side. A gap of None has no value."""
    figure, (left, right) = panels(2)
    entries = {}
    for index, (name, (rounds, gap, excess)) in enumerate(curves.items()):
        first, second = (margins or {}).get(name, (0.0, 0.0))
        if gap is not None:
            _band(left, rounds, np.abs(gap), first, index, floor=0)
        entries[name] = _band(right, rounds, excess, second, index, floor=0)
    seen = np.concatenate([curve[0] for curve in curves.values()])
    for panel, level in zip((left, right), at_cost or (None, None), strict=True):
        if level is not None:
            entries["prices at cost"] = panel.axhline(abs(level), color="0.4", ls="--", lw=1)
        for season in range(1, seasons if seasons <= _MOST_SEASONS else 0):
            start = season * seen.max() / seasons
            entries["new season"] = panel.axvline(start, color="0.6", ls=":", lw=1)
        panel.set(xscale="log", xlabel="buyers seen")
        panel.set_yscale("symlog", linthresh=_FLOOR, linscale=0.4)
        if seen.max() >= _MANY_DECADES * seen.min():
            # Minor ticks and typeset powers of ten would take half of the time to draw.
            panel.xaxis.set_minor_locator(NullLocator())
            panel.xaxis.set_major_formatter(EngFormatter(sep=""))
        low, high = panel.dataLim.intervaly if np.isfinite(panel.dataLim.y0) else (0, 1)
        panel.set_ylim(low / 2 if low > _FLOOR else -_FLOOR / 8, max(2 * high, 10 * _FLOOR))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    left.set_title(f"|gap|: distance from the best {objective}", loc="left")
    right.set_title("excess: demand beyond supply", loc="left")
    legend(figure, entries)
    return figure


def regret_over_time(
    curves: Mapping[str, Pair],
    margins: Margins = None,
    *,
    shared: bool = False,
    objective: str = "welfare",
) -> Figure:
    """Cumulative regret and overselling within one sale. `shared` says that resources count."""
    figure, (left, right) = _regret_panels(curves, "buyers so far", margins)
    left.set_title(f"cumulative regret ({_LOST[objective]})", loc="left")
    units = _SHARED_UNITS if shared else "units ahead of supply"
    right.set_title(f"cumulative overselling ({units})", loc="left")
    return figure


def regret_by_horizon(
    curves: Mapping[str, Pair],
    per_buyer: Mapping[str, float] | None = None,
    *,
    shared: bool = False,
    objective: str = "welfare",
) -> Figure:
    """Total regret and peak overselling against the horizon, on logarithmic axes.

    `per_buyer` is the margin of the optimum behind each curve.
    """
    named, margins = {}, {}
    for name, (horizons, regret, peak) in curves.items():
        margin = (per_buyer or {}).get(name, 0.0)
        fit = None if regret is None else growth_exponent(horizons, regret)
        label = name if fit is None else f"{name}, exponent {fit.mean:.2f}"
        named[label], margins[label] = (horizons, regret, peak), (margin * horizons, 0.0)
    figure, (left, right) = _regret_panels(named, "horizon", margins)
    units = _SHARED_UNITS if shared else "units"
    titles = f"regret ({_LOST[objective]})", f"peak overselling ({units})"
    for panel, title in zip((left, right), titles, strict=True):
        means = np.concatenate([np.asarray(line.get_ydata()) for line in panel.lines])
        panel.set(xscale="log", yscale="log" if means.min() > 0 else "linear")
        panel.set_title(title, loc="left")
    return figure


def _regret_panels(curves: Mapping[str, Pair], label: str, margins: Margins) -> tuple[Figure, Any]:
    figure, axes = panels(2)
    entries = {}
    for index, (name, (rounds, regret, overselling)) in enumerate(curves.items()):
        first, second = (margins or {}).get(name, (0.0, 0.0))
        if regret is not None:
            _band(axes[0], rounds, regret, first, index, floor=-np.inf)
        entries[name] = _band(axes[1], rounds, overselling, second, index, floor=0)
    for panel in axes:
        panel.set_xlabel(label)
    legend(figure, entries)
    return figure, axes


def _band(
    panel: Axes,
    rounds: Int[np.ndarray, " points"],
    samples: Samples,
    margin: Margin,
    index: int,
    floor: float,
) -> Any:
    mean, color = interval(samples, margin), f"C{index % 10}"
    if mean.low is not None and mean.high is not None:
        low = np.maximum(mean.low, floor)
        panel.fill_between(rounds, low, mean.high, color=color, alpha=0.2, lw=0)
    style = ("-", ":", "-.")[index // 10 % 3]
    return panel.plot(rounds, mean.mean, color=color, ls=style, marker="o", ms=2.5)[0]
