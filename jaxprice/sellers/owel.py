"""The paper's two algorithms: BunToPrice for a target bundle, and OWel for welfare."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxprice.core import checks, limits
from jaxprice.core.errors import InputError
from jaxprice.core.policy import Noise
from jaxprice.core.terms import Terms
from jaxprice.sellers import scheduled
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.descent import Descent
from jaxprice.sellers.interface import Plan
from jaxprice.sellers.nested import Ascent, Nested, Timetable
from jaxprice.sellers.noise import check_noise, settle_noise
from jaxprice.sellers.schedule import Schedule, counts
from jaxprice.sellers.search import Search, descent_rounds


class _Searcher(BaseSeller):
    noise: Noise | None = eqx.field(static=True)
    eta: Any
    restarts: int = eqx.field(static=True)
    schedule: Schedule | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        noise: Noise | None = None,
        eta: float | None = None,
        restarts: int = 4,
        schedule: Schedule | None = None,
    ) -> None:
        check_noise(noise, eta)
        self.noise, self.eta = noise, None if eta is None else float(eta)
        self.restarts = checks.count("restarts", restarts, most=limits.COHORT)
        accuracy = "alpha" if isinstance(self, OWel) else "epsilon"
        if schedule is not None and getattr(schedule, accuracy, None) is None:
            raise InputError(f"{type(self).__name__} needs a Schedule with {accuracy}. Give one.")
        self.schedule = schedule

    def fit(self, terms: Terms, plan: Plan) -> Plan:
        if self.schedule is None:
            return plan
        return scheduled.fitted(counts(self.schedule, terms, self.eta), plan)

    def _layers(self, terms: Terms, plan: Plan, searches: int) -> tuple[Search, Timetable]:
        noise = settle_noise(self.noise, self.eta, terms, plan, "gumbel")
        if self.schedule is not None:
            return scheduled.layers(counts(self.schedule, terms, self.eta), noise["noise"], plan)
        rounds, cohort = int(plan.rounds), plan.cohort
        length = max(rounds // (2 * max(searches, 1)) // cohort, 1) * cohort
        last = descent_rounds(rounds - searches * length, cohort)
        timetable = Timetable.of(searches, descent_rounds(length, cohort), length, last, rounds)
        return Search(Descent(**noise, below_cost=True), self.restarts, cohort), timetable


class BunToPrice(_Searcher):
    """Find the prices at which the mean purchase equals the supply. `induce` runs it on targets.

    It takes the same arguments as `OWel`.
    """

    def prepare(self, terms: Terms, plan: Plan) -> BaseSeller:
        search, timetable = self._layers(terms, plan, searches=0)
        return Nested(search, None, timetable)


class OWel(_Searcher):
    """Ascent over target bundles around BunToPrice. On a unit-demand market it is OWel-UD.

    Half of the rounds go to the ascent, each step of which is a warm-started BunToPrice. The other
    half turn the average target into prices.

    Args:
        noise: `"gumbel"`, `"markup"` or `"none"`. By default Gumbel for unit demand, as in the
            paper, and none for divisible goods.
        eta: The size of the noise, in money. By default 1% of the mean margin over cost.
        restarts: How many descents each BunToPrice runs side by side.
        schedule: Run the paper's own counts and steps, if they fit in the rounds.
    """

    def prepare(self, terms: Terms, plan: Plan) -> BaseSeller:
        rounds = int(plan.rounds)
        searches = min(48, math.isqrt(rounds) // 25, rounds // (32 * plan.cohort))
        search, timetable = self._layers(terms, plan, searches)
        if self.schedule is None:
            # The margin of S_xi absorbs the last search's error, which falls as 1/sqrt(rounds).
            return Nested(search, Ascent(np.asarray(min(0.1, 10 / math.sqrt(rounds)))), timetable)
        paper = counts(self.schedule, terms, self.eta)
        reach = np.maximum(np.minimum(terms.supply, terms.bundles.upper), 4 * paper.xi)
        ascent = scheduled.SteadyAscent(paper.xi / reach, np.asarray(paper.target_step))
        return Nested(search, ascent, timetable)
