import json

import pytest
from scipy import stats

import jaxprice as jp
from jaxprice.report import source
from jaxprice.report.figures import figures as figures_of
from jaxprice.report.statistics import analysed

MARKET = """
cost = 1
supply = 0.2
[buyers]
kind = "unit-demand"
values = {kind = "normal", mean = [5.0], sd = 2.0, sample = 100}
"""
BEST = 0.2 * 4 + 2 * stats.norm.pdf(stats.norm.isf(0.2))


def run(folder, budget):
    (folder / "market.toml").write_text(MARKET)
    sellers = 'sellers = [{name = "at-cost"}, {name = "dual-descent"}]'
    (folder / "study.toml").write_text(f'markets = ["market.toml"]\n{budget}\nruns = 4\n{sellers}')
    return jp.run_study(folder / "study.toml", folder / "out")


def test_a_study_holds_the_error_of_its_sample_even_if_stored_without_it(tmp_path):
    first = analysed(run(tmp_path, "rounds = 200")).cells
    path = tmp_path / "out" / "manifest.json"
    stored = json.loads(path.read_text())
    for market in stored["markets"].values():
        del market["sample"]
    path.write_text(json.dumps(stored))
    study = run(tmp_path, "rounds = 200")
    assert analysed(study).cells == first
    sold = stats.norm.sf(-2)
    welfare = 4 * sold + 2 * stats.norm.pdf(2)
    for name, value in {
        "welfare": welfare,
        "gap": 1 - welfare / BEST,
        "excess": 5 * sold - 1,
    }.items():
        assert first[0][name]["low"] < value < first[0][name]["high"]
    assert "sample=400" in str(study.summary())


def test_the_bound_of_a_study_comes_from_a_sample_that_suits_its_horizon(tmp_path):
    study = run(tmp_path, "horizon = 200")
    (market,) = study.manifest["markets"].values()
    assert market["optimum"] == pytest.approx(BEST, abs=2 * market["sample"]["optimum"])
    assert market["sample"]["optimum"] < 0.02
    assert len(analysed(study).differences) == 1


@pytest.mark.parametrize("budget", ["rounds = 200", "horizon = [100, 200]"])
def test_the_bands_of_a_plot_end_as_wide_as_the_intervals_of_the_table(tmp_path, budget):
    analysis = analysed(run(tmp_path, budget))
    cells = [cell for cell in analysis.cells if cell["seller"] == "at-cost"]
    table = cells[-1]["gap"]
    unit = source.best(analysis.study, cells[-1]["cell"]) if analysis.selling else 1
    figures = dict(figures_of(analysis, cells[0]["market"], {"at-cost": [cells[-1]["cell"]]}))
    assert len(figures) == len(cells)
    for figure in figures.values():
        rounds, edges = figure.axes[0].collections[0].get_paths()[0].vertices.T
        half = edges[rounds == 200].max() - figure.axes[0].lines[0].get_ydata()[-1]
        assert half / unit == pytest.approx(table["high"] - table["mean"], rel=0.01)
