"""`jaxprice demo`."""

from pathlib import Path

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.learn import show


def demo(
    seed: options.Seed = 0,
    plot: options.Plot = Path("jaxprice-demo.png"),
    log: options.Log = None,
    json: options.Json = False,
) -> None:
    """Learn prices for a generated cafe, and plot how they converge."""
    if not json:
        print(
            "A generated cafe has 8 goods and too little of the best ones. The seller posts\n"
            "prices and sees only what each buyer takes.\n",
            flush=True,
        )
    show(jp.simulate(jp.example("cafe"), rounds=500_000, runs=64, seed=seed), json, plot, log)
