import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import jaxprice as jp
from tests.helpers import Textbook, random_market, reference_draws

MARKET = jp.Market(random_market().buyers, cost=1, supply=0.2, goods=["tea", "pie", "NA"])
STALL = jp.Terms(cost={"figs": 1, "nuts": 2}, supply=0.5, max_value=9, bundles=jp.Simplex(2.0))


def choice(quote, buyer):
    gains = {
        good: value - quote[good]
        for good, value in zip(MARKET.goods, MARKET.buyers.values[buyer], strict=True)
        if good in quote
    }
    best = max(gains, key=gains.get, default=None)
    return best if best and gains[best] >= 0 else None


def serve(shop, buyers):
    quotes = []
    for buyer in buyers:
        quotes.append(shop.quote())
        shop.record(quotes[-1], choice(quotes[-1], buyer % 40))
    return [dict(quote) for quote in quotes]


class Dice(Textbook):
    """Keeps a random key in her state, and tags each offer with it."""

    def init(self, terms, plan):
        return terms.cost, jax.random.key(0)

    def offer(self, state):
        return jp.Offer(self.recommend(state), tag={"key": state[1]})

    def update(self, state, observation):
        key = jax.random.fold_in(observation.tag["key"], 1)
        return state[0] + observation.bought[0] * jax.random.uniform(key), key

    def recommend(self, state):
        return jp.Policy(state[0])


@pytest.mark.parametrize("seller", [jp.DualDescent(), jp.OWel()], ids=["dual-descent", "owel"])
def test_a_shop_learns_what_the_engine_does_from_the_same_buyers(seller):
    shop = jp.Shop(MARKET.terms, seller, rounds=700, seed=3)
    quotes = serve(shop, reference_draws(3, 0, 700, 40, 3)[0])
    simulated = jp.simulate(MARKET, seller, rounds=700, cohort=1, seed=3)
    np.testing.assert_allclose(shop.policy.prices, simulated.policy.prices[0], rtol=1e-4)
    assert min(min(quote.values()) for quote in quotes) >= 0
    serve(shop, range(20))
    np.testing.assert_allclose(shop.policy.prices, simulated.policy.prices[0], rtol=1e-4)


def test_late_and_shuffled_answers_still_teach_and_the_log_audits(tmp_path):
    shop, random = jp.Shop(MARKET.terms, rounds=5000), np.random.default_rng(0)
    for _ in range(250):
        quotes = [shop.quote() for _ in range(20)]
        for index in random.permutation(20):
            shop.record(quotes[index].id, choice(quotes[index], random.integers(40)))
    assert jp.evaluate(MARKET, shop.policy).excess < 0.08
    shop.write_log(tmp_path / "log.csv")
    found = jp.audit(tmp_path / "log.csv", MARKET.terms)
    assert list(shop.log().quote) == list(range(5000))
    np.testing.assert_array_equal(
        found.demand, [(shop.log().choice == good).mean() for good in MARKET.goods]
    )
    assert found.loss_bound == pytest.approx(jp.audit(shop.log(), MARKET.terms).loss_bound)


@pytest.mark.parametrize(
    ("seller", "own"),
    [
        (jp.DualDescent(eta=0.1), False),
        (jp.LearnThenCommit(jp.OWel(restarts=3), 90), False),
        (jp.FixedPolicy(jp.Policy([2, np.inf, 3], "gumbel", 1)), False),
        (jp.DualDescent(optimizer=optax.adam(0.1)), True),
        (Dice(), True),
    ],
)
def test_a_shop_saved_and_loaded_midway_gives_the_same_quotes(tmp_path, seller, own):
    shop = jp.Shop(MARKET.terms, seller, rounds=150, stock=True, seed=2**63 + 1)
    serve(shop, range(60))
    late = shop.quote()
    serve(shop, range(5))
    shop.save(tmp_path / "shop")
    if own:
        with pytest.raises(jp.InputError, match="your own code"):
            jp.Shop.load(tmp_path / "shop")
    with pytest.raises(jp.InputError, match="another seller"):
        jp.Shop.load(tmp_path / "shop", jp.AtCost())
    loaded = jp.Shop.load(tmp_path / "shop", seller if own else None)
    for each in (shop, loaded):
        each.record(late.id, None)
    assert serve(loaded, range(80)) == serve(shop, range(80))
    assert loaded.stock == shop.stock
    assert loaded.log().equals(shop.log())


def test_a_refused_answer_changes_nothing():
    shop, twin = (jp.Shop(MARKET.terms, rounds=150, stock=[1, 5, 0]) for _ in range(2))
    for each in (shop, twin):
        first, second = each.quote(), each.quote()
        each.record(first, "tea")
    for quote, purchase, message in [
        (first, "pie", "already answered"),
        (7, None, "no quote 7"),
        (second, "pi", 'Did you mean "pie"'),
        (second, "NA", "not in this quote"),
        (second, "tea", "too little is left"),
        (second, {"pie": 2}, "one whole unit"),
        (second, {"pie": 0.5}, "one whole unit"),
        (second, {"pie": np.nan}, "finite"),
        (second, 1, "name of a good"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            shop.record(quote, purchase)
    assert (shop.pending, shop.stock) == ((1,), {"tea": 0, "pie": 5, "NA": 0})
    assert serve(shop, range(30)) == serve(twin, range(30))
    shop.cancel(second)
    assert not shop.pending


def test_divisible_goods_are_recorded_by_quantity(tmp_path):
    shop = jp.Shop(STALL, rounds=100, stock={"figs": 0.3, "nuts": 9})
    with pytest.raises(jp.InputError, match="all of this bundle"):
        shop.record(shop.quote(), {"figs": 0.2, "nuts": 1.9})
    for _ in range(3):
        shop.record(shop.quote(), {"figs": 0.1, "nuts": 1})
    shop.save(tmp_path / "shop.npz")
    assert list(jp.Shop.load(tmp_path / "shop.npz").quote()) == ["nuts"]
    np.testing.assert_allclose(jp.audit(shop.log(), STALL).demand, [0.1, 1])


def test_a_kill_during_saving_leaves_the_earlier_file_whole(tmp_path):
    path, shop = tmp_path / "shop.npz", jp.Shop(MARKET.terms, rounds=150)
    serve(shop, range(10))
    shop.save(path)
    earlier = path.read_bytes()
    script = (
        "import os, signal, sys, numpy as np, jaxprice as jp\n"
        "shop = jp.Shop.load(sys.argv[1]); shop.record(shop.quote(), 'tea')\n"
        "write, calls = np.lib.format.write_array, iter(range(99))\n"
        "def dying(*given, **named):\n"
        "    if next(calls) == 5: os.kill(os.getpid(), signal.SIGKILL)\n"
        "    write(*given, **named)\n"
        "np.lib.format.write_array = np.lib._npyio_impl.format.write_array = dying\n"
        "shop.save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -9
    assert path.read_bytes() == earlier
    assert serve(jp.Shop.load(path), range(5)) == serve(shop, range(5))


@pytest.mark.parametrize("keep", [0, 100, -50])
def test_a_damaged_file_is_refused(tmp_path, keep):
    jp.Shop(MARKET.terms, rounds=150).save(tmp_path / "shop")
    (tmp_path / "shop").write_bytes((tmp_path / "shop").read_bytes()[:keep])
    with pytest.raises(jp.InputError, match="damaged"):
        jp.Shop.load(tmp_path / "shop")
