"""The commands on markets with shared resources and seasons."""

import json

import numpy as np
import pytest

import jaxprice as jp


def printed(command, *arguments):
    status, out, errors = command(*arguments, "--json")
    assert status == 0, errors
    return json.loads(out, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", ["kitchen", "airline"])
def test_the_resources_of_an_example_are_scarce_and_priced(command, name):
    found, resources = printed(command, "optimum", name), jp.example(name).resources
    assert (found["resources"], found["proven"]) == (list(resources.names), True)
    np.testing.assert_allclose(resources.uses @ found["demand"], found["use"])
    np.testing.assert_allclose(found["use"], resources.supply)
    assert min(found["resource_prices"]) > 0
    _, goods, shared = command("optimum", name)[1].split("\n\n")
    assert "supply" not in goods
    assert resources.names[0] in shared


def test_the_high_fares_of_the_airline_come_late():
    market = jp.example("airline")
    flex = [jp.evaluate(market.season(k), market.cost).demand[1::2].sum() for k in range(4)]
    assert np.all(np.diff(flex) > 0.1)


def test_without_resources_there_are_no_keys_for_them(command):
    found = printed(command, "optimum", "seats")
    assert found["proven"]
    assert not found.keys() & {"resources", "use", "resource_prices"}


def test_learn_takes_a_memory_and_prints_use(command):
    found = printed(command, "learn", "kitchen", "--rounds=2000", "--runs=2", "--memory=3e2")
    seller = jp.DualDescent(memory=300)
    alone = jp.simulate(jp.example("kitchen"), seller, rounds=2000, runs=2, record=1)
    assert found["resources"] == ["oven", "flour", "staff"]
    np.testing.assert_allclose([run["use"] for run in found["runs"]], alone.use, rtol=1e-6)


def test_sell_compares_with_hindsight(command):
    flags = "sell", "kitchen", "--horizon=100", "--runs=2", "--supply=.2", "--memory=50"
    found = printed(command, *flags, "--hindsight")
    assert found["limits"] == found["goods"] + found["resources"]
    assert found["stock"] == [20] * 6 + [200, 50, 250]
    for run in found["runs"]:
        assert run["welfare"] <= run["hindsight"]
        np.testing.assert_allclose(run["use"], jp.example("kitchen").resources.uses @ run["sold"])
    assert "regret against hindsight" in command(*flags, "--hindsight")[1]
    assert "hindsight" not in command(*flags)[1]


@pytest.mark.parametrize(
    "flags", [["optimum"], ["learn"], ["learn", "--alpha=1"], ["sell", "--horizon=9"]]
)
def test_welfare_with_no_limits_is_refused(command, tmp_path, flags):
    (tmp_path / "m.toml").write_text('cost = 1\n[buyers]\nkind = "unit-demand"\nvalues = [[3]]')
    status, _, errors = command(*flags, tmp_path / "m.toml")
    assert status == 2
    assert "has no supply. Give --supply" in errors
