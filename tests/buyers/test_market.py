import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxprice as jp
from jaxprice.buyers.population import Table


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": -1}, "cost is -1"),
        ({"cost": [1, np.nan]}, 'cost of "good 2" is nan'),
        ({"cost": "cheap"}, "cost must be real numbers"),
        ({"supply": -0.1}, "supply is -0.1"),
        ({"supply": np.inf}, "supply is inf"),
        ({"supply": [1, 2, 3]}, "3 numbers but there are 2 goods"),
        ({"values": []}, "empty"),
        ({"values": [1, 2]}, "a row for each buyer type"),
        ({"values": [[1, 2], [3]]}, "equal length"),
        ({"values": [[1, np.inf]]}, "row 1, column 2 is inf"),
        ({"weights": [0]}, "sum to zero"),
        ({"weights": [-1]}, "weight of buyer type 1"),
        ({"weights": [1, 1]}, "2 weights but 1 buyer types"),
        ({"goods": ["tea", "tea"]}, 'named "tea"'),
        ({"goods": ["tea", "pie"], "cost": {"tee": 1, "pie": 1}}, 'Did you mean "tea"'),
        ({"max_value": 1}, "would pay 2"),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    def build(values=((1, 2),), weights=None, cost=0, supply=0.1, **rest):
        return jp.Market(jp.UnitDemand(values, weights), cost=cost, supply=supply, **rest)

    with pytest.raises(jp.InputError, match=message):
        build(**changes)


def test_a_dataframe_brings_its_names_and_weights_and_costs_match_by_name():
    frame = pd.DataFrame({"id": [7, 8], "tea": [1.0, 2], "pie": [3, np.nan], "weight": [3, 1]})
    market = jp.Market(jp.UnitDemand(frame), cost=pd.Series({"pie": 2, "tea": 1}), supply=0.1)
    assert market.goods == ("tea", "pie")
    np.testing.assert_array_equal(market.cost, [1, 2])
    np.testing.assert_allclose(market.buyers.weights, [0.75, 0.25])


def test_a_market_keeps_its_own_copy_of_the_values():
    values = np.array([[2.0]])
    market = jp.Market(jp.UnitDemand(values), cost=1, supply=1)
    values[0] = 100
    assert jp.optimum(market).welfare == 1


@given(st.lists(st.sampled_from([0, 1e-6, 0.1, 1, 2, 3, 1e3]), min_size=2, max_size=40))
def test_the_alias_table_gives_each_type_its_weight(weights):
    weights = np.array([*weights, 7.0])
    table = Table(np.zeros((len(weights), 1)), weights)
    kept = table.keep / 2**32
    chances = (kept + np.bincount(table.alias, 1 - kept, len(kept))) / len(kept)
    np.testing.assert_allclose(chances, weights / weights.sum(), atol=1e-9)


def test_examples_depend_only_on_their_seed():
    first, again, other = (jp.example("seats", seed=seed).buyers.values for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("own", [None, [0.1, 0.2]])
@pytest.mark.parametrize("shared", [None, jp.Resources([[2, 3]], [0.5])])
def test_the_limits_are_the_goods_own_supplies_and_then_the_resources(own, shared):
    terms = jp.Terms(cost=[1, 1], supply=own, resources=shared, max_value=9)
    rows = [[1, 0, 0.1], [0, 1, 0.2]] * bool(own) + [[2, 3, 0.5]] * bool(shared)
    found = np.column_stack([terms.limit_uses, terms.limit_supply])
    np.testing.assert_array_equal(found, np.reshape(rows, (len(terms.limits), 3)))
