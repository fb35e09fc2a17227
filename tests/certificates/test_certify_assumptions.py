"""Each case is a way in which a certificate could be false: a ceiling, or rounding."""

import json

import jax
import numpy as np
import pytest

import jaxprice as jp

CAP = 32_000


def uniform(key):
    return jax.random.uniform(key, (1,), maxval=4)


def certify(market, policy, alpha=0.01):
    return jp.certify(market, policy, alpha=alpha, rounds=CAP, cohort=16)


@pytest.mark.parametrize(
    ("buyers", "max_value", "is_ceiling"),
    [
        (lambda: jp.UnitDemand([[3.0], [np.nan]]), None, True),
        (lambda: jp.UnitDemand(jp.Logit([2.0], sample=100)), None, False),
        (lambda: jp.UnitDemand(jp.Logit([2.0], sample=100)), 50, False),
        (lambda: jp.UnitDemand(jp.Sampler(uniform, sample=100)), None, False),
        (lambda: jp.UnitDemand(jp.Sampler(uniform, sample=100)), 4, True),
        (lambda: jp.Quadratic([[3.0]], 8.0), None, False),
        (lambda: jp.Quadratic([[3.0]], 8.0), 2.9, False),
        (lambda: jp.Quadratic([[3.0]], 8.0), 3, True),
        (lambda: jp.CES([[2.0]], 0.4, 0.6), 1e6, False),
    ],
)
def test_terms_know_whether_max_value_is_a_ceiling(buyers, max_value, is_ceiling):
    market = jp.Market(buyers(), cost=1, supply=0.5, max_value=max_value)
    assert market.terms.is_ceiling == is_ceiling


def test_a_default_max_value_is_judged_again_at_another_supply():
    market = jp.Market(jp.Quadratic([[3.0]], 8.0), cost=1, supply=0.01)
    assert market.terms.is_ceiling
    assert not market.with_terms(market.cost, np.ones(1)).terms.is_ceiling


@pytest.mark.parametrize(
    "buyers",
    [lambda: jp.CES([[1.5]], 0.5, 0.5), lambda: jp.Quadratic([[4.0]], 8.0)],
    ids=["ces", "quadratic"],
)
def test_a_good_off_the_shelf_has_no_proof_without_a_ceiling(buyers):
    found = certify(jp.Market(buyers(), cost=2, supply=1), jp.FixedPolicy([np.inf]))
    assert found.optimum.welfare > 0.2
    assert (found.missing, found.loss_bound[0]) == ([("welfare",)], np.inf)
    assert found.rounds[0] < CAP / 4
    assert '"good 1" is off the shelf' in str(found.summary())
    assert "Raise the cap" not in str(found.summary())


def test_the_largest_value_of_a_sample_does_not_stand_in_for_a_price():
    buyers = jp.UnitDemand(jp.LogNormal([0.0], 3.0, sample=100))
    market = jp.Market(buyers, cost=buyers.largest_value(), supply=1)
    assert not certify(market, jp.FixedPolicy([np.inf])).certified[0]


def test_a_true_ceiling_stands_in_for_a_price():
    market = jp.Market(jp.Quadratic([[4.0]], 8.0), cost=2, supply=0.1, max_value=4)
    found = certify(market, jp.FixedPolicy([np.inf]), alpha=0.21)
    assert found.certified[0]
    assert found.loss_bound[0] == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("cost", "bundles"), [(4e6, None), (3e13, None), (4e6, jp.Simplex()), (3e13, jp.Simplex())]
)
def test_rounding_does_not_hide_demand(cost, bundles):
    market = jp.Market(jp.Quadratic([[cost + 0.61]], 1.0), cost=cost, supply=0.58, bundles=bundles)
    found = certify(market, jp.FixedPolicy([cost]))
    assert found.demand_upper[0, 0] >= (cost + 0.61) - cost
    assert not found.certified[0]


def test_a_fixed_policy_is_certified_with_all_of_its_digits():
    market = jp.Market(jp.Quadratic([[4e6 + 0.61]], 1.0), cost=4e6, supply=0.52)
    found = certify(market, jp.FixedPolicy([4e6 + 0.1]))
    assert found.policy.prices[0, 0] == 4e6 + 0.1
    assert found.certified[0]


@pytest.mark.parametrize("sampled", [False, True])
def test_noise_too_faint_for_float64_still_turns_buyers_away(sampled):
    values = jp.Sampler(lambda _: np.array([3.0]), sample=100) if sampled else [[3.0]]
    market = jp.Market(jp.UnitDemand(values), cost=1, supply=1)
    found = certify(market, jp.Policy([3.0], "markup", 1e-20))
    assert found.loss_bound[0] >= 2
    assert bool(found.warnings) == sampled


def test_goods_that_differ_by_one_rounding_are_tied_as_in_exact_evaluation():
    market = jp.Market(jp.UnitDemand([[0.3, 0.4]]), cost=0, supply=[0.1, 1])
    assert 0.3 - 0.1 < 0.4 - 0.2
    found = certify(market, jp.Policy([0.1, 0.2]))
    assert np.all(found.demand <= found.demand_upper)


def test_a_bound_that_is_not_a_number_proves_nothing():
    found = certify(jp.Market(jp.UnitDemand([[3.0]]), cost=1, supply=1), jp.Policy([1.0]))
    assert found.certified[0]
    found.loss_bound[0] = np.nan
    assert not found.certified[0]


def test_the_command_states_what_it_assumes(command):
    arguments = ("learn", "seats", "--alpha", 2, "--runs", 2)
    assumptions = json.loads(command(*arguments, "--json")[1])["assumptions"]
    assert "independent draws" in assumptions[0]
    assert all(sentence in command(*arguments)[1] for sentence in assumptions)


def test_what_a_proof_of_welfare_does_not_cover_is_refused():
    buyers, terms = jp.UnitDemand([[7.0], [3.0]]), {"cost": 1, "supply": 0.3}
    modelled = jp.ChoiceModel(lambda prices: 1 - prices / 10, goods=1)
    for market, seller, cause in (
        (jp.Market(buyers, **terms, menu=[2, 6]), jp.Policy([6.0]), "has a menu"),
        (jp.Market(modelled, **terms), None, "no welfare"),
        (jp.Market(buyers, **terms), jp.Lottery([[2], [6]], [0.1, 0.2]), "recommends a Lottery"),
        (jp.Market(buyers, **terms), jp.ThompsonSampling(), "maximizes profit"),
    ):
        with pytest.raises(jp.InputError, match=cause):
            jp.certify(market, seller, alpha=1)
