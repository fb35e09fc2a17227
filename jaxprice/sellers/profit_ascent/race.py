"""Successive halving over a factor on all margins, on a ladder that grows finer as it goes.

Demand falls with price, so the profit between a rung and the next is at most the rung's own times
their ratio. Each heat therefore keeps the better half of the rungs and adds one just above each.
That ends just under a cliff in demand, where a gradient says nothing.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxprice.core.record import Record
from jaxprice.core.terms import Terms
from jaxprice.sellers.profit_ascent.rents import servable
from jaxprice.sellers.subgradient.rule import TINY

LANES, FINALISTS = 16, 4
"""The candidates in a heat while the ladder is refined, and in the last heat."""
FINEST = 0.004
"""Rungs this close, in logarithms, are split no further: no race could tell them apart."""
GROWTH = 1.4
"""Each heat is this much longer than the last, since its candidates are closer."""
DOUBT = 2.0
"""The standard errors by which the first seed's use may pass the supply. It aims to meet it."""


class Tally(Record):
    """What each lane's candidate has met. Money is in any one unit."""

    seen: Float[Array, " lanes"]
    earned: Float[Array, " lanes"]
    squares: Float[Array, " lanes"]
    bought: Float[Array, "lanes goods"] | None
    """Kept only where there are limits."""


class Race(Record):
    """The candidates, of which the first `running` are still tried."""

    rungs: Float[Array, " lanes"]
    """The logarithm of each factor."""
    spacing: Float[Array, ""]
    seeded: Int[Array, ""]
    """The first lanes, which hold candidates that stay to the end."""
    running: Int[Array, ""]
    tally: Tally
    heat_ends: Int[Array, ""]
    ends: Int[Array, ""]

    @classmethod
    def start(
        cls,
        terms: Terms,
        span: tuple[Float[Array, ""] | float, Float[Array, ""] | float],
        rounds: tuple[Int[Array, ""], Int[Array, ""]],
        seeded: int = 0,
    ) -> Self:
        """A race over a `span` of logarithms, from one round to another."""
        (low, high), (now, ends), zeros = span, rounds, jnp.zeros(LANES)
        spacing = jnp.asarray((high - low) / (LANES - seeded), float)
        steps = jnp.arange(LANES, dtype=float) - seeded
        rungs = jnp.where(steps < 0, 0, low + spacing * steps)
        bought = jnp.zeros((LANES, len(terms.cost))) if len(terms.capacity.supply) else None
        tally = Tally(zeros, zeros, zeros, bought)
        return cls(rungs, spacing, jnp.int32(seeded), jnp.int32(LANES), tally, now, ends)._timed(
            now
        )

    @property
    def in_last_heat(self) -> Bool[Array, ""]:
        return self.running <= FINALISTS

    def after(
        self,
        lanes: Int[Array, " cohort"],
        counted: Bool[Array, " cohort"],
        earned: Float[Array, " cohort"],
        bought: Float[Array, "cohort goods"],
    ) -> Self:
        """The race after a cohort's answers."""
        old, mine = self.tally, (lanes[:, None] == np.arange(LANES)[None]) & counted[:, None]
        earned = jnp.where(mine, earned[:, None], 0)
        sold = old.bought
        if sold is not None:
            sold = sold.at[lanes].add(jnp.where(counted[:, None], bought, 0))
        seen = old.seen + mine.sum(0, dtype=old.seen.dtype)
        return self.replace(
            tally=Tally(seen, old.earned + earned.sum(0), old.squares + (earned**2).sum(0), sold)
        )

    def scores(
        self, terms: Terms, margins: Float[Array, "lanes goods"], size: Float[Array, " goods"]
    ) -> Float[Array, " lanes"]:
        """The profit per buyer, of the sales that the supply could serve."""
        tally, seen = self.tally, jnp.maximum(self.tally.seen, 1)
        earned = tally.earned
        if tally.bought is not None:
            doubt = jnp.where((np.arange(LANES) == 0) & (self.seeded > 0), DOUBT, 0)
            share = jax.vmap(lambda *lane: servable(terms, size, *lane))(tally.bought, seen, doubt)
            # Squared, so that overselling loses to keeping to the supply, and does not tie with it.
            earned = (margins * tally.bought * share**2).sum(1)
        return jnp.where(np.arange(LANES) < self.running, earned / seen, -jnp.inf)

    def halved(self, scores: Float[Array, " lanes"], now: Int[Array, ""]) -> Self:
        """The next heat."""
        lanes, half = jnp.arange(LANES), LANES // 2
        order = jnp.argsort(jnp.where(lanes < self.seeded, -jnp.inf, -scores), stable=True)
        splits, spacing = self.spacing > FINEST, self.spacing / 2
        # Seeded lanes have no offspring, so as many more of the others stay.
        new = splits & (lanes >= half + self.seeded // 2)
        source = order[jnp.where(new, lanes - half + self.seeded // 2, lanes)]
        tally = jax.tree.map(lambda sums: jax.vmap(jnp.multiply)(sums[source], ~new), self.tally)
        return self.replace(
            rungs=self.rungs[source] + jnp.where(new, spacing, 0),
            spacing=spacing,
            running=jnp.where(splits, self.running, self.running // 2),
            tally=tally,
        )._timed(now)

    def winner(self, scores: Float[Array, " lanes"], hurdle: Float[Array, ""]) -> Int[Array, ""]:
        """The best lane, if it leads lane 0 by `hurdle` standard errors, and otherwise lane 0."""
        tally, seen = self.tally, jnp.maximum(self.tally.seen, 1)
        variance = jnp.maximum(tally.squares / seen - (tally.earned / seen) ** 2, 0) / seen
        doubt = hurdle * jnp.sqrt(variance + variance[0] + TINY)
        return jnp.argmax(scores - doubt.at[0].set(0))

    def _timed(self, now: Int[Array, ""]) -> Self:
        splits = jnp.ceil(jnp.log2(jnp.maximum(self.spacing / FINEST, 1)))
        heats = splits + jnp.log2(self.running.astype(float) / FINALISTS) + 1
        share = jnp.minimum((GROWTH - 1) / (GROWTH**heats - 1), 1)
        length = (share * (self.ends - now).astype(float)).astype(jnp.int32)
        return self.replace(heat_ends=now + jnp.maximum(length, LANES))
