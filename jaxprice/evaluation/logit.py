"""Logit buyers in closed form, over a weighted table of mean values."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxprice.buyers.distributions import Logit
from jaxprice.buyers.market import Market
from jaxprice.core.errors import ConvergenceError
from jaxprice.core.policy import Noise
from jaxprice.evaluation.dual_solver import Vector, descend, miss, polish

_TAIL = 32.0  # An exponential tail this many scales long holds 1e-14 of the mass.
_STEP = 0.15  # At this spacing, the grid misses 1e-13 of a Gumbel density's spectrum.
_LOUDEST = 200.0  # The grid grows with eta over the scale. Past this, a sample is cheaper.

ByRow = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows goods"]]
"""Each row's mean of some amount of money, and its chance of buying each good."""


@dataclasses.dataclass(frozen=True)
class LogitRows:
    """Classes of buyers, each with logit choices around its own row of means."""

    means: Float[np.ndarray, "rows goods"]
    weights: Float[np.ndarray, " rows"]
    scale: float
    exponentials: Float[np.ndarray, "rows goods+1"] | None = None
    """Rows that are a sample each bring one draw of the price noise, that of nothing first."""

    @classmethod
    def of(cls, market: Market) -> Self | None:
        """The market's buyers in this form, if they have it."""
        population = market.buyers.population
        if not (market.terms.unit_demand and type(getattr(population, "parts", None)) is Logit):
            return None
        law = population.parts
        if population.latent is None:
            return cls(law.mean[None], np.ones(1), float(law.scale))
        means, exponentials = population.latent
        return cls(means, market.buyers.weights, float(law.scale), exponentials)

    @property
    def exact(self) -> bool:
        """Whether the rows are the whole population."""
        return self.exponentials is None

    def covers(self, eta: Float[np.ndarray, " policies"]) -> np.ndarray:
        """Which sizes of price noise `outcome` can take."""
        return (eta <= _LOUDEST * self.scale) | (not self.exact)

    def choices(self, prices: Float[np.ndarray, "*#rows goods"]) -> ByRow:
        """The mean utility, which is a log-sum-exp, and the softmax."""
        utility = np.ascontiguousarray((self.means - prices).T) / self.scale
        top = utility.max(0, initial=0)
        odds = np.exp(utility - top)
        # log1p keeps the digits of a market in which hardly anyone buys.
        others = odds.sum(0) + np.expm1(-top)
        return self.scale * (top + np.log1p(others)), (odds / (1 + others)).T

    def outcome(self, prices: Vector, noise: Noise, eta: float, cost: Vector) -> ByRow:
        """The welfare and the chances under one policy."""
        if noise != "none" and self.exponentials is None:
            rows = [
                _race((row - prices) / self.scale, noise, eta / self.scale) for row in self.means
            ]
            luck, chances = map(np.array, zip(*rows, strict=True))
            return self.scale * luck + (chances * (self.means - cost)).sum(1), chances
        if noise != "none" and (drawn := self.exponentials) is not None:
            shocks = drawn[:, 1:] if noise == "markup" else np.log(drawn[:, 1:] / drawn[:, :1])
            prices = prices + eta * shocks
        utility, chances = self.choices(prices)
        return utility + (chances * np.where(np.isfinite(prices), prices - cost, 0)).sum(1), chances

    def optimal_prices(self, cost: Vector, supply: Vector) -> Vector:
        """Minimize the dual. It is smooth, so posting these prices reaches the optimum."""
        offered, prices = supply > 0, np.full(len(cost), np.inf)
        if not offered.any():
            return prices
        rows = dataclasses.replace(self, means=(self.means - cost)[:, offered])
        supply = np.minimum(supply[offered], 2)

        def dual(margins: Vector) -> tuple[float, Vector]:
            utility, chances = rows.choices(margins)
            return self.weights @ utility, self.weights @ chances

        margins = self.scale * _rationing(self.weights @ rows.means / self.scale, supply)
        units = self.scale * np.sqrt(supply.max() / supply)
        for _ in range(6):
            demand = dual(margins)[1]
            if miss(margins, demand, supply) <= 1e-7:
                prices[offered] = cost[offered] + margins
                return prices
            for _ in range(8):  # Steps on the logarithm of demand reach the scarcest goods too.
                ratio = np.maximum(dual(margins)[1] / supply, np.exp(-_TAIL))
                margins = np.maximum(margins + self.scale * np.log(ratio), 0)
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


def _race(utility: Vector, noise: Noise, eta: float) -> tuple[float, Vector]:
    """At scale 1: the mean Gumbel of the option taken less that of nothing, and the chances.

    Options are independent, so one wins with the integral of its density times the others'
    distribution functions. A Gumbel less price noise has a known Fourier transform.
    """
    from scipy.fft import irfft, next_fast_len
    from scipy.special import gamma, psi

    utility = np.append(utility, 0) - utility.max(initial=0)
    right = _TAIL * (max(1, eta) if noise == "gumbel" else 1)
    left = 4 + eta * (4 if noise == "gumbel" else _TAIL)
    near = utility > -(left + right)
    start, step = utility[near].min() - left, _STEP * right / _TAIL
    size = next_fast_len(int((right - start) / step) + 1, real=True)
    turn = 2j * np.pi * np.fft.rfftfreq(size, step)
    shock = gamma(1 + eta * turn) if noise == "gumbel" else 1 / (1 - eta * turn)
    shocks = np.tile(shock, (len(utility), 1))
    if noise == "markup":
        shocks[-1] = 1  # Buying nothing has no price to mark up.
    spectra = gamma(1 + turn) * shocks[near] * np.exp(np.outer(start - utility[near], turn))
    mass, luck = irfft(spectra, size), irfft(-psi(1 + turn) * spectra, size)
    wave = irfft(spectra * np.append(0, 1 / turn[1:]), size) / step
    below = np.log(np.clip(wave - wave[:, :1] + np.arange(size) / size, 1e-30, 1))
    others = np.exp(below.sum(0) - below)
    chances = np.zeros(len(utility))
    chances[near] = np.maximum((mass * others).sum(1), 0)
    return (luck * others).sum() - np.euler_gamma, chances[:-1]
