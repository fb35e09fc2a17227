"""Each page's examples run in order, in an empty folder. A fence with a title makes that file."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r'^```(\w*)(?: title="(\S*)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


@pytest.mark.example
@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch, command):
    text, names = page.read_text("utf-8"), {"__name__": __name__}
    monkeypatch.chdir(tmp_path)
    assert "```" not in FENCE.sub("", text)
    for language, file, code in FENCE.findall(text):
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^jaxprice (.*)", code, re.MULTILINE):
                status, _, errors = command(*shlex.split(line, comments=True))
                assert status == 0, errors
    if os.environ.get("JAXPRICE_REDRAW"):  # `make figures`
        for drawn in tmp_path.glob("*.svg"):
            if f"figures/{drawn.name})" in text:
                shutil.copy(drawn, FIGURES)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_pages_links_lead_somewhere(page):
    prose = FENCE.sub("", page.read_text("utf-8"))
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor and not anchor.startswith("jaxprice."):  # `make docs` checks the reference's.
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
