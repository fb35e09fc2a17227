"""Logit buyers in closed form, over a weighted table of mean values."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxprice.buyers.distributions import Logit
from jaxprice.buyers.market import Market
from jaxprice.buyers.sample import Sample
from jaxprice.core.errors import ConvergenceError
from jaxprice.core.policy import Noise
from jaxprice.core.record import AnyArray
from jaxprice.core.tracing import namespace
from jaxprice.evaluation.dual_solver import Dual, Vector, descend, locate, miss, polish
from jaxprice.evaluation.race import TAIL, race
from jaxprice.evaluation.scarcity import Scarcity
from jaxprice.evaluation.shares import softmax

LOUDEST = 200.0  # The grid grows with eta over the scale. Past this, a sample is cheaper.
LOG_STEPS = 8  # Steps on the logarithm of demand, which bring every good near its supply.
_ATTEMPTS = 6  # Each starts the solvers afresh from where the last one ended.
_MISS = 1e-7  # The share by which demand may miss supply at the optimum.

ByRow = Float[AnyArray, " rows"]
Chances = Float[AnyArray, "rows goods"]


@dataclasses.dataclass(frozen=True)
class LogitRows:
    """Classes of buyers, each with logit choices around its own row of means, in NumPy or JAX."""

    means: Float[np.ndarray, "rows goods"]
    """With -inf for a good that the row never takes."""
    weights: Float[np.ndarray, " rows"]
    scale: Any
    exponentials: Float[np.ndarray, "rows goods+1"] | None = None
    """Rows that are a sample each bring one draw of the price noise, that of nothing first."""

    @classmethod
    def of(cls, market: Market) -> Self | None:
        """The market's buyers in this form, if they have it."""
        population = market.buyers.population
        if not (market.terms.unit_demand and isinstance(population, Sample)):
            return None
        if type(law := population.parts) is not Logit:
            return None
        if population.latent is not None:
            (means, exponentials), weights = population.latent, market.buyers.weights
        elif population.classes is not None:
            means, exponentials, weights = law.mean, None, population.classes.weights
        else:
            means, exponentials, weights = law.mean[None], None, np.ones(1)
        xp = namespace(means)
        return cls(xp.where(xp.isnan(means), -np.inf, means), weights, law.scale, exponentials)

    @property
    def exact(self) -> bool:
        """Whether the rows are the whole population."""
        return self.exponentials is None

    def covers(self, eta: Float[np.ndarray, " policies"]) -> np.ndarray:
        """Which sizes of price noise `outcome` can take."""
        return (eta <= LOUDEST * self.scale) | (not self.exact)

    def choices(self, prices: Float[AnyArray, "*#rows goods"]) -> tuple[ByRow, Chances]:
        """The mean utility, which is a log-sum-exp, and the chance of buying each good."""
        utility = (self.means - namespace(prices).atleast_2d(prices)).T
        if isinstance(utility, np.ndarray):
            utility = np.ascontiguousarray(utility)
        mean, chances = softmax(utility, self.scale)
        return mean, chances.T

    def outcome(
        self,
        prices: Float[AnyArray, " goods"],
        noise: Noise,
        eta: Any,
        cost: Float[AnyArray, " goods"],
        *,
        points: int | None = None,
        paid: bool = False,
    ) -> tuple[ByRow, Chances, ByRow]:
        """The welfare, the chances and the noise paid under one policy. See `race` for the rest."""
        xp, scale = namespace(prices), self.scale
        prices, cost = prices[None], cost[None]
        offered = xp.isfinite(prices)
        if noise != "none" and self.exact:

            def run(utility: AnyArray) -> Any:
                return race(utility, noise, eta / scale, points, paid)

            open_to = offered & (self.means > -np.inf)
            lead = xp.where(open_to, xp.where(open_to, self.means - prices, 0) / scale, -np.inf)
            luck, chances, premium = (
                map(np.array, zip(*map(run, lead), strict=True))
                if xp is np
                else jax.vmap(run)(lead)
            )
            gains = xp.where(open_to, self.means - cost, 0)
            return scale * luck + (chances * gains).sum(1), chances, scale * premium
        shocks = xp.zeros_like(prices)
        if noise != "none" and (drawn := self.exponentials) is not None:
            shocks = eta * (
                drawn[:, 1:] if noise == "markup" else xp.log(drawn[:, 1:] / drawn[:, :1])
            )
        utility, chances = self.choices(prices + shocks)
        welfare = utility + (chances * (xp.where(offered, prices - cost, 0) + shocks)).sum(1)
        return welfare, chances, (chances * shocks).sum(1) if paid else xp.zeros_like(welfare)

    def optimal_prices(self, cost: Float[np.ndarray, " goods"], scarcity: Scarcity) -> Vector:
        """The prices of the limits. The dual is smooth, so posting them reaches the optimum."""
        supply, offered = scarcity.supply, scarcity.offered
        if not (offered.any() and len(supply)):
            return np.zeros_like(supply)
        rows = dataclasses.replace(self, means=self.means - cost)

        def dual(margins: Vector) -> tuple[float, Vector]:
            utility, chances = rows.choices(scarcity.margins(margins))
            return self.weights @ utility, scarcity.use(self.weights @ chances)

        in_classes = self.exact and len(self.means) > 1
        if scarcity.shared or in_classes or np.isinf(self.means).any():
            margins = locate(dual, supply, dual(np.zeros_like(supply))[0] / supply)
        else:
            gains = self.weights @ rows.means[:, offered] / self.scale
            margins = self.scale * _rationing(gains, supply)
        return cleared(dual, scarcity, margins, self.scale)


def cleared(dual: Dual, scarcity: Scarcity, margins: Vector, scale: float) -> Vector:
    """From rough prices of the limits, those at which logit demand meets the supply."""
    supply = scarcity.supply
    units = scale * np.sqrt(supply.max() / supply)
    for _ in range(_ATTEMPTS):
        demand = dual(margins)[1]
        if miss(margins, demand, supply) <= _MISS:
            return margins
        for _ in range(LOG_STEPS):
            ratio = np.maximum(dual(margins)[1] / supply, np.exp(-TAIL))
            margins = np.maximum(margins + scale / scarcity.overlap * np.log(ratio), 0)
        margins = polish(dual, supply, descend(dual, supply, margins, units), units)
    raise ConvergenceError(
        "The optimum of these logit buyers did not converge. If their scale is tiny beside "
        "the spread of their means, use Normal in place of Logit."
    )


def _rationing(gains: Vector, supply: Vector) -> Vector:
    """One row's optimal margins at scale 1.

    If a share x buys nothing, a good sells min(x exp(gain), supply), and all shares sum to 1.
    """
    from scipy.optimize import brentq

    ceiling = np.log(supply)

    def surplus(log_x: float) -> float:
        return np.expm1(log_x) + np.exp(np.minimum(log_x + gains, ceiling)).sum()

    lowest = -gains.max(initial=0) - np.log(len(gains) + 1) - 1
    return np.maximum(brentq(surplus, lowest, 0, xtol=1e-15, maxiter=500) + gains - ceiling, 0)
