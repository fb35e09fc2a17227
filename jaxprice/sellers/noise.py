"""The noise settings that the learning sellers share."""

import math
from typing import Any

from jaxprice.core import checks
from jaxprice.core.errors import InputError
from jaxprice.core.policy import NOISES, Noise, require_noise_fits
from jaxprice.core.terms import Terms
from jaxprice.core.tracing import numpy_for
from jaxprice.sellers.protocol import Plan

NOISE_SHARE_OF_ALPHA = 0.25
"""The share of a loss to be certified that the noise may use up."""


def checked_eta(noise: Any, eta: Any) -> Any:
    """The size of the noise, unless no market could use these settings."""
    if noise is not None:
        checks.choice("noise", noise, NOISES)
    if eta is not None and noise == "none":
        raise InputError('eta has no meaning with noise "none". Leave one of them out.')
    return None if eta is None else checks.number("eta", eta, above=1e-30, below=1e30)


def settle_noise(
    noise: Noise | None, eta: Any, terms: Terms, plan: Plan, default: Noise
) -> dict[str, Any]:
    """The noise arguments of a step rule, with what the user left open filled in."""
    noise = noise or (default if terms.unit_demand or eta is not None else "none")
    require_noise_fits(noise, terms)
    most = None
    if plan.alpha is not None:
        gumbel, markup = (
            math.log(len(terms.cost) + 1),
            terms.capacity.room(terms.capacity.supply).sum().clip(1e-30, 1),
        )
        loss_per_eta = gumbel if noise == "gumbel" else markup
        most = numpy_for(terms, plan).asarray(NOISE_SHARE_OF_ALPHA * plan.alpha / loss_per_eta)
    return {"noise": noise, "eta": eta, "most_eta": most}
