"""Names as people type them, and as messages show them."""

import re
import unicodedata
from collections.abc import Sequence

from jaxprice.core.errors import InputError, suggest

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")


def tidy(name: str) -> str:
    """A name without stray spaces or invisible characters."""
    return " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())


def fold(name: str) -> str:
    """The form in which two spellings of one name are equal."""
    return unicodedata.normalize("NFKC", tidy(name)).translate(_TYPOGRAPHY).casefold()


def quote(text: str) -> str:
    """A cell or a name in quotes, short and safe to print."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:60])
    return f'"{shown}{"..." if len(text) > 60 else ""}"'


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Sequence[str]) -> str:
    more = f" and {len(items) - 8:,} more" if len(items) > 8 else ""
    return ", ".join(items[:8]) + more


def _as_r_writes(name: str) -> str:
    """The folded name that R gives a column: "7 Up" becomes "X7.Up"."""
    name = tidy(name)
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return fold(prefix + re.sub(r"[^\w.]", ".", name))


def _r_twins(wanted: Sequence[str], found: Sequence[str]) -> dict[str, int]:
    """Pairs of names, each with no other partner, of which one is R's form of the other."""
    wanted_names, found_names = set(map(fold, wanted)), set(map(fold, found))
    groups: dict[str, tuple[set[str], list[int]]] = {}
    for name in wanted:
        if fold(name) not in found_names:
            groups.setdefault(_as_r_writes(name), (set(), []))[0].add(fold(name))
    for index, name in enumerate(found):
        if fold(name) not in wanted_names:
            groups.setdefault(_as_r_writes(name), (set(), []))[1].append(index)
    return {
        min(names): places[0]
        for form, (names, places) in groups.items()
        if len(names) == len(places) == 1 and form in (*names, fold(found[places[0]]))
    }


def match_names(
    wanted: Sequence[str], found: Sequence[str], *, wanted_in: str, found_in: str
) -> list[int]:
    """The index in `found` of each wanted name, whatever its case and stray spaces.

    Punctuation counts, but a name that R has rewritten matches its one possible original.
    `wanted_in` and `found_in` say where each list came from, for the message.
    """
    places: dict[str, list[int]] = {}
    for index, name in enumerate(found):
        places.setdefault(fold(name), []).append(index)
    places |= {name: [index] for name, index in _r_twins(wanted, found).items()}
    matches = []
    for name in wanted:
        candidates = places.get(fold(name), [])
        if len(candidates) > 1:
            candidates = [index for index in candidates if found[index] == name] or candidates
        if len(candidates) > 1:
            raise InputError(
                f"{found_in} has {quote(name)} {len(candidates)} times. Give each its own name."
            )
        if not candidates:
            # A name that another one matches is no likely misspelling of this one.
            taken = set(map(fold, wanted))
            known = [other for other in found if other and fold(other) not in taken]
            mend = suggest(name, known) if known else "Add it there."
            raise InputError(f"{quote(name)} is in {wanted_in} but not in {found_in}. {mend}")
        matches.append(candidates[0])
    return matches
