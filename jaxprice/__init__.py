"""Learn welfare-maximizing prices from purchases alone, thousands of runs at once.

Names load on first use, so that importing the package, and `jaxprice --help`, wait for nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxprice.buyers.concave import Concave
    from jaxprice.buyers.distributions import Logit, LogNormal, Normal, Sampler
    from jaxprice.buyers.examples import example
    from jaxprice.buyers.market import Market
    from jaxprice.buyers.unit_demand import UnitDemand
    from jaxprice.buyers.valuations import CES, CobbDouglas, Quadratic
    from jaxprice.core.bundles import Ball, Box, Simplex
    from jaxprice.core.errors import ConvergenceError, InputError
    from jaxprice.core.policy import Policy
    from jaxprice.core.terms import Terms
    from jaxprice.engine.certify import certify
    from jaxprice.engine.induce import induce
    from jaxprice.engine.regret import regret
    from jaxprice.engine.result import Result
    from jaxprice.engine.schedules import schedule_cost
    from jaxprice.engine.sell import sell
    from jaxprice.engine.simulate import simulate
    from jaxprice.evaluation.bundles import bundle_value, bundle_welfare, dual
    from jaxprice.evaluation.evaluate import evaluate
    from jaxprice.evaluation.optimum import optimum, smoothed_optimum
    from jaxprice.files.markets import read_market
    from jaxprice.live.audit import audit
    from jaxprice.live.shop import Shop
    from jaxprice.sellers.baselines import AtCost, FixedPolicy
    from jaxprice.sellers.learn_then_commit import LearnThenCommit
    from jaxprice.sellers.dual_descent import DualDescent
    from jaxprice.sellers.protocol import Observation, Offer, Plan, Seller
    from jaxprice.sellers.owel.owel import BunToPrice, OWel
    from jaxprice.sellers.owel.schedule import Schedule
    from jaxprice.study.results import load_study
    from jaxprice.study.run import run_study

__version__ = "0.1.0"

__all__ = [
    "CES",
    "AtCost",
    "Ball",
    "Box",
    "BunToPrice",
    "CobbDouglas",
    "Concave",
    "ConvergenceError",
    "DualDescent",
    "FixedPolicy",
    "InputError",
    "LearnThenCommit",
    "LogNormal",
    "Logit",
    "Market",
    "Normal",
    "OWel",
    "Observation",
    "Offer",
    "Plan",
    "Policy",
    "Quadratic",
    "Result",
    "Sampler",
    "Schedule",
    "Seller",
    "Shop",
    "Simplex",
    "Terms",
    "UnitDemand",
    "audit",
    "bundle_value",
    "bundle_welfare",
    "certify",
    "dual",
    "evaluate",
    "example",
    "induce",
    "load_study",
    "optimum",
    "read_market",
    "regret",
    "run_study",
    "schedule_cost",
    "sell",
    "simulate",
    "smoothed_optimum",
]

_HOMES = {
    "buyers.concave": "Concave",
    "buyers.distributions": "LogNormal Logit Normal Sampler",
    "buyers.examples": "example",
    "buyers.market": "Market",
    "buyers.unit_demand": "UnitDemand",
    "buyers.valuations": "CES CobbDouglas Quadratic",
    "core.bundles": "Ball Box Simplex",
    "core.errors": "ConvergenceError InputError",
    "core.policy": "Policy",
    "core.terms": "Terms",
    "engine.certify": "certify",
    "engine.induce": "induce",
    "engine.regret": "regret",
    "engine.result": "Result",
    "engine.schedules": "schedule_cost",
    "engine.sell": "sell",
    "engine.simulate": "simulate",
    "evaluation.bundles": "bundle_value bundle_welfare dual",
    "evaluation.evaluate": "evaluate",
    "evaluation.optimum": "optimum smoothed_optimum",
    "files.markets": "read_market",
    "live.audit": "audit",
    "live.shop": "Shop",
    "sellers.baselines": "AtCost FixedPolicy",
    "sellers.learn_then_commit": "LearnThenCommit",
    "sellers.dual_descent": "DualDescent",
    "sellers.protocol": "Observation Offer Plan Seller",
    "sellers.owel.owel": "BunToPrice OWel",
    "sellers.owel.schedule": "Schedule",
    "study.results": "load_study",
    "study.run": "run_study",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"jaxprice.{module}"), name)
    raise AttributeError(f"module 'jaxprice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
