"""The commands with profit as the objective."""

import numpy as np
import pytest

import jaxprice as jp
from jaxprice.sellers.catalog import SELLERS
from tests.cli.test_resources import printed


@pytest.fixture
def table(tmp_path):
    """At a price of 2, 4 or 6, three, two or one of the four buyers buy."""
    (tmp_path / "bids.csv").write_text("tea\n7\n5\n3\n1\n")
    return tmp_path / "bids.csv"


def test_the_optimum_on_a_menu_is_printed_as_a_lottery(command, table):
    flags = table, "--cost", 0, "--supply", 0.375, "--menu", "2,4,6", "--objective", "profit"
    found = printed(command, "optimum", *flags)
    assert (found["menu"], found["proven"]) == ([[2], [4], [6]], True)
    np.testing.assert_allclose(found["chances"], [0, 0.5, 0.5], atol=1e-9)
    assert (found["prices"], found["profit"]) == (pytest.approx([5]), pytest.approx(1.75))
    assert "50.0%" in command("optimum", *flags)[1]


def test_a_menu_may_be_written_out_or_be_a_table_in_any_order(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bids.csv").write_text("tea,pie\n7,1\n2,5\n")
    (tmp_path / "menu.csv").write_text("pie,tea\n2,1\n,3\n")
    flags = "optimum", "bids.csv", "--cost", 0, "--objective", "profit", "--menu"
    for menu in ("menu.csv", "1,2;3,inf"):
        assert printed(command, *flags, menu)["menu"] == [[1, 2], [3, None]]
    assert printed(command, *flags, "1,2")["menu"] == [[1, 2]]
    for menu, cause in (("1,2;3", "differ in length"), ("1,2,3;4,5,6", "2 goods")):
        status, _, errors = command(*flags, menu)
        assert (status, cause in errors) == (2, True)


def test_profit_needs_no_supply_and_welfare_still_asks_for_one(command, table, tmp_path):
    (goods := tmp_path / "goods.csv").write_text("good,cost\ntea,1\n")
    assert not jp.read_market(table, cost=1).terms.limits
    flags = "--goods", goods, "--menu", "2,4,6", "--objective", "profit"
    assert printed(command, "optimum", table, *flags)["profit"] == pytest.approx(1.5)
    for name in (["optimum"], ["learn"], ["sell", "--horizon", 10]):
        status, _, errors = command(*name, table, "--goods", goods)
        assert (status, "Give --supply" in errors) == (2, True)


def test_the_objective_and_the_seller_follow_from_each_other(command, table):
    flags = table, "--cost", 1, "--supply", 0.375, "--menu", "2,4,6", "--runs", 2
    sale = printed(command, "sell", *flags, "--horizon", 200, "--objective", "profit")
    assert sale == printed(command, "sell", *flags, "--horizon", 200, "--seller", "thompson")
    assert (sale["bound"], sale["proven"]) == (pytest.approx(200 * 1.375), True)
    for run in sale["runs"]:
        assert run["profit"] == pytest.approx(run["revenue"] - run["sold"][0])
        assert run["share"] == pytest.approx(run["profit"] / sale["bound"])
    for run in printed(command, "learn", *flags, "--rounds", 200, "--objective", "profit")["runs"]:
        assert run["profit"] == pytest.approx(np.dot(run["chances"], [0.75, 1.5, 1.25]))
        assert run["prices"] == pytest.approx([np.average([2, 4, 6], weights=run["chances"])])
        assert run["menu"] == [[2], [4], [6]]


def test_the_help_names_every_seller(command):
    text = "".join(command("sell", "--help")[1].split())
    assert [name for name in SELLERS if name not in text] == []
