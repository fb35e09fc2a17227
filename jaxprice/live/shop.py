"""Any seller, facing real buyers."""

import os
import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from jaxtyping import Float

from jaxprice.core import checks
from jaxprice.core.errors import InputError, suggest
from jaxprice.core.policy import Policy
from jaxprice.core.terms import OBJECTIVES, Objective, Terms
from jaxprice.engine.job import make_plan
from jaxprice.files.logs import PurchaseLog
from jaxprice.live import storage
from jaxprice.live.counter import Counter
from jaxprice.live.ledger import Ledger, Open
from jaxprice.sellers.abstract import name_of
from jaxprice.sellers.baselines import FixedPolicy, as_seller
from jaxprice.sellers.catalog import default_seller
from jaxprice.sellers.protocol import Observation, Seller

if TYPE_CHECKING:
    import pandas as pd


class Quote(Mapping[str, float]):
    """The price of each good that is on the shelf, by name, for one buyer.

    It is empty when nothing is left, or when a lottery has closed the shop to this buyer.
    """

    def __init__(self, id: int, prices: dict[str, float]) -> None:
        self.id = id
        """Pass this, or the quote itself, to `record`."""
        self.prices = prices

    def __getitem__(self, good: str) -> float:
        return self.prices[good]

    def __iter__(self) -> Iterator[str]:
        return iter(self.prices)

    def __len__(self) -> int:
        return len(self.prices)

    def __repr__(self) -> str:
        return f"Quote(id={self.id}, prices={self.prices})"


class Shop:
    """Quote prices to real buyers, and learn from what they take. It is safe across threads.

    Args:
        terms: Costs, limits and any menu, such as `market.terms`. No buyers are needed.
        seller: Any seller, or a fixed `Policy` or `Lottery`. By default `DualDescent()`, or for
            profit `ProfitAscent()`, or `ThompsonSampling()` on a menu.
        rounds: How many buyers are expected. After that many answers, prices stay as recommended.
        stock: What is in hand of each of `terms.limits`, as a list or by name, or True for `rounds`
            times the supply. A good leaves the shelf when the stock cannot cover it. By default
            there is no limit.
        seed: The seed of the price noise, of lotteries and of the seller's own draws.
        objective: `"welfare"` or `"profit"`. By default the seller's own, and otherwise welfare.
        keep_log: Whether to keep every quote for `log` and `write_log`.
    """

    def __init__(
        self,
        terms: Terms,
        seller: Seller | Policy | None = None,
        *,
        rounds: int,
        stock: Any = None,
        seed: int = 0,
        keep_log: bool = True,
        objective: Objective | None = None,
    ) -> None:
        if not isinstance(terms, Terms):
            raise InputError(
                f"A shop needs Terms, such as market.terms, not a {type(terms).__name__}."
            )
        seller, objective = _matched(terms, seller, objective)
        seller = FixedPolicy(seller) if isinstance(seller, Policy) else seller
        driven = as_seller(seller)
        plan = make_plan(driven, rounds, cohort=1)
        self._ledger = Ledger.open(terms, int(plan.rounds), stock, keep_log)
        self._counter = Counter(driven, terms, plan.replace(stock=self._ledger.left), seed)
        self._settings = storage.Settings(
            terms, seller, int(plan.rounds), self.stock, int(seed), keep_log, objective
        )
        self._memory, self._lock = self._counter.start, threading.RLock()

    @property
    def terms(self) -> Terms:
        return self._settings.terms

    @property
    def objective(self) -> Objective:
        return self._settings.objective

    @property
    def policy(self) -> Policy:
        """What the seller recommends now."""
        policy = self._counter.recommend(self._memory)
        return policy.replace(prices=np.where(self._ledger.on_shelf, policy.prices, np.inf))

    @property
    def stock(self) -> dict[str, float] | None:
        """What is left of each good with a supply and of each resource, if stock is tracked."""
        left, limits = self._ledger.left, self._ledger.terms.limits
        return None if left is None else dict(zip(limits, left.tolist(), strict=True))

    @property
    def pending(self) -> tuple[int, ...]:
        """The ids of the quotes that await an answer."""
        return tuple(self._ledger.pending)

    def quote(self) -> Quote:
        """Prices for the next buyer. Many quotes may be open at once; none reserves stock."""
        with self._lock:
            ledger = self._ledger
            prices, tag, drawn = self._counter.offer(self._memory, ledger.quoted)
            prices = np.where(ledger.on_shelf, prices, np.inf)
            shift = -prices.min(initial=0) if self._counter.noise == "gumbel" else 0.0
            number = ledger.add(Open(prices + shift, shift, tag, drawn))
        shown = zip(self.terms.goods, (prices + shift).tolist(), strict=True)
        return Quote(number, {good: price for good, price in shown if price < np.inf})

    def record(self, quote: Quote | int, purchase: Any = None) -> None:
        """Take the answer to a quote, in any order. A refused answer changes nothing.

        Args:
            purchase: The name of the good bought, None for nothing, or quantities by name.
        """
        with self._lock:
            number, bought = _number(quote), self._bundle(purchase)
            opened, stock = self._ledger.check(number, bought)
            on_shelf = np.isfinite(opened.prices)
            posted = np.where(on_shelf, opened.prices, self.terms.max_value) - self._counter.origin
            observation = Observation(
                posted=posted[None],
                bought=bought[None],
                served=np.ones(1, bool),
                on_shelf=on_shelf[None],
                shift=np.full(1, opened.shift),
                tag=opened.tag,
                stock_left=None if stock is None else stock.left,
                rounds_left=np.int32(0),
                drawn=None if opened.drawn is None else np.full(1, opened.drawn, np.int32),
            )
            self._memory = self._counter.answer(self._memory, observation)
            self._ledger.close(number, bought, stock)

    def cancel(self, quote: Quote | int) -> None:
        """Close a quote with no answer. The seller learns nothing, and `audit` counts it."""
        with self._lock:
            self._ledger.drop(_number(quote))

    def log(self, *, unanswered: bool = False) -> "pd.DataFrame":
        """The answered quotes, in the order that they were made, as a log that `audit` reads.

        If any quote is open or cancelled, a column `quotes` says how many were made in all.

        Args:
            unanswered: Give open and cancelled quotes a row too, with `answered` False. Their
                prices let `audit` prove more.
        """
        log, numbering = self._log(unanswered)
        return log.to_pandas(**numbering)

    def write_log(self, path: str | os.PathLike[str], *, unanswered: bool = False) -> None:
        """Write `log` as CSV, atomically."""
        log, numbering = self._log(unanswered)
        log.write_csv(path, **numbering)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the whole shop, open quotes included. A crash leaves the earlier file whole."""
        with self._lock:
            storage.save(path, self._settings, self._memory, self._ledger)

    @classmethod
    def load(cls, path: str | os.PathLike[str], seller: Seller | None = None) -> Self:
        """Go on from a saved shop. Pass the seller only if it holds code of your own."""
        saved = storage.Saved(path)
        shop = cls(**saved.settings(seller)._asdict())
        tag = shop._counter.offer(shop._memory, 0)[1]
        shop._memory = saved.restore(shop._memory, shop._ledger, tag)
        return shop

    def _log(self, unanswered: bool) -> tuple[PurchaseLog, dict[str, Any]]:
        """The log, and the columns that number its quotes."""
        if not self._settings.keep_log:
            raise InputError("This shop keeps no log. Open one with keep_log=True.")
        with self._lock:
            made = self._ledger.quoted
            ids, prices, bought = self._ledger.history() if unanswered else self._ledger.answered()
        log = PurchaseLog(
            self.terms.goods,
            np.where(np.isfinite(prices), prices, np.nan),
            np.nan_to_num(bought),
            self.terms.unit_demand,
            answered=~np.isnan(bought).any(1) if unanswered else None,
        )
        return log, {"quote": ids} | ({"quotes": made} if len(ids) < made else {})

    def _bundle(self, purchase: Any) -> Float[np.ndarray, " goods"]:
        goods = self.terms.goods
        if purchase is None or (isinstance(purchase, str) and not purchase):
            return np.zeros(len(goods))
        if isinstance(purchase, str):
            if not self.terms.unit_demand:
                raise InputError(
                    f'These goods are divisible. Give a quantity, as {{"{purchase}": 1}}.'
                )
            purchase = {purchase: 1}
        if not checks.is_named(purchase):
            raise InputError("A purchase is the name of a good, None, or quantities by name.")
        if unknown := [str(name) for name in dict(purchase) if name not in goods]:
            raise InputError(f'There is no good "{unknown[0]}". {suggest(unknown[0], goods)}')
        return checks.per_good("The quantity", dict.fromkeys(goods, 0) | dict(purchase), goods)


def _matched(terms: Terms, seller: Any, objective: Objective | None) -> tuple[Any, Objective]:
    """Fill in the seller or the objective, each from the other."""
    aim = None if seller is None else as_seller(seller).objective
    objective = checks.choice("objective", objective or aim or "welfare", OBJECTIVES)
    if (objective, aim) == ("profit", "welfare"):
        raise InputError(
            f"{name_of(seller)} maximizes welfare, and a shop knows too little of its buyers to "
            "turn that into profit. Leave the seller out, or use ProfitAscent, or "
            "ThompsonSampling on a menu."
        )
    return default_seller(terms, objective) if seller is None else seller, objective


def _number(quote: Any) -> int:
    return checks.count("A quote's id", getattr(quote, "id", quote), least=0, most=2**62)
