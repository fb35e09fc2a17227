"""A shop that sells for profit, from a menu or by lottery."""

import numpy as np
import pytest

import jaxprice as jp
from tests.helpers import reference_draws

VALUES = np.array([[46.0], [41], [36], [31], [1]])
MARKET = jp.Market(jp.UnitDemand(VALUES), cost=3, supply=0.3, menu=[29.9, 34.9, 39.9, 44.9])
GOOD = MARKET.goods[0]


def serve(shop, buyers):
    prices = []
    for value in VALUES[buyers, 0]:
        quote = shop.quote()
        prices.append(quote.get(GOOD, np.nan))
        shop.record(quote, GOOD if value >= prices[-1] else None)
    return prices


@pytest.mark.parametrize(
    "seller",
    [None, jp.ExploreThenSolve(), jp.Lottery([[29.9], [39.9]], [0.2, 0.3])],
    ids=["default", "explore", "lottery"],
)
def test_a_shop_saved_midway_posts_the_menus_prices_as_the_engine_does(seller, tmp_path):
    buyers, settings = reference_draws(3, 0, 200, 5, 1)[0], {"seed": 3, "objective": "profit"}
    shop = jp.Shop(MARKET.terms, seller, rounds=200, stock=True, **settings)
    prices, waiting = serve(shop, buyers[:80]), shop.quote()
    shop.save(tmp_path / "shop")
    shop, price = jp.Shop.load(tmp_path / "shop"), waiting.get(GOOD, np.nan)
    shop.record(waiting, GOOD if VALUES[buyers[80], 0] >= price else None)
    prices = np.array([*prices, price, *serve(shop, buyers[81:])])
    sale = jp.sell(MARKET, seller, horizon=200, **settings)
    np.testing.assert_allclose(prices, sale.log()[f"price.{GOOD}"], rtol=1e-6)
    assert set(prices[~np.isnan(prices)]) <= {29.9, 34.9, 39.9, 44.9}
    np.testing.assert_allclose(shop.policy.chances, sale.policy.chances[0], atol=1e-5)
    assert shop.objective == "profit"


def test_a_lottery_off_any_menu_keeps_its_digits_and_closes_with_an_empty_quote():
    terms = jp.Terms(cost=1, max_value=50, goods=["tea", "pie"])
    shop = jp.Shop(terms, jp.Lottery([[29.9, np.inf], [0.1, 7.7]], [0.3, 0.3]), rounds=1)
    shop.record(shop.quote(), None)  # From here on, the recommendation is posted.
    quotes = {tuple(shop.quote().items()) for _ in range(40)}
    assert quotes == {(), (("tea", 29.9),), (("tea", 0.1), ("pie", 7.7))}
    assert shop.policy.prices.tolist() == [[29.9, np.inf], [0.1, 7.7]]


def test_a_saved_shop_remembers_that_its_buyers_follow_a_choice_model(tmp_path):
    market = jp.Market(jp.ChoiceModel(lambda p: 1 - p / 10, goods=1), cost=1, menu=[2, 4])
    jp.Shop(market.terms, jp.KnapsackUCB(radius=1), rounds=10).save(tmp_path / "shop")
    loaded = jp.Shop.load(tmp_path / "shop")
    assert (loaded.terms.rational, loaded.objective) == (False, "profit")


def test_with_free_prices_a_shop_for_profit_goes_on_from_its_save(tmp_path):
    terms, buyers = jp.Terms(cost=3, max_value=46, goods=[GOOD]), np.arange(60) % 5
    serve(shop := jp.Shop(terms, rounds=500, objective="profit"), buyers)
    shop.save(tmp_path / "shop")
    loaded = jp.Shop.load(tmp_path / "shop", jp.ProfitAscent())
    assert serve(loaded, buyers) == serve(shop, buyers)


def test_a_shop_refuses_a_seller_of_welfare_for_profit():
    terms = jp.Terms(cost=1, supply=0.2, max_value=9)
    with pytest.raises(jp.InputError, match="DualDescent maximizes welfare"):
        jp.Shop(terms, jp.DualDescent(), rounds=10, objective="profit")
    with pytest.raises(jp.InputError, match="objective"):
        jp.Shop(terms, rounds=10, objective="revenue")
