"""The paper's algorithm for welfare."""

import math
from typing import Any

import equinox as eqx
import numpy as np

from jaxprice.core import checks, limits
from jaxprice.core.policy import Noise
from jaxprice.core.terms import Terms
from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.descent import Descent, check_noise, settle_noise
from jaxprice.sellers.interface import Plan
from jaxprice.sellers.nested import Ascent, Nested, Timetable
from jaxprice.sellers.search import Search, descent_rounds


class OWel(BaseSeller):
    """Ascent over target bundles around BunToPrice. On a unit-demand market it is OWel-UD.

    Half of the rounds go to the ascent, each step of which is a warm-started BunToPrice. The other
    half turn the average target into prices.

    Args:
        noise: `"gumbel"`, `"markup"` or `"none"`. By default Gumbel for unit demand, as in the
            paper, and none for divisible goods.
        eta: The size of the noise, in money. By default 1% of the mean margin over cost.
        restarts: How many descents each BunToPrice runs side by side.
    """

    noise: Noise | None = eqx.field(static=True)
    eta: Any
    restarts: int = eqx.field(static=True)

    def __init__(
        self, *, noise: Noise | None = None, eta: float | None = None, restarts: int = 4
    ) -> None:
        check_noise(noise, eta)
        self.noise, self.eta = noise, None if eta is None else float(eta)
        self.restarts = checks.count("restarts", restarts, most=limits.COHORT)

    def prepare(self, terms: Terms, plan: Plan) -> BaseSeller:
        rounds, cohort = int(plan.rounds), plan.cohort
        rule = Descent(*settle_noise(self.noise, self.eta, terms, "gumbel"), below_cost=True)
        searches = min(48, math.isqrt(rounds) // 25, rounds // (32 * cohort))
        length = max(rounds // (2 * max(searches, 1)) // cohort, 1) * cohort
        last_descent = descent_rounds(rounds - searches * length, cohort)
        times = searches, descent_rounds(length, cohort), length, last_descent, rounds
        # The margin of S_xi absorbs the last search's error, which falls as 1/sqrt(rounds).
        margin = np.asarray(min(0.1, 10 / math.sqrt(rounds)))
        return Nested(
            Search(rule, self.restarts, cohort),
            Ascent(margin),
            Timetable(*(np.asarray(time, np.int32) for time in times)),
        )
