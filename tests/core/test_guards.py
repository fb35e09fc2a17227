"""Each refusal in `core` names its cause."""

import jax
import numpy as np
import pytest

import jaxprice as jp
from jaxprice.core import checks, policy, staging

GOODS = ("tea", "pie")


def terms(**changes):
    return jp.Terms(**{"cost": 1, "supply": 1, "max_value": 9, "goods": GOODS} | changes)


REFUSALS = {
    "number": lambda: checks.array("cost", "12"),
    "one finite number": lambda: checks.number("eta", np.inf),
    "whole number": lambda: checks.count("runs", 2.5, most=9),
    "from 1": lambda: checks.count("runs", 0, most=9),
    'Did you mean "halt"': lambda: checks.choice("stockout", "hal", ("halt", "withdraw")),
    "3 goods but 2 names": lambda: checks.names(GOODS, 3),
    'named "tea"': lambda: checks.names(("tea", "tea"), 2),
    '"jam"': lambda: checks.per_good("cost", {"tea": 1, "pie": 1, "jam": 1}, GOODS),
    'leaves out "pie"': lambda: checks.per_good("cost", {"tea": 1}, GOODS),
    "3 numbers": lambda: checks.per_good("cost", [1, 2, 3], GOODS),
    '"pie" is -1': lambda: checks.per_good("cost", [1, -1], GOODS),
    "supply is above": lambda: checks.per_good("supply", 1e19, GOODS),
    "must be a Box": lambda: terms(bundles="box"),
    "unit of money": lambda: terms(max_value=1e-20),
    "for unit-demand buyers": lambda: policy.require_noise_fits("markup", terms(bundles=jp.Box(1))),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_argument_is_refused(message):
    with pytest.raises(jp.InputError, match=message):
        REFUSALS[message]()


def test_a_record_refuses_an_index_or_a_field_that_it_lacks():
    with pytest.raises(TypeError, match="single policy"):
        jp.Policy([1, 2])[0]
    with pytest.raises(TypeError, match="no field 'price'"):
        jp.Policy([1, 2]).replace(price=1)


def test_an_array_keeps_its_digits_after_use_in_float32():
    tree, same = [np.array([0.1, 0.2])], jax.jit(lambda arrays: arrays[0] + 0)
    first = staging.split(tree)[1]
    assert not np.shares_memory(first[0], tree[0])
    same(first)
    with jax.enable_x64():
        np.testing.assert_array_equal(same(staging.split(tree)[1]), tree[0])


def test_a_leaf_that_can_change_never_shares_a_compilation():
    leaf = {1, 2}
    assert staging.split(leaf)[0] != staging.split(leaf)[0]
    assert staging.split("word")[0] == staging.split("word")[0]
