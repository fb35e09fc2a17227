"""Take the names and weights out of tables that come with them."""

from typing import Any

import numpy as np

from jaxprice.core.errors import InputError


def unframed(by_good: dict[str, Any], weights: Any) -> tuple[dict[str, Any], Any, Any]:
    """Each table's bare numbers in one order of goods, then the goods' names, then the weights."""
    goods, plain = None, dict(by_good)
    for name, part in by_good.items():
        if not hasattr(part, "columns") and not hasattr(part, "goods"):
            continue
        from jaxprice.tables import match_names, read_values

        table = read_values(part) if hasattr(part, "columns") else part
        plain[name], goods = table.values, goods or table.goods
        if goods and table.goods and len(goods) == len(table.goods):
            order = match_names(goods, table.goods, wanted_in="the first table", found_in=name)
            plain[name] = table.values[:, order]
        weights = agreed(name, table.weights, weights)
    return plain, goods, weights


def agreed(name: str, column: Any, weights: Any) -> Any:
    """The weights from a table's own column, or those given, which must not differ."""
    if column is not None and weights is not None and not np.array_equal(weights, column):
        raise InputError(f"{name} has a weight column, and other weights are given. Drop one.")
    return weights if column is None else column
