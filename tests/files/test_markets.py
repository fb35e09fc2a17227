import numpy as np
import pytest

import jaxprice as jp

MARKET = 'cost = 1\nsupply = [0.1, 0.2]\n[buyers]\nkind = "unit-demand"\nvalues = "data/bids.csv"\n'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "bids.csv").write_text("tea,pie\n3,4\n5,\n")
    return tmp_path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_market_file_reads_however_it_was_saved_with_paths_beside_it(folder, encoding, newline):
    (folder / "m.toml").write_text(MARKET, encoding=encoding, newline=newline)
    market = jp.read_market(folder / "m.toml")
    assert market.goods == ("tea", "pie")
    np.testing.assert_array_equal(market.buyers.values, [[3, 4], [5, np.nan]])
    np.testing.assert_array_equal(market.supply, [0.1, 0.2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("supply", "suply", 'unknown key "suply". Did you mean "supply"'),
        ("values", "valeus", 'unknown key "buyers.valeus". Did you mean "values"'),
        ("unit-demand", "unit_demand", 'Did you mean "unit-demand"'),
        ("cost = 1", 'cost = "1"', "\"cost\" cannot be '1'"),
        ("cost = 1", "cost = nan", "cost is nan"),
        ("cost = 1", "cost = 1,5", "not valid TOML"),
        ("cost = 1", "", "no cost"),
        ('kind = "unit-demand"', "", 'needs the key "kind"'),
        ("bids.csv", "bid.csv", "bid.csv"),
        ("cost = 1", 'cost = 1\ngoods = ["pie", "tea"]', "another order"),
    ],
)
def test_a_mistake_in_a_market_file_is_named(folder, old, new, message):
    (folder / "m.toml").write_text(MARKET.replace(old, new))
    with pytest.raises(jp.InputError, match=message):
        jp.read_market(folder / "m.toml")


def test_a_goods_table_is_matched_by_name_and_arguments_replace_it(folder):
    (folder / "goods.csv").write_text("good,cost,supply\nPie,2,0.2\ntea,1,0.1\n")
    market = jp.read_market(folder / "data/bids.csv", goods=folder / "goods.csv", supply=0.5)
    np.testing.assert_array_equal([market.cost, market.supply], [[1, 2], [0.5, 0.5]])


def test_a_good_that_matches_no_name_gets_the_nearest(folder):
    (folder / "goods.csv").write_text("good,cost,supply\npies,2,0.2\ntea,1,0.1\n")
    with pytest.raises(jp.InputError, match='Did you mean "pies"'):
        jp.read_market(folder / "data/bids.csv", goods=folder / "goods.csv")


@pytest.mark.parametrize(
    ("text", "twin"),
    [
        (
            'kind = "quadratic"\nslope = "slope.csv"\ncurvature = "bend.csv"\n[bundles]\nupper = 2',
            lambda: (jp.Quadratic([[3, 4]], [[1, 5]]), jp.Box(2)),
        ),
        (
            'kind = "ces"\nshares = [[1, 2]]\nrho = 0.5\ndegree = 0.6\n[bundles]\nkind = "simplex"',
            lambda: (jp.CES([[1, 2]], 0.5, 0.6), jp.Simplex()),
        ),
        (
            'kind = "cobb-douglas"\nscale = [2, 3]\nexponents = [[0.2, 0.3], [0.1, 0.1]]',
            lambda: (jp.CobbDouglas([2, 3], [[0.2, 0.3], [0.1, 0.1]]), jp.Box(1)),
        ),
        (
            'kind = "unit-demand"\nvalues = { kind = "logit", mean = [1, 2], sample = 500 }',
            lambda: (jp.UnitDemand(jp.Logit([1, 2], sample=500)), None),
        ),
    ],
)
def test_each_kind_of_market_file_matches_its_python_twin(tmp_path, text, twin):
    (tmp_path / "slope.csv").write_text("tea,pie\n3,4\n")
    (tmp_path / "bend.csv").write_text("pie,tea\n5,1\n")
    (tmp_path / "m.toml").write_text(f"cost = 0.1\nsupply = [0.1, 3]\n[buyers]\n{text}")
    buyers, bundles = twin()
    wanted = jp.optimum(jp.Market(buyers, cost=0.1, supply=[0.1, 3], bundles=bundles))
    assert jp.optimum(jp.read_market(tmp_path / "m.toml")).welfare == wanted.welfare
