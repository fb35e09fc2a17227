"""Each way of keeping a log gives the same buyers, or a refusal that names the column."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxprice as jp
from jaxprice.files.logs import PurchaseLog, read_log
from jaxprice.tables import read_values

# Three buyers: one takes tea, one finds no pie and leaves, one takes pie.
PRICES, BOUGHT = [[2, 5], [4, np.nan], [3, 6]], [[1, 0], [0, 0], [0, 1]]
ROWS = "\n2,5,tea\n4,,\n3,6,pie\n"
WIDE = "price.tea,price.pie,choice" + ROWS
LONG = "id,alt,price,choice\n1,tea,2,1\n1,pie,5,0\n2,tea,4,0\n3,tea,3,0\n3,pie,6,1\n"
SURVEY = "tea_AV,pie_AV,tea_CO,pie_CO,CHOICE\n1,1,2,5,1\n1,0,4,0,0\n1,1,3,6,2\n"


def plus(text, name, *cells):
    lines = zip(text.splitlines(), (name, *cells), strict=True)
    return "".join(f"{line},{cell}\n" for line, cell in lines)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text)
        return read_log(tmp_path / "log.csv", **options)

    return read


SPELLINGS = ["price_{}", "{} price", "{}.price", "{}_price", "Price ({})", "Price of {} ($)"]
SAME = [
    *((f"{form.format('tea')},{form.format('pie')},choice{ROWS}", {}) for form in SPELLINGS),
    ("price.tea,pie price,Product" + ROWS, {}),
    ("price.tea,price.pie,mode" + ROWS, {}),
    (plus(plus(LONG, "old price", *"12345"), "rival price", *"12345"), {}),
    (plus(WIDE, "amount", 2, "", 6), {}),
    (plus(WIDE, "Amount", "$2.00", "$0.00", "$6.00"), {}),
    (plus(WIDE, "amount.pie", 0, 0, 6), {}),
    *((plus(WIDE, "discount", *[zero] * 3), {}) for zero in (0, "0.00", "0%", "$0.00", "")),
    (plus(WIDE, "coupon", "none", "no", ""), {}),
    *((plus(WIDE, "weight", *[same] * 3), {}) for same in (1, "1.0", 0.25)),
    ("p_tea,p_pie,took" + ROWS, {"price_column": "p_*", "choice_column": "took"}),
    (plus(WIDE, "rival price", 1, 2, 3), {}),
    (plus(WIDE, "income", "low", "average", "high"), {}),
    (plus(WIDE, "quantity", 1, 0, 1), {}),
    (plus(WIDE, "count", 1, 1, 1), {}),
    (plus(WIDE, "weight", 70, 80, 65), {"weight_column": "none"}),
    (plus(WIDE, "discount", 1, 0, 0), {"ignore_columns": ["discount"]}),
    (plus(WIDE.replace("4,,", "4,0,"), "av.pie", 1, 0, 1), {}),
    (plus(WIDE.replace("4,,", "4,9,"), "pie sold out", "no", "yes", "no"), {}),
    (plus(WIDE.replace("4,,", "4,9,"), "stock_pie", 7, 0, 12), {}),
    (plus(WIDE + "9,11,\n", "till", 1, 2, 3, "Grand total"), {}),
    (plus(WIDE + "9,11,\n", "till", 1, 2, 3, ""), {}),
    (WIDE + "Total,11,\n", {}),
    ("price_tea,price_pie,chosen_tea,chosen_pie\n2,5,1,0\n4,,0,0\n3,6,0,1\n", {}),
    (WIDE.replace(",tea", ",1").replace(",pie", ",2"), {}),
    (WIDE.replace(",tea", ",0").replace(",pie", ",1"), {"numbered_from": 0}),
    (SURVEY, {"numbered_from": 1}),
    (SURVEY, {"choice_codes": "1=tea,2=pie,0=none"}),
    (LONG, {}),
    (LONG.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n"), {}),
    (LONG.replace(",1\n", ",yes\n").replace(",0\n", ",no\n"), {}),
    (LONG + "Total,,20,2\n", {}),
    (LONG + "1,none,0,0\n2,none,0,1\n3,none,,0\n", {}),
    (LONG + "2,home,0,1\n", {"outside": "home"}),
    (plus(LONG + "2,pie,0,0\n", "avail", 1, 1, 1, 1, 1, 0), {}),
    (plus(LONG.replace("\n3", "\n1"), "household", "a", "a", "a", "b", "b"), {}),
    (plus(LONG.replace("\n3", "\n1"), "week", 1, 1, 1, 2, 2), {}),
    (plus(LONG.replace("\n3", "\n1"), "k", 1, 1, 1, 2, 2), {"id_column": "id,k"}),
    (plus(LONG, "cover", "total", "part", "total", "part", "total"), {}),
    (plus(LONG, "obs", 1, 2, 3, 4, 5), {}),
    (plus(LONG, "seller_id", 1, 2, 1, 1, 2), {}),
    ("id,alt,price,choice\n7,tea,2,1\n7,pie,5,0\n7,tea,4,0\n7,pie,,0\n8,tea,3,0\n8,pie,6,1\n", {}),
    ("id,alt,CO,choice\n1,tea,2,tea\n2,tea,4,\n3,tea,3,pie\n1,pie,5,tea\n3,pie,6,pie\n", {}),
    (
        LONG.replace("id,alt,price,choice", "a,b,c,d"),
        {"id_column": "a", "good_column": "b", "price_column": "c", "choice_column": "d"},
    ),
]


@pytest.mark.parametrize(("text", "options"), SAME)
def test_a_log_gives_the_same_buyers_however_it_is_kept(read, text, options):
    log = read(text, **options)
    assert (log.goods, log.unit_demand, log.counts) == (("tea", "pie"), True, None)
    np.testing.assert_array_equal(log.prices, PRICES)
    np.testing.assert_array_equal(log.bought, BOUGHT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SURVEY, '"CHOICE" numbers the choices.*--numbered-from'),
        (WIDE.replace(",tea", ",0").replace(",pie", ",1"), "--numbered-from"),
        (WIDE.replace(",tea", ",1").replace(",pie", ",1"), "--numbered-from"),
        (plus(WIDE, "weight", 2, 1, 1), '"weight".*--weight-column'),
        (plus(WIDE, "count", 2, 0.5, 1), '"count".*not a number of buyers'),
        (plus(WIDE, "amount", 4, 0, 6), '"amount".*--quantity-column'),
        (plus(WIDE, "order qty", 4, 0, 6), '"order qty"'),
        (plus(WIDE, "discount", "0%", "0%", "5%"), '"discount".*--ignore-columns'),
        (plus(WIDE, "coupon", "", "", "SAVE5"), '"coupon".*--ignore-columns'),
        (plus(WIDE, "amount.pie", 0, 0, 12), '"amount.pie"'),
        (plus(WIDE, "refunded", 1, 0, 0), '"refunded"'),
        (plus(WIDE, "purchased", 0, 0, 1), '"purchased"'),
        (plus(WIDE, "available", 1, 0, 1), '"available"'),
        (plus(WIDE, "av.pye", 1, 0, 1), '"av.pye"'),
        (plus(WIDE, "av.pie", 1, 0, 0), 'row 4.*"av.pie"'),
        (plus(WIDE, "av.tea", 1, 0, ""), 'row 4.*"av.tea"'),
        (plus(WIDE, "qty", 2, 0, ""), 'row 4.*"qty"'),
        (plus(WIDE, "answered", 0, 1, 1), 'row 2.*"answered"'),
        ("price_tea,sold_tea,visitors\n2,30,100\n", '"visitors"'),
        (LONG.replace("5,0", "5,1"), "row 3.*second choice"),
        (LONG.replace("5,0", "5,3"), "row 3.*--quantity-column"),
        (LONG + "1,tea,2,0\n", "another row.*--id-column"),
        (LONG.replace("\n2,", "\n,"), "row 4.*whose row"),
        (plus(LONG, "count", 2, 3, 1, 1, 1), 'row 3.*"count"'),
        ("order,product,price,qty\n1,tea,2,1\n2,pie,5,1\n", "passed over"),
        ("order,product,price,qty\n1,tea,2,1\n1,pie,5,1\n2,pie,5,2\n", "list sales"),
    ],
)
def test_what_is_left_open_is_refused_by_its_column(read, text, message):
    with pytest.raises(jp.InputError, match=message):
        read(text)


def test_an_amount_may_be_the_price_rounded_to_cents(read):
    assert read(plus(WIDE.replace("2,5", "2.004,5"), "amount", "2.00", 0, 6)).unit_demand


@pytest.mark.parametrize(
    "text",
    [
        plus(WIDE, "Units", 4, 0, 2),
        plus(LONG, "quantity", 4, 0, 0, 0, 2),
        "id,alt,price,qty\n1,tea,2,4\n1,pie,5,0\n2,tea,4,\n3,tea,3,0\n3,pie,6,2\n",
        "tea price,pie price,pie qty,tea qty\n2,5,0,4\n4,,,\n3,6,2,0\n",
    ],
)
def test_quantities_are_counted(read, text):
    log = read(text)
    assert not log.unit_demand
    np.testing.assert_array_equal(log.bought, [[4, 0], [0, 0], [0, 2]])


@pytest.mark.parametrize(
    ("text", "row"), [(plus(WIDE, "Buyers", 60, 0, 9), 4), (plus(LONG, "freq", 60, 60, 0, 9, 9), 5)]
)
def test_a_row_may_stand_for_many_buyers_or_none(read, text, row, caplog):
    log = read(text)
    assert (log.counts.tolist(), log.bought.tolist()) == ([60, 9], [[1, 0], [0, 1]])
    assert log.where(1).endswith(f"log.csv, row {row}")
    assert "read 69 buyers" in caplog.text


def test_a_shuffled_long_frame_agrees_with_the_arrays_it_was_made_from():
    random, shape = np.random.default_rng(0), (300, 4)
    prices = np.where(random.random(shape) < 0.8, random.random(shape), np.nan)
    prices[:, 0] = np.arange(300)
    bought = (random.integers(5, size=(300, 1)) == np.arange(4)) & ~np.isnan(prices)
    buyer, good = random.permutation(np.argwhere(~np.isnan(prices))).T
    cells = {"price": prices[buyer, good], "chosen": bought[buyer, good]}
    frame = pd.DataFrame({"home": buyer // 7, "trip": buyer % 7, "alt": good + 1, **cells})
    log = read_log(frame, by="home")
    goods = np.argsort(log.goods)
    rounds = np.argsort(log.prices[:, goods[0]])
    np.testing.assert_array_equal(log.prices[rounds][:, goods], prices)
    np.testing.assert_array_equal(log.bought[rounds][:, goods], bought)
    homes, groups = np.arange(300) // 7, log.groups[rounds]
    np.testing.assert_array_equal(groups[:, None] == groups, homes[:, None] == homes)


def test_a_written_log_holds_no_formula_and_reads_back(tmp_path):
    goods = ("=2+3", "'=2+3", "@home", "-1", "+a", "none", "Total")
    counts, answered = np.arange(1.0, 9), np.arange(8) < 7
    log = PurchaseLog(goods, np.ones((8, 7)), np.eye(8, 7), True, None, counts, answered)
    log.write_csv(tmp_path / "log.csv", quote=np.arange(8))
    text = (tmp_path / "log.csv").read_text()
    assert text.startswith("quote,")
    assert not any(cell.startswith(tuple("=+-@")) for cell in text.replace("\n", ",").split(","))
    back = read_log(tmp_path / "log.csv")
    assert back.goods == goods
    for name in ("prices", "bought", "counts", "answered"):
        np.testing.assert_array_equal(getattr(back, name), getattr(log, name))


@pytest.mark.parametrize("text", [LONG, WIDE, SURVEY, "price_tea,qty_tea\n2,1\n3,0\n"])
def test_a_log_is_not_a_table_of_values(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(jp.InputError, match=r"is a purchase log.*jaxprice audit"):
        read_values(tmp_path / "t.csv")


def test_goods_with_a_logs_words_in_their_names_are_still_values():
    frame = pd.DataFrame({"full price": [3.5, 4], "half price": [2.5, 1], "choice": [1.5, 2]})
    assert read_values(frame).values.shape == (2, 3)


def test_an_unknown_option_is_refused(read):
    with pytest.raises(jp.InputError, match='Did you mean "price_column"'):
        read(WIDE, price_colum="x")


def test_the_command_takes_the_options_of_a_log(command, tmp_path):
    (tmp_path / "log.csv").write_text(plus(SURVEY, "k", 5, 3, 2))
    (tmp_path / "goods.csv").write_text("good,cost,supply\ntea,1,0.4\npie,2,0.4\n")
    flags = ("--numbered-from", 1, "--weight-column", "k", "--max-value", 9, "--json")
    _, out, _ = command("audit", tmp_path / "log.csv", "--goods", tmp_path / "goods.csv", *flags)
    assert json.loads(out)["demand"] == pytest.approx([0.5, 0.2])
