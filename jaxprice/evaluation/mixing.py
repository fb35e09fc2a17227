"""The best lottery over some price vectors: the linear program of a menu."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprice.core.errors import ConvergenceError
from jaxprice.evaluation.packing import TIGHT
from jaxprice.evaluation.scarcity import ByLimit, Scarcity


class Mix(NamedTuple):
    chances: Float[np.ndarray, " vectors"]
    """They may sum to less than 1: the shop is closed the rest of the time."""
    rents: ByLimit


def best_mix(
    reward: Float[np.ndarray, " vectors"],
    demand: Float[np.ndarray, "vectors goods"],
    scarcity: Scarcity,
) -> Mix:
    """Maximize the mean reward, with the mean use within every limit."""
    from scipy.optimize import linprog

    if (unit := reward.max()) <= 0:
        return Mix(np.zeros_like(reward), np.zeros_like(scarcity.supply))
    # Each row is counted in its own supply, since the solver's tolerances are absolute.
    rows = np.vstack([(scarcity.use(demand) / scarcity.supply).T, np.ones(len(reward))])
    found = linprog(-reward / unit, rows, np.ones(len(rows)), method="highs-ds", options=TIGHT)
    if not found.success:
        raise ConvergenceError(f"The menu's linear program was not solved: {found.message}")
    chances = np.maximum(found.x, 0)
    rents = np.maximum(-found.ineqlin.marginals[:-1], 0) * unit / scarcity.supply
    return Mix(chances / max((rows @ chances).max(), 1), rents)
