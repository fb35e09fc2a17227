"""`jaxprice demo`."""

from pathlib import Path

import jaxprice as jp
from jaxprice.cli import options
from jaxprice.cli.learn import show
from jaxprice.cli.output import save


def demo(
    seed: options.Seed = 0,
    plot: options.Plot = Path("jaxprice-demo.png"),
    log: options.Log = None,
    json: options.Json = False,
) -> None:
    """Learn prices for a generated cafe, and plot them beside the optimal ones."""
    if not json:
        print(
            "A generated cafe has 8 goods and too little of the best ones. The seller posts\n"
            "prices and sees only what each buyer takes.\n",
            flush=True,
        )
    result = jp.simulate(jp.example("cafe"), rounds=500_000, runs=64, seed=seed)
    show(result, json)
    save(result, plot=plot, log=log, prices=True, label="learned prices")
