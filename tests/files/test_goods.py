import pandas as pd
import pytest

from jaxprice.core.errors import InputError
from jaxprice.files.goods import read_goods

CLEAN = "good,cost,supply\nCafé,1200.5,0.25\nTea,0,0.1\n"
FRAME = pd.DataFrame({"good": ["Café", "Tea"], "cost": [1200.5, 0], "supply": [0.25, 0.1]})


@pytest.fixture
def read(tmp_path):
    def read(content):
        if isinstance(content, pd.DataFrame):
            return read_goods(content)
        path = tmp_path / "goods.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_goods(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        "Our range\n\n SUPPLY ;Good;Cost\n25%;Café ;1.200,50 €\n;;\n10%;Tea;0 €\n",
        "good,cost,supply,upper,remark\nCafé,1200.5,0.25,,new\nTea,0,0.1,,\n",
        FRAME.to_csv(),
        FRAME.set_index("good").rename_axis(None).to_csv(),
        FRAME,
        FRAME.set_index("good"),
    ],
    ids=range(8),
)
def test_a_goods_table_reads_as_its_clean_twin(read, content):
    table = read(content)
    assert table.goods == ("Café", "Tea")
    assert table.cost.tolist() == [1200.5, 0]
    assert table.supply.tolist() == [0.25, 0.1]
    assert table.upper is None


def test_goods_may_have_any_name_and_an_upper_bound(read):
    table = read("good,cost,supply,upper\n007,1,1,2\nweight,1,1,3\nNone,1,1,4\nTotal,1,1,5\n")
    assert table.goods == ("007", "weight", "None", "Total")
    assert table.upper.tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("supply", "suply"), 'Did you mean "suply"?'),
        ("Café,1,0.25\nTea,0,0.1\n", 'no column "good"'),
        (CLEAN + "TEA,1,1\n", 'row 4, column "good": "TEA" is also in row 3'),
        (CLEAN + ",1,1\n", "names no good"),
        (CLEAN + "Cola,,1\n", 'row 4, column "cost": a blank cell'),
        (CLEAN + "Cola,1,lots\n", '"lots" is not a number'),
        (CLEAN + "Cola,1,-1\n", "is negative"),
        (CLEAN + "Cola,5%,1\n", "is a percentage"),
        (CLEAN + "Total,1200.5,0.35\n", "sums up the other rows"),
        ("good,cost,supply,upper\nTea,1,1,0\n", "is not positive"),
        ("good,cost,Cost,supply\nTea,1,1,1\n", 'all named "cost"'),
    ],
)
def test_a_bad_goods_table_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError) as caught:
        read(content)
    assert cause in str(caught.value)
