"""A fit's predicted shares beside the observed ones."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxprice.plots.figure import Plot, as_text, legend

MOST_GOODS, COLUMNS = 12, 4
NORMAL_95 = 1.96


def shares_by_price(goods: Mapping[str, Float[np.ndarray, "4 bins"]]) -> Figure:
    """A panel for each good, from its prices, buyers, observed shares and predicted shares."""
    columns, rows = min(len(goods), COLUMNS), math.ceil(len(goods) / COLUMNS)
    figure = Plot(figsize=(max(2.7 * columns, 4.8), 2.5 * rows + 0.5), layout="constrained")
    for place, (prices, buyers, observed, predicted) in enumerate(goods.values(), 1):
        panel = figure.add_subplot(rows, columns, place)
        pad = NORMAL_95**2 / buyers  # Wilson's interval, which has a width at a share of 0 too.
        middle = (observed + pad / 2) / (1 + pad)
        half = np.sqrt(pad * observed * (1 - observed) + pad**2 / 4) / (1 + pad)
        reach = np.abs([observed - (middle - half), middle + half - observed])
        dots = panel.errorbar(prices, observed, reach, fmt="o", color="0.2", ms=4, lw=1)
        (line,) = panel.plot(prices, predicted, color="C0", marker=".")
        panel.set(xlabel="price", ylabel="share" if place % COLUMNS == 1 else None, ylim=(0, None))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.spines[["top", "right"]].set_visible(False)
    as_text([panel.set_title(" ", loc="left") for panel in figure.axes], list(goods))
    legend(figure, {"observed, with 95% intervals": dots, "predicted": line})
    return figure
