"""Figures that need no window and leave pyplot's state alone."""

import contextlib
import functools
import io
import os
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure

from jaxprice.core.errors import InputError, note

_LEGEND_WIDTH = 100  # Letters that fit under two panels.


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
    names = [_fitted(name) for name in entries]
    widest = max(map(_width, names))
    box = figure.legend(
        list(entries.values()),
        [" "] * len(entries),
        loc="outside lower center",
        ncols=max(1, min(len(entries), _LEGEND_WIDTH // (widest + 8))),
        frameon=False,
    )
    as_text(box.get_texts(), names)


def as_text(texts: Sequence[Any], names: Sequence[str]) -> None:
    """Show users' names as they are. Where no font can, show the place, and "?" for each letter."""
    undrawn: set[str] = set()
    for place, (text, name) in enumerate(zip(texts, names, strict=True), 1):
        shown, letters, font = name, frozenset(name) - {"\n"}, text.get_fontproperties()
        if letters - _letters(font_manager.findfont(font)):
            font.set_file(file := _font_for(letters))
            if missing := letters - _letters(file):
                shown = f"{place}: " + "".join("?" if each in missing else each for each in name)
                undrawn |= missing
        text.set(text=shown, parse_math=False, usetex=False)
    if undrawn:
        _note_once("".join(sorted(undrawn)))


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text)


def _fitted(name: str) -> str:
    """A name in at most three lines, so that it leaves room for the panels."""
    letters = _LEGEND_WIDTH * max(len(name), 1) // max(_width(name), 1)
    return textwrap.fill(unicodedata.normalize("NFC", name), letters, max_lines=3, placeholder="…")


def _letters(file: str) -> set[str]:
    return set(map(chr, font_manager.get_font(file).get_charmap()))


@functools.lru_cache(maxsize=256)
def _font_for(letters: frozenset[str]) -> str:
    """The file of the plainest installed font among those that have most of these letters."""
    ranks = {}
    # Matplotlib's own list misses the fonts that were installed after its first use.
    files = {entry.fname for entry in font_manager.fontManager.ttflist}
    for file in sorted(files.union(font_manager.findSystemFonts())):
        with contextlib.suppress(OSError, RuntimeError):
            font = font_manager.get_font(file)
            # The font of last resort has a box for every letter.
            if font.scalable and "LastResort" not in font.family_name.replace(" ", ""):
                plain = font.style_name in ("Regular", "Book")
                ranks[file] = len(letters & _letters(file)), plain, "Sans" in font.family_name
    return max(ranks, key=ranks.__getitem__)


@functools.cache
def _note_once(letters: str) -> None:
    note(
        f"No installed font can draw {letters[:12]!r}, so the legend numbers its labels and shows "
        '"?" for those letters. Install a font that has them, such as one of the Noto family.'
    )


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
