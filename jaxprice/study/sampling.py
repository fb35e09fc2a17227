"""The error that a sample of buyers puts into a study's figures.

A report is made without the market, so the manifest keeps what bounds that error.
"""

from typing import Any

import numpy as np

from jaxprice.buyers.market import Market
from jaxprice.core.terms import Objective
from jaxprice.evaluation.optimum import optimum, utilities
from jaxprice.evaluation.scoring import best_of, size_for_totals

_Z = 1.96  # Standard errors in half of a 95% interval.
_RUNS = 64  # The bound suits this many runs, so that adding runs leaves it as it was.


def described(market: Market, objective: Objective, horizon: int | None) -> dict[str, Any]:
    """A manifest's entries for a sampled market. `horizon` asks for a bound that suits a sale."""
    size, entries = len(market.buyers.weights), {}
    if horizon is None:
        # At prices of cost or more, no buyer adds more of either than she would gain at cost.
        spread = np.sqrt(np.mean(_gains(market) ** 2))
        earned = margin = float(_Z * spread / np.sqrt(size))
        if objective == "welfare":
            margin = _Z * optimum(market).standard_error or earned
    else:
        best = best_of(market, size_for_totals(market, horizon, _RUNS), 0, objective)
        earned, margin = 0.0, best.margin
        entries = {"optimum": getattr(best.optimum, objective), "proven": best.optimum.proven}
    upper = np.broadcast_to(market.terms.bundles.upper, len(market.goods)).tolist()
    return entries | {
        "sample": {"size": size, objective: earned, "optimum": margin, "upper": upper}
    }


def _gains(market: Market) -> np.ndarray:
    if market.terms.unit_demand:
        return np.fmax.reduce(market.unit_buyers.values - market.cost, axis=1, initial=0.0)
    return utilities(market, market.cost)
