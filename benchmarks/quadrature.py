"""The error of `evaluate` for logit buyers under price noise, against SciPy's quadrature.

`evaluate` takes one integral by Fourier transform. The reference integrates the logit formulas over
the noise on each of two prices.
"""

import itertools
import math

import numpy as np
from scipy.integrate import nquad

import jaxprice as jp
from benchmarks.harness import print_table

# The scale is 1 and the cost 0. The means are high, since Gumbel noise allows no negative value.
MEANS, PRICES = (23.0, 24.0), (22.0, 23.5)
ETAS = (0.01, 1.0, 100.0)
REACH = 40.0  # Noise this many times eta has a chance under 1e-17.
TOLERANCE = 1e-13


def logit(first: float, second: float) -> tuple[float, float, float]:
    """At these prices, the demand for each good and the welfare."""
    gains = (MEANS[0] - first, MEANS[1] - second, 0.0)
    top = max(gains)
    a, b, nothing = (math.exp(gain - top) for gain in gains)
    total = a + b + nothing
    return a / total, b / total, top + math.log(total) + (a * first + b * second) / total


def density(noise: str, x: float, y: float) -> float:
    """Two exponentials, or else one Gumbel less each of two others."""
    if noise == "markup":
        return math.exp(-x - y)
    return 2 * math.exp(x + y) / (1 + math.exp(x) + math.exp(y)) ** 3


def reference(noise: str, eta: float, figure: int) -> float:
    def integrand(x: float, y: float) -> float:
        return density(noise, x, y) * logit(PRICES[0] + eta * x, PRICES[1] + eta * y)[figure]

    low = 0.0 if noise == "markup" else -REACH

    def options(y: float = 0.0) -> dict:
        """Choices turn sharply where a good ties with nothing, or with the other good."""
        turns = [tie + side / eta for tie in (0, y) for side in (-REACH, 0, REACH)]
        points = [turn for turn in turns if low < turn < REACH]
        return {"epsabs": TOLERANCE, "epsrel": TOLERANCE, "limit": 200, "points": points}

    return nquad(integrand, [(low, REACH)] * 2, opts=[options, options])[0]


def row(noise: str, eta: float) -> list[str]:
    market = jp.Market(jp.UnitDemand(jp.Logit(MEANS)), cost=0, supply=1)
    found = jp.evaluate(market, jp.Policy(PRICES, noise, eta))
    errors = np.abs(
        np.append(found.demand, found.welfare) - [reference(noise, eta, i) for i in range(3)]
    )
    return [noise, f"{eta:g}", f"{errors[:2].max():.0e}", f"{errors[2]:.0e}"]


if __name__ == "__main__":
    cases = itertools.product(("markup", "gumbel"), ETAS)
    print_table(
        ["noise", "eta", "error in demand", "error in welfare"], itertools.starmap(row, cases)
    )
