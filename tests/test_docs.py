"""Each page's examples run in order, in an empty folder. A fence that names a file makes it."""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, command):
    text, names = page.read_text("utf-8"), {"__name__": __name__}
    monkeypatch.chdir(tmp_path)
    for language, file, code in FENCE.findall(text):
        if file:
            Path(file).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in re.findall(r"^jaxprice (.*)", code, re.MULTILINE):
                status, _, errors = command(*shlex.split(line, comments=True))
                assert status == 0, errors
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", FENCE.sub("", text)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
