"""Resources and seasons in market files."""

import json

import numpy as np
import pytest

import jaxprice as jp
from tests.helpers import SHARED

HEAD = """cost = 1
goods = ["pie", "tart", "soup"]
[buyers]
kind = "unit-demand"
values = [[3, 4, 2], [5, 1, 3]]
"""
USES = [[2, 0.5, 0], [0, 3, 1]]
BY_NAME = 'uses = "uses.csv"\nsupply = {flour = 0.5, oven = 0.3}'
NETWORKS = SHARED / "networks"
shared = pytest.mark.skipif(not NETWORKS.exists(), reason="The published networks are not here.")


@pytest.fixture
def read(tmp_path):
    def written(text, **tables):
        for name, content in tables.items():
            (tmp_path / f"{name}.csv").write_text(content)
        (tmp_path / "market.toml").write_text(text)
        return jp.read_market(tmp_path / "market.toml")

    return written


@pytest.mark.parametrize(
    ("section", "table"),
    [
        (f'uses = {USES}\nsupply = [0.3, 0.5]\nnames = ["oven", "flour"]', ""),
        (
            "supply = {flour = 0.5, oven = 0.3}\n"
            "uses = {oven = {tart = 0.5, pie = 2}, flour = {soup = 1, tart = 3}}",
            "",
        ),
        (BY_NAME, "resource,pie,tart,soup\noven,2,0.5,0\nflour,0,3,1\n"),
        (BY_NAME, ";Soup ;TART;pie\noven;;0,5;2\nflour;1;3;\n"),
        (BY_NAME, "pie,tart,resource,soup,Unit\n2,0.5,oven,0,hours\n0,3,flour,1,kg\n"),
        (BY_NAME, ",resource,pie,tart,soup\n0,oven,2,0.5,0\n1,flour,0,3,1\n"),
        (BY_NAME, "dish,oven,flour\nsoup,0,1\npie,2,0\ntart,0.5,3\n"),
        (BY_NAME, "oven,2,0.5,0\nflour,0,3,1\n"),
        ('uses = "uses.csv"', "name,supply,pie,tart,soup\noven,0.3,2,0.5,0\nflour,0.5,0,3,1\n"),
        ('uses = "uses.csv"\nsupply = [0.3, 0.5]\nnames = ["oven", "flour"]', "2,0.5,0\n0,3,1\n"),
        (
            'uses = "uses.csv"\nsupply = [0.3, 0.5]\nnames = ["oven", "flour"]',
            "resource,pie,tart,soup\nFlour,0,3,1\nOven,2,0.5,0\n",
        ),
    ],
)
def test_every_way_to_write_resources_gives_one_market(read, section, table):
    market = read(f"{HEAD}[resources]\n{section}", uses=table)
    assert market.terms.limits == ("oven", "flour")
    np.testing.assert_array_equal(market.resources.uses, USES)
    np.testing.assert_array_equal(market.resources.supply, [0.3, 0.5])


@pytest.mark.parametrize(
    ("section", "table", "message"),
    [
        (BY_NAME, "resource,pie,tarte,soup\noven,2,1,0\nflour,0,3,1\n", 'tarte.*mean "tart"'),
        (BY_NAME, "resource,pie,tart,soup\noven,2,-1,0\nflour,0,3,1\n", "row 2.*negative"),
        (BY_NAME, "resource,pie,tart,soup\noven,2,1,0\noven,0,3,1\n", "also in row 2"),
        (BY_NAME, "resource,pie,tart,soup\noven,2,1,0\nflower,0,3,1\n", "flour.*flower"),
        (BY_NAME, "name,pie,tart,soup\noven,2,x,0\nflour,0,x,1\n", '"x" is not a number'),
        (BY_NAME, "name,pie,tart,soup\noven,2,1,0\nflour,0,3,1\nTotal,2,4,1\n", "sums up"),
        ('uses = "uses.csv"', "resource,pie,tart,soup\noven,2,1,0\n", "resources.supply"),
        (f"uses = {USES}", "", "resources.supply"),
        (f"use = {USES}\nsupply = 1", "", 'unknown key "resources.use"'),
        ("uses = [[1, 2]]\nsupply = 1", "", "2 columns but there are 3 goods"),
    ],
)
def test_a_mistake_in_resources_is_named(read, section, table, message):
    with pytest.raises(jp.InputError, match=message):
        read(f"{HEAD}[resources]\n{section}", uses=table)


@pytest.mark.parametrize(
    "buyers",
    [
        'kind = "unit-demand"\nvalues = [[3], [5]]',
        'kind = "quadratic"\nslope = [[3], [5]]\ncurvature = 1',
        'kind = "ces"\nshares = [[3], [5]]\nrho = 0.5\ndegree = 0.5',
        'kind = "cobb-douglas"\nexponents = [[0.3], [0.5]]\nscale = 1',
    ],
)
@pytest.mark.parametrize("seasons", ["[[9, 1], [2, 8]]", '"seasons.csv"'])
def test_all_buyers_take_seasons(read, buyers, seasons):
    text = f"cost = 1\nsupply = 1\nmax_value = 9\n[buyers]\n{buyers}\nseasons = {seasons}"
    market = read(text, seasons="season,thrifty,keen\n1,9,1\n2,2,8\n")
    np.testing.assert_allclose(market.buyers.population.seasons, [[0.9, 0.1], [0.2, 0.8]])


def test_a_good_may_be_named_like_a_heading(read):
    text = HEAD.replace("pie", "leg") + '[resources]\nuses = "uses.csv"\nsupply = 1'
    market = read(text, uses="leg,tart,soup\n2,0.5,0\n0,3,1\n")
    np.testing.assert_array_equal(market.resources.uses, USES)


def test_a_file_needs_no_supply_until_welfare_is_asked_for(read):
    market = read(HEAD)
    assert market.terms.limits == ()
    with pytest.raises(jp.InputError, match="has no supply"):
        jp.optimum(market)


def test_beside_resources_a_goods_table_needs_no_supply(read):
    text = HEAD.replace('cost = 1\ngoods = ["pie", "tart", "soup"]', 'goods = "goods.csv"')
    section = f"[resources]\nuses = {USES}\nsupply = 1"
    market = read(text + section, goods="good,cost\npie,1\ntart,2\nsoup,3\n")
    assert market.cost.tolist() == [1, 2, 3]
    assert not market.terms.has_supply
    with pytest.raises(jp.InputError, match="has no supply"):
        jp.optimum(read(text))
    with pytest.raises(jp.InputError, match="suply"):
        read(text + section, goods="good,cost,suply\npie,1,1\ntart,2,1\nsoup,3,1\n")


@shared
def test_the_optimum_of_the_shelves_is_that_of_another_solver():
    expected = json.loads((NETWORKS / "expected.json").read_text())["shelves"]["welfare"]
    found = jp.optimum(jp.read_market(NETWORKS / "shelves.toml")).welfare
    assert found == pytest.approx(expected, abs=1e-6)


@shared
@pytest.mark.parametrize(("name", "bound"), [("airline-easy", 21_531), ("airline-tight", 30_570)])
def test_the_airlines_have_the_published_fluid_bounds(name, bound):
    market = jp.read_market(NETWORKS / f"{name}.toml")
    assert market.seasons == 200
    assert 200 * jp.optimum(market).welfare == pytest.approx(bound, abs=0.5)


@shared
@pytest.mark.parametrize(("name", "shape"), [("logit-10", (4, 10)), ("logit-50", (8, 50))])
def test_logit_networks_are_read(name, shape):
    assert jp.read_market(NETWORKS / f"{name}.toml").resources.uses.shape == shape
