"""When a sale can beat the fluid bound of a menu."""

from typing import Any

import numpy as np

BEATABLE = (
    "When one good sells out, the others are offered without it, which is no row of the menu. A "
    'seller can gain by that, and beat the bound. With stockout "halt", none can.'
)


def is_beatable(stockout: str | None, menu: Any, has_supply: bool, uses: Any) -> bool:
    """Whether selling goes on from a menu after a limit that only some goods need has run out.

    Args:
        menu: Its rows, or None.
        uses: Of the shared resources, or None.
    """
    if stockout != "withdraw" or menu is None or len(menu[0]) == 1:
        return False
    if has_supply or uses is None:
        return has_supply
    needs = np.asarray(uses) > 0
    return bool((needs.any(1) & ~needs.all(1)).any())
