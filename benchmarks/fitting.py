"""Fit one class of logit buyers to generated choices among 10 goods, beside xlogit.

Each contestant runs once in a fresh process, from a table in memory in the layout that it likes
best, to estimates with standard errors. Times include compiling, and memory includes the table.
"""

import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.harness import isolated, machine, peak_megabytes, print_table

GOODS = 10


def choices(rows: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    prices = random.uniform(1, 5, (rows, GOODS))
    return prices, (np.linspace(2, 4, GOODS) - prices + random.gumbel(size=prices.shape)).argmax(1)


def with_jaxprice(rows: int) -> tuple[float, float, float]:
    from jaxprice import fit

    prices, chosen = choices(rows)
    names = [f"good{j}" for j in range(GOODS)]
    log = pd.DataFrame(prices, columns=[f"price.{name}" for name in names], copy=False)
    log["choice"] = pd.Categorical.from_codes(chosen, names)
    start = time.perf_counter()
    fitted = fit(log)
    return time.perf_counter() - start, peak_megabytes(), fitted.price_coefficient


def with_xlogit(rows: int) -> tuple[float, float, float]:
    from xlogit import MultinomialLogit

    prices, chosen = choices(rows)
    alternatives, ids = np.tile(np.arange(GOODS), rows), np.arange(rows).repeat(GOODS)
    taken, model = alternatives == chosen.repeat(GOODS), MultinomialLogit()
    start = time.perf_counter()
    model.fit(
        prices.reshape(-1, 1), taken, ["price"], alternatives, ids, fit_intercept=True, verbose=0
    )
    return time.perf_counter() - start, peak_megabytes(), model.coeff_[-1]


def table(sizes: list[int]) -> Iterator[list[str]]:
    cases = [("jaxprice", with_jaxprice, rows) for rows in sizes]
    for name, fit, rows in [*cases, ("xlogit", with_xlogit, min(sizes[-1], 10**6))]:
        seconds, megabytes, coefficient = isolated(fit, rows)
        yield [f"{rows:,}", name, f"{seconds:.1f}", f"{megabytes:.0f}", f"{coefficient:.5f}"]


if __name__ == "__main__":
    print(machine())
    sizes = [int(float(size)) for size in sys.argv[1:]] or [250_000, 10**6, 4 * 10**6]
    print_table(
        ["choices", "how", "seconds", "peak memory (MB)", "price coefficient"], table(sizes)
    )
