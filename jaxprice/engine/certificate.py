"""What `certify` returns."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprice.engine.learned import Learned
from jaxprice.engine.summary import amount, counted

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Certificate(Learned):
    """Each run's policy and the bounds proved for it. The exact figures played no part in them."""

    alpha: float
    delta: float
    rounds: Int[np.ndarray, " runs"]
    """The buyers that each run used."""
    loss_bound: Float[np.ndarray, " runs"]
    """An upper confidence bound on the optimum less the policy's welfare."""
    demand_upper: Float[np.ndarray, "runs goods"]
    """An upper confidence bound on each good's demand."""

    def __repr__(self) -> str:
        return f"Certificate(certified={self.certified.sum()}, runs={self.runs})"

    @property
    def certified(self) -> Bool[np.ndarray, " runs"]:
        return np.array([not missing for missing in self.missing])

    @property
    def missing(self) -> list[tuple[str, ...]]:
        """For each run, the conditions not proved: `"welfare"`, and `"supply of <good>"`."""
        names = np.array(["welfare", *(f"supply of {good}" for good in self.market.goods)], object)
        fails = np.column_stack(
            [self.loss_bound > self.alpha, self.demand_upper > self.market.supply]
        )
        return [tuple(names[row]) for row in fails]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each run: its certificate, then its exact figures."""
        table = super().to_pandas()
        for name in ("loss_bound", "rounds", "certified"):
            table.insert(0, name, getattr(self, name))
        return table

    def _title(self) -> str:
        passed = f"{self.certified.sum():,} of {counted(self.runs, 'run')}"
        lines = [
            f"{type(self.seller).__name__}: {passed} "
            f"certified at alpha {self.alpha:g} and delta {self.delta:g}.",
            f"The median run used {np.median(self.rounds):,.0f} buyers, and proved a loss of at "
            f"most {amount(np.median(self.loss_bound))} per buyer.",
        ]
        failed = [(run, missing) for run, missing in enumerate(self.missing) if missing]
        for run, missing in failed[:8]:
            more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
            lines.append(f"Run {run} is not certified. Missing: {', '.join(missing[:3])}{more}.")
        if failed:
            lines.append("Raise the cap on rounds, or alpha.")
        return "\n".join(lines)
