"""The sellers that a command or a file can name."""

from jaxprice.sellers.base import BaseSeller
from jaxprice.sellers.baselines import AtCost
from jaxprice.sellers.dual_descent import DualDescent
from jaxprice.sellers.owel import OWel

SELLERS: dict[str, type[BaseSeller]] = {
    "dual-descent": DualDescent,
    "owel": OWel,
    "at-cost": AtCost,
}
