from pathlib import Path

import nbclient
import nbformat
import pytest

pytestmark = pytest.mark.example

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def plots(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_small_and_draws_the_plots_that_it_was_committed_with(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    committed = plots(notebook)
    assert path.stat().st_size < 400_000
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert plots(notebook) == committed > 0
