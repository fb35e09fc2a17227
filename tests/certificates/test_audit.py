import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxprice as jp
from jaxprice.certificates import confidence

GOODS = pd.DataFrame(
    {"good": ["tea", "pie"], "cost": [1.0, 2.0], "supply": [0.3, 0.2], "upper": 2.0}
)
LOG = "price.tea,price.pie,choice\n" + "2.5,3.5,tea\n2.5,4.5,\n1.5,3.5,pie\n3.5,,\n" * 50


@pytest.mark.parametrize("guarded", [True, False], ids=["with confidence", "without confidence"])
@pytest.mark.parametrize("form", ["choice", "quantity"])
def test_the_bounds_cover_the_truth_under_adaptive_prices(form, guarded, monkeypatch):
    if not guarded:
        monkeypatch.setattr(confidence, "mean_lower", lambda terms, *_: terms.mean())
    random, logs, rounds, delta = np.random.default_rng(0), 200, 600, 0.1
    # Values are all but 3, so nobody gains from buying and the bound's inequality is an equality.
    values, chances = 3 - 1e-9 * np.arange(3), np.array([0.1, 0.15, 0.75])
    drawn = values[random.choice(3, (logs, rounds), p=chances)]
    prices, sold = np.zeros((logs, rounds)), np.zeros((logs, rounds), bool)
    for t in range(rounds):
        prices[:, t] = np.where(sold[:, :t].sum(1) > 0.2 * t, values[0], values[1])
        sold[:, t] = drawn[:, t] >= prices[:, t]
    demand = np.where(prices == values[0], 0.1, 0.25).mean(1)

    terms, wrong = jp.Terms(cost={"tea": 1}, supply=0.3, max_value=3), np.zeros(2)
    for price, bought, truth in zip(prices, sold, demand, strict=True):
        answers = (
            {"choice": np.where(bought, "tea", "")}
            if form == "choice"
            else {"quantity.tea": 1.0 * bought}
        )
        found = jp.audit(pd.DataFrame({"price.tea": price, **answers}), terms, delta=delta)
        wrong += found.loss_bound < 2 * (0.3 - truth), found.demand_upper[0] < truth
    assert np.all((wrong <= stats.binom.isf(1e-3, logs, delta / 2)) == guarded)


def test_the_bound_tends_to_its_formula_and_ignores_the_unit_of_money():
    table = pd.DataFrame({"price.tea": [2.5, 0.5], "price.pie": [3, 5.0], "choice": ["pie", "tea"]})
    table = pd.concat([table] * 100_000, ignore_index=True)
    wanted = np.mean([1.5 * 0.3 + 1 * 0.2 - 1, 3 * 0.2 + 0.5])
    found = jp.audit(table, GOODS)
    assert wanted < found.loss_bound < wanted + 0.015
    assert not found.within_supply
    table[["price.tea", "price.pie"]] *= 1e6
    assert jp.audit(table, GOODS.assign(cost=GOODS.cost * 1e6)).loss_bound == pytest.approx(
        1e6 * found.loss_bound
    )


def test_a_good_off_the_shelf_needs_a_ceiling(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    without, ceiled = (jp.audit(tmp_path / "log.csv", GOODS, max_value=top) for top in (None, 100))
    assert (without.rounds, ceiled.rounds) == (150, 200)
    assert "leaves out 50 rounds" in without.warnings[0]
    assert ceiled.loss_bound > 98 * 0.2 / 4


@pytest.mark.parametrize(
    ("twin", "encoding"),
    [
        (LOG.replace(",", ";").replace(".5", ",5"), "cp1252"),
        (LOG.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (
            "Till 4\n\n" + LOG.replace("price.tea", " Price.TEA ").replace(",\n", ",NA\n"),
            "utf-8-sig",
        ),
        (LOG.replace("2.5", "$2.50").replace(",pie\n", ", Pie\n"), "utf-8"),
    ],
)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, twin, encoding):
    (tmp_path / "clean.csv").write_text(LOG)
    (tmp_path / "twin.csv").write_text(twin, encoding=encoding, newline="")
    clean, other = (jp.audit(tmp_path / name, GOODS[::-1]) for name in ("clean.csv", "twin.csv"))
    assert other.loss_bound == clean.loss_bound
    np.testing.assert_array_equal(other.demand, [0.25, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tea,pie\n1,2\n", "not a purchase log"),
        ("price.tea,price.pie,choice\n1,2,pye\n", 'row 2.*Did you mean "pie"'),
        ("price.tea,price.pie,choice\n1,2,tea\n1,,pie\n", "row 3.*off the shelf"),
        ("price.tea,price.pie,choice\n1,cheap,tea\n", "cheap"),
        ("price.tea,price.pies,choice\n1,2,tea\n", 'Did you mean "pie"'),
        ("price.tea,price.pie,choice\n1,,tea\n", "--max-value"),
        ("price.tea,price.pie,quantity.tea\n1,2,1\n", "not in the quantities"),
        ("price.tea,price.pie,quantity.pie,quantity.tea\n1,2,-1,0\n", "negative"),
        ("price.tea,price.pie,quantity.pie,quantity.tea\n1,2,0,3\n", '"tea": more than "upper"'),
    ],
)
def test_a_bad_log_is_refused(tmp_path, text, message):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(jp.InputError, match=message):
        jp.audit(tmp_path / "log.csv", GOODS)


def test_the_command_warns_when_nobody_left_empty_handed(command, tmp_path, caplog):
    (tmp_path / "log.csv").write_text("id,price.tea,price.pie,choice\n1,2,3,tea\n1,2,3,pie\n")
    GOODS.to_csv(tmp_path / "goods.csv", index=False)
    arguments = ("audit", tmp_path / "log.csv", "--goods", tmp_path / "goods.csv")
    found = json.loads(command(*arguments, "--json")[1])
    assert (found["rounds"], found["demand"], found["within_supply"]) == (2, [0.5, 0.5], False)
    assert "demand is overstated" in caplog.text
    assert "This assumes" in command(*arguments)[1]


def test_goods_that_differ_only_in_case_are_kept_apart():
    terms = jp.Terms(cost={"Tea": 1, "tea": 1}, supply=0.3, max_value=3)
    log = pd.DataFrame({"price.Tea": 2.0, "price.tea": 2.0, "choice": ["Tea", "tea", "tea", ""]})
    np.testing.assert_array_equal(jp.audit(log, terms).demand, [0.25, 0.5])
    with pytest.raises(jp.InputError, match="TEA"):
        jp.audit(log.assign(choice="TEA"), terms)
