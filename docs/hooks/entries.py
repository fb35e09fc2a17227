"""The entries of the reference pages.

An entry is a list item, so that a page reads well without the site. It links a name to its source
file, and lists the attributes and methods that are public:

    - [`jaxprice.Market`](../../jaxprice/buyers/market.py): `goods`, `season()`
"""

import re
from pathlib import Path
from typing import NamedTuple, Self

PAGES = Path(__file__).parents[1] / "reference"
ENTRY = re.compile(r"^- \[`([\w.]+)`\]\(\.\./\.\./(jaxprice/[\w/]+)\.py\)(.*(?:\n  .*)*)", re.M)


class Entry(NamedTuple):
    title: str
    """As users write it. A class that is only ever returned has no `jaxprice.` before it."""
    module: str
    attributes: list[str]
    methods: list[str]

    @classmethod
    def of(cls, match: re.Match[str]) -> Self:
        title, file, members = match.groups()
        attributes, methods = (re.findall(rf"`(\w+){end}`", members) for end in ("", r"\(\)"))
        return cls(title, file.replace("/", "."), attributes, methods)

    @property
    def name(self) -> str:
        return self.title.removeprefix("jaxprice.")

    @property
    def path(self) -> str:
        """Where to import it from."""
        return self.title if "." in self.title else f"{self.module}.{self.name}"


def entries() -> list[Entry]:
    texts = (page.read_text("utf-8") for page in sorted(PAGES.glob("*.md")))
    return [Entry.of(match) for text in texts for match in ENTRY.finditer(text)]
