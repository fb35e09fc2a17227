"""The noise settings that the learning sellers share."""

from typing import Any

import numpy as np

from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.core.policy import NOISES, Noise, require_noise_fits
from jaxprice.core.terms import Terms
from jaxprice.sellers.interface import Plan


def check_noise(noise: Any, eta: Any) -> None:
    """Refuse noise settings that no market could use."""
    if noise is not None:
        checks.choice("noise", noise, NOISES)
    if eta is not None and noise == "none":
        raise InputError('eta has no meaning with noise "none". Leave one of them out.')
    if eta is not None:
        checks.number("eta", eta, above=1e-30, below=1e30)


def settle_noise(
    noise: Noise | None, eta: Any, terms: Terms, plan: Plan, default: Noise
) -> dict[str, Any]:
    """The noise arguments of a step rule, with what the user left open filled in."""
    noise = noise or (default if terms.unit_demand or eta is not None else "none")
    require_noise_fits(noise, terms)
    # Noise may use up a quarter of the loss that has to be certified.
    loss_per_eta = np.log(len(terms.cost) + 1) if noise == "gumbel" else min(1, terms.supply.sum())
    most = np.inf if plan.alpha is None else plan.alpha / (4 * loss_per_eta or 1)
    return {"noise": noise, "eta": eta, "most_eta": np.asarray(most, np.float64)}
