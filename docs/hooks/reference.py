"""A MkDocs hook that puts the docstrings in place of each entry of a reference page."""

import json
from typing import Any

from entries import ENTRY, Entry


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> str:
    if not page.file.src_uri.startswith("reference/"):
        return markdown
    return ENTRY.sub(lambda match: _directive(Entry.of(match)), markdown)


def _directive(entry: Entry) -> str:
    names = {"heading": entry.title, "toc_label": entry.name}
    options = names | dict.fromkeys(("members", "inherited_members"), entry.methods)
    return f"::: {entry.path}\n    options: {json.dumps(options)}\n"
