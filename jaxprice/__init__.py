"""Learn welfare-maximizing prices from purchases alone, thousands of runs at once.

Names load on first use, so that importing the package, and `jaxprice --help`, wait for nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxprice.buyers.examples import example
    from jaxprice.buyers.market import Market
    from jaxprice.buyers.unit_demand import UnitDemand
    from jaxprice.core.errors import ConvergenceError, InputError
    from jaxprice.core.policy import Policy
    from jaxprice.core.terms import Terms
    from jaxprice.engine.result import Result
    from jaxprice.engine.simulate import simulate
    from jaxprice.evaluation.evaluate import evaluate
    from jaxprice.evaluation.optimum import optimum
    from jaxprice.files.markets import read_market
    from jaxprice.sellers.baselines import AtCost, FixedPolicy
    from jaxprice.sellers.dual_descent import DualDescent
    from jaxprice.sellers.interface import Observation, Offer, Plan, Seller
    from jaxprice.sellers.owel import OWel

__version__ = "0.1.0"

__all__ = [
    "AtCost",
    "ConvergenceError",
    "DualDescent",
    "FixedPolicy",
    "InputError",
    "Market",
    "OWel",
    "Observation",
    "Offer",
    "Plan",
    "Policy",
    "Result",
    "Seller",
    "Terms",
    "UnitDemand",
    "evaluate",
    "example",
    "optimum",
    "read_market",
    "simulate",
]

_HOMES = {
    "buyers.examples": "example",
    "buyers.market": "Market",
    "buyers.unit_demand": "UnitDemand",
    "core.errors": "ConvergenceError InputError",
    "core.policy": "Policy",
    "core.terms": "Terms",
    "engine.result": "Result",
    "engine.simulate": "simulate",
    "evaluation.evaluate": "evaluate",
    "evaluation.optimum": "optimum",
    "files.markets": "read_market",
    "sellers.baselines": "AtCost FixedPolicy",
    "sellers.dual_descent": "DualDescent",
    "sellers.interface": "Observation Offer Plan Seller",
    "sellers.owel": "OWel",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxprice.{module}"), name)
    raise AttributeError(f"module 'jaxprice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
