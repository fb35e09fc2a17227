"""Goods keep their own names, and what a refusal advises works when it is followed."""

import pytest

import jaxprice as jp
from jaxprice.cli.options import _market
from jaxprice.tables import match_names
from tests.tables.test_forms import workbook

TERMS = {"cost": "0", "supply": "1"}


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return save


@pytest.mark.parametrize(
    ("header", "columns", "goods", "values"),
    [
        ("jam,tea,jam,pie", "1,2,3", ("jam (column 1)", "tea", "jam (column 3)"), [5, 6, 7]),
        ("jam,tea,jam,pie", "pie, 2-3", ("pie", "tea", "jam"), [8, 6, 7]),
        ("jam,tea,Jam,pie", "Jam", ("Jam",), [7]),
        ("a,3,3,b", "3", ("3",), [7]),
        ("a,b,1-2,c", "1-2", ("1-2",), [7]),
        ('a,"Cola, large",b,b', '"Cola, large",a', ("Cola, large", "a"), [6, 5]),
    ],
)
def test_columns_go_by_name_number_or_range(save, header, columns, goods, values):
    market = _market(save("t.csv", f"{header}\n5,6,7,8\n"), columns=columns, header=True, **TERMS)
    assert market.goods == goods
    assert market.buyers.values.tolist() == [values]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("3-2", "within 1-3"),
        ("0-2", "within 1-3"),
        ("2-99999999999", "within 1-3"),
        ("1-3,1-3", "a column twice"),
        ("2,tea", '"tea" twice'),
        ("jam", "by its number"),
    ],
)
def test_a_bad_choice_of_columns_is_refused(save, columns, cause):
    with pytest.raises(jp.InputError, match=cause):
        _market(save("t.csv", "jam,tea,jam\n5,6,7\n"), columns=columns, **TERMS)


def test_a_market_file_takes_columns_by_number(save):
    save("t.csv", "n,jam,jam\n1,6,7\n")
    text = '[buyers]\nkind = "unit-demand"\nvalues = "t.csv"\ncolumns = [2, 3]\nid_column = 1'
    assert _market(save("m.toml", text), **TERMS).buyers.values.tolist() == [[6, 7]]


ROWS = [["good", "cost", "supply"], ["차", 1.25, 1]]


@pytest.mark.parametrize(
    ("content", "option", "given"),
    [
        ("good;cost;supply\n차;1,250;1\n", "decimal", ","),
        ("good,cost,supply\n차,1.25,1\n".encode("cp949"), "encoding", "cp949"),
        (workbook(May=[[1]], June=ROWS), "sheet", "June"),
    ],
    ids=range(3),
)
def test_the_option_that_a_goods_table_asks_for_reaches_it(save, content, option, given):
    values, goods = save("t.csv", "\ufeff차\n3\n"), save("goods", content)
    with pytest.raises(jp.InputError, match=f"--{option}"):
        _market(values, goods=goods)
    assert _market(values, goods=goods, **{option: given}).cost.tolist() == [1.25]


def test_an_option_for_the_values_leaves_a_clear_goods_table_alone(save):
    goods = save("goods.csv", "good,cost,supply\ntea,1.25,1\n")
    market = _market(save("t.csv", "tea\n3,500\n"), goods=goods, decimal=",")
    assert market.cost.tolist() == [1.25]


def test_an_example_takes_format_options_only_for_a_goods_table(save):
    rows = "".join(f"{good};0,125;1,000\n" for good in _market("seats").goods)
    goods = save("goods.csv", "good;cost;supply\n" + rows)
    assert _market("seats", goods=goods, decimal=",").cost[0] == 0.125
    with pytest.raises(jp.InputError, match="is an example"):
        _market("seats", decimal=",")


@pytest.mark.parametrize("values", ["Tea.,Tea\n3,4\n", "id,good,value\na,Tea.,3\na,Tea,4\n"])
def test_a_full_stop_makes_another_good(save, values):
    goods = save("goods.csv", "good,cost,supply\nTea,2,1\nTea.,1,1\n")
    market = _market(save("t.csv", values), goods=goods)
    assert (market.goods, market.cost.tolist()) == (("Tea.", "Tea"), [1, 2])


def test_names_that_r_rewrote_match_their_originals():
    mangled, names = ["X7.Up", "Tea.", "Tea", "Café..big."], ["Tea", "Café (big)", "Tea!", "7 Up"]
    assert match_names(mangled, names, wanted_in="a", found_in="b") == [3, 2, 0, 1]
    assert match_names(names, mangled, wanted_in="a", found_in="b") == [2, 3, 1, 0]


@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        (["Tea."], ["Tea"]),
        (["Tea!"], ["Tea?"]),
        (["Tea."], ["Tea!", "Tea?"]),
        (["Tea!", "Tea?"], ["Tea."]),
        (["Tea.", "Tea!"], ["Tea."]),
    ],
)
def test_a_name_with_no_sure_partner_matches_nothing(wanted, found):
    with pytest.raises(jp.InputError, match="is in a but not in b"):
        match_names(wanted, found, wanted_in="a", found_in="b")
