"""A MkDocs hook for links that leave docs/, which work in the repository and not on the site.

Notebooks are copied into the site. Any other such link becomes its text and its path.
"""

import logging
import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
UPWARD_LINK = re.compile(r"\[([^\[\]]+)\]\((\.\./[^)#]*)(?:#[^)]*)?\)")


def on_files(files: Files, *, config: Any) -> None:
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(
            File.generated(config, f"notebooks/{notebook.name}", abs_src_path=str(notebook))
        )


def on_page_markdown(markdown: str, *, page: Any, **_: Any) -> str:
    folder = (DOCS / page.file.src_uri).parent

    def mended(link: re.Match[str]) -> str:
        text, target = link[1], (folder / link[2]).resolve()
        if target.is_relative_to(DOCS):
            return link[0]
        if not (target.is_relative_to(ROOT) and target.exists()):
            logging.getLogger("mkdocs.hooks").warning(f"{page.file.src_uri}: no file {link[2]}")
            return link[0]
        path = target.relative_to(ROOT).as_posix()
        if target.suffix == ".ipynb":
            return f"[{text}]({Path(os.path.relpath(DOCS / path, folder)).as_posix()})"
        return f"`{path}`" if text.strip("`/") == path else f"{text} (`{path}`)"

    return UPWARD_LINK.sub(mended, markdown)
