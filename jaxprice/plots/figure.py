"""Figures that need no window and leave pyplot's state alone."""

import io
import os
from typing import Any

from matplotlib.figure import Figure

from jaxprice.core.errors import InputError


class Plot(Figure):
    """A figure that shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def panels(count: int) -> tuple[Figure, Any]:
    """A figure with panels side by side."""
    figure = Plot(figsize=(4.8 * count, 3.7), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.locator_params(axis="x", nbins=6)
    return figure, axes


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """A legend under the panels. Names stay text, even with `$` or a leading `_`."""
    widest = max(map(len, entries))
    box = figure.legend(
        list(entries.values()),
        [" "] * len(entries),
        loc="outside lower center",
        ncols=max(1, min(len(entries), 100 // (widest + 8))),
        frameon=False,
    )
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False, usetex=False)


def saved(figure: Figure, path: str | os.PathLike[str] | None) -> Figure:
    """Save the figure if there is a path, and return it."""
    if path is not None:
        try:
            figure.savefig(path, dpi=130)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot save the plot as {path}: {error}. Choose another file."
            ) from None
    return figure
