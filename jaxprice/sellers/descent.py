"""Projected subgradient descent on prices, `p <- max(floor, p + step * (bought - target))`.

The steps tune themselves. A round only adds to a surplus of sales over the target; a review, now
and then, folds the surplus into the prices and sets the next step sizes. docs/sellers.md gives the
reasons for each part of the rule.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from jaxprice.core import fastmath
from jaxprice.core.policy import Noise, Policy
from jaxprice.core.record import AnyArray, Record, select
from jaxprice.core.terms import Terms

GAIN = 0.1
LEVEL_GAIN, LEVEL_DECAY = 0.3, 0.9
ETA_SHARE = 0.01
RAMP = 0.2
OPENING_FALL = 0.3
"""The share of the margins that each early missed sale takes, for a ceiling that is near."""
OPENING_HASTE = 0.1
"""How the fall then speeds up, so that a ceiling 1e15 times too high costs some 25 sales."""
FEW_BUY = 0.1
"""The most sales a round that the opening counts on."""
OPENING_KEPT = 0.25
"""One review keeps at least this share, so that prices cannot dive far under the values."""
TRICKLE = 1e-3
"""A share of the target that is no sale. Some divisible goods sell a little at any price."""
FIRST_SALE_SHARE = 1e-4
"""The least scale, as a share of a margin that sold at all. It stays when margins fall to 0."""
_FAINTEST = 1e-20  # Under any amount of money that is allowed, and still far from underflow.
_TINY = 1e-30


class Clock(Record):
    """Time in expected sales. It runs backwards while sales stay off target (Kesten's rule)."""

    ticks: Float[Array, "*goods"]
    elapsed: Float[Array, "*goods"]
    drift: Float[Array, "*goods"]
    variance: Float[Array, "*goods"]

    @classmethod
    def start(cls, shape: tuple[int, ...]) -> Self:
        return cls(jnp.ones(shape), jnp.zeros(shape), jnp.zeros(shape), jnp.ones(shape))

    def advance(
        self,
        expected: Float[Array, "*goods"],
        surplus: Float[Array, "*goods"],
        noise: Float[Array, "*goods"],
    ) -> Self:
        """Count `expected` sales, missed by `surplus`. Chance alone has variance `noise`."""
        elapsed = self.elapsed + expected
        memory = jnp.maximum(1 - expected / (elapsed / 4 + 8), 0.9)
        # Counting large swings as variance lets the clock run on through an oscillation.
        variance = memory**2 * self.variance + jnp.maximum(noise, surplus**2)
        drift, deviation = memory * self.drift + surplus, jnp.sqrt(variance)
        off_target = jnp.abs(drift) > 2 * deviation
        ticks = jnp.where(off_target, self.ticks * memory**4, self.ticks + expected)
        # A capped drift lets go soon after the price arrives.
        drift = jnp.clip(drift, -2.4 * deviation, 2.4 * deviation)
        # A price must not fall far between two reviews, or it would swing wider each time.
        least = jnp.maximum(expected * jnp.sqrt(jnp.sqrt(expected)) / 2, 1)
        return type(self)(jnp.maximum(ticks, least), elapsed, drift, variance)


class Walk(Record):
    """The state of one descent."""

    target: Float[Array, " goods"]
    cost: Float[Array, " goods"]
    lowest: Float[Array, " goods"]
    anchor: Float[Array, " goods"]  # The prices at the last review.
    step: Float[Array, " goods"]
    eta: Float[Array, ""]
    surplus: Float[Array, " goods"]  # Sales beyond the target since the last review.
    seen: Int[Array, ""]  # Buyers since the last review.
    squares: Float[Array, " goods"] | None  # Squared purchases since then; divisible goods only.
    size: Float[Array, " goods"]  # The size of a typical purchase.
    scale: Float[Array, " goods"]  # The unit of money in which a price moves.
    proven: Float[Array, " goods"]  # The highest margin that sold well; 0 until a first sale.
    clock: Clock
    level_clock: Clock
    average: Policy
    age: Float[Array, ""]  # Buyers behind the average.
    memory: PyTree = None  # Whatever another step rule keeps.


class Descent(Record):
    """The self-tuning step rule."""

    noise: Noise = eqx.field(static=True)
    eta: Float[AnyArray, ""] | None
    """None lets the noise follow the margins."""
    below_cost: bool = eqx.field(static=True, default=False)
    """Whether prices may fall to 0, as they must to meet a target exactly."""

    most_eta: Float[AnyArray, ""] | float = np.inf

    def start(self, terms: Terms, target: Float[Array, " goods"]) -> Walk:
        """Start high: too high a price wastes a few rounds, but too low a price wastes stock."""
        zeros = jnp.zeros_like(target)
        headroom = jnp.max(terms.max_value - terms.origin - terms.cost)
        headroom = jnp.where(headroom > 0, headroom, terms.max_value)
        anchor = terms.cost + headroom / 2
        walk = Walk(
            target=target,
            cost=terms.cost,
            lowest=-terms.origin if self.below_cost else terms.cost,
            anchor=anchor,
            step=zeros,
            eta=jnp.zeros(()),
            surplus=zeros,
            seen=jnp.int32(0),
            squares=None if terms.unit_demand else zeros,
            size=zeros + 1 if terms.unit_demand else jnp.maximum(target, _TINY),
            scale=zeros,
            proven=zeros,
            clock=Clock.start(target.shape),
            level_clock=Clock.start(()),
            average=Policy(anchor),
            age=jnp.zeros(()),
        )
        walk = self._retuned(walk)
        return walk.replace(average=self.policy(walk))

    def policy(self, walk: Walk) -> Policy:
        """What to post now."""
        prices = jnp.maximum(walk.anchor + walk.step * walk.surplus, self._floor(walk))
        return Policy(prices, self.noise, walk.eta)

    def observe(
        self, walk: Walk, bought: Float[Array, "cohort goods"], served: Bool[Array, " cohort"]
    ) -> Walk:
        """One step of the descent."""
        buyers = served.sum(dtype=jnp.int32)
        surplus = walk.surplus + (bought.sum(0) - buyers.astype(bought.dtype) * walk.target)
        squares = None if walk.squares is None else walk.squares + (bought**2).sum(0)
        return walk.replace(surplus=surplus, seen=walk.seen + buyers, squares=squares)

    def gap(self, done: Int[Array, ""]) -> Int[Array, ""]:
        """Rounds to the next review: few at first, and in the end enough for float32 to count."""
        return jnp.clip(done // 16, 1, jnp.maximum(128, done // 1024))

    def review(self, walk: Walk, rounds: Int[AnyArray, ""]) -> Walk:
        """Fold the surplus into the prices, the clocks and the average of a walk of `rounds`."""
        seen = walk.seen.astype(walk.age.dtype)
        expected = seen * walk.target
        fresh = self._resized(_with_proof(walk, expected), expected)
        fresh = self._retuned(self._moved(fresh, expected))
        age = jnp.where(walk.proven.any(), walk.age, 0) + seen  # The opening is not averaged.
        weight = _newest_weight(seen, age, RAMP * jnp.asarray(rounds, float))
        old = walk.average
        average = old.replace(
            prices=(1 - weight) * (old.prices - fresh.anchor) + fresh.anchor,
            eta=(1 - weight) * (old.eta - fresh.eta) + fresh.eta,
        )
        return select(walk.seen > 0, self.cleared(fresh).replace(average=average, age=age), walk)

    def cleared(self, walk: Walk) -> Walk:
        """The walk with its counts since the last review set to zero."""
        squares = None if walk.squares is None else jnp.zeros_like(walk.squares)
        surplus, seen = jnp.zeros_like(walk.surplus), jnp.zeros_like(walk.seen)
        return walk.replace(surplus=surplus, seen=seen, squares=squares)

    def resumed(self, walk: Walk, target: Float[Array, " goods"]) -> Walk:
        """A warm start toward a new target, with the clocks set back."""
        size = walk.size
        if walk.squares is not None:
            size = size * jnp.minimum(target / jnp.maximum(walk.target, _TINY), 1)
            size = jnp.maximum(size, jnp.maximum(target, _TINY))
        ticks = jnp.clip(walk.age * target / size / 8, 1, walk.clock.ticks)
        clock = Clock.start(target.shape).replace(ticks=ticks)
        walk = walk.replace(target=target, size=size, clock=clock)
        return self._retuned(self.cleared(walk)).replace(age=jnp.zeros_like(walk.age))

    def _floor(self, walk: Walk) -> Float[Array, " goods"]:
        # A Gumbel price is relative to buying nothing. 16 etas below 0, almost everyone buys.
        dips = self.below_cost and self.noise == "gumbel"
        return walk.lowest - 16 * walk.eta if dips else walk.lowest

    def _resized(self, walk: Walk, expected: Float[Array, " goods"]) -> Walk:
        if walk.squares is None:
            return walk
        sold = jnp.maximum(walk.surplus + expected, 0)
        prior = 16 * walk.size
        size = (prior * walk.size + walk.squares) / jnp.maximum(prior + sold, _TINY)
        return walk.replace(size=jnp.maximum(size, jnp.maximum(walk.target, _TINY)))

    def _moved(self, walk: Walk, expected: Float[Array, " goods"]) -> Walk:
        free = walk.anchor + jnp.clip(walk.step * walk.surplus, -walk.scale / 3, walk.scale)
        floor = self._floor(walk)
        # Unsold supply of a good at its floor is no error.
        surplus = jnp.where(free > floor, walk.surplus, 0)
        noise = expected
        if walk.squares is not None:
            sold, seen = walk.surplus + expected, jnp.maximum(walk.seen, 1).astype(expected.dtype)
            noise = jnp.maximum((walk.squares - sold**2 / seen) / walk.size, expected / 1000)
        clock = walk.clock.advance(expected / walk.size, surplus / walk.size, noise / walk.size)

        # Close substitutes barely feel one price, so all margins also move by a common factor.
        share = jnp.maximum(walk.anchor - walk.cost, 0)
        share /= jnp.maximum(share.max(), _TINY)
        worth = (share * expected).sum()
        per_sale = worth / jnp.maximum((share**2 * expected * walk.size).sum(), _TINY)
        level_surplus = (share * walk.surplus).sum() * per_sale
        level_clock = walk.level_clock.advance(worth * per_sale, level_surplus, worth * per_sale)
        growth = (
            LEVEL_GAIN * level_surplus * jnp.exp(-LEVEL_DECAY * fastmath.log(level_clock.ticks))
        )
        lift = jnp.expm1(jnp.clip(growth, -0.5, 0.5)) * jnp.maximum(free - walk.cost, 0)
        anchor = jnp.maximum(free + lift, floor)
        moved = walk.replace(anchor=anchor, clock=clock, level_clock=level_clock)
        return select(walk.proven.any(), moved, _lowered(walk, expected))

    def _retuned(self, walk: Walk) -> Walk:
        margin = jnp.abs(walk.anchor - walk.cost)
        typical = _typical(margin, walk.target)
        least = 1e-4 * walk.proven.max()
        if self.noise == "none":
            eta = jnp.zeros_like(typical)
        elif self.eta is None:
            eta = jnp.minimum(jnp.maximum(ETA_SHARE * typical, least), self.most_eta)
        else:
            eta = jnp.asarray(self.eta, typical.dtype)
        scale = (margin + typical) / 2 + jnp.maximum(eta, least)
        if walk.squares is not None:
            # Demand for a divisible good falls over this range, however low its price is.
            scale = jnp.maximum(scale, walk.proven)
        scale = jnp.maximum(scale, 1e-4 * jnp.abs(walk.cost))  # Or float32 would lose the step.
        ticks = walk.clock.ticks  # Its power 3/4 is written with roots, which vectorize.
        step = GAIN * scale / (walk.size * jnp.sqrt(ticks * jnp.sqrt(ticks)))
        # In the opening a sale must lift the price at once, and no wait may take it near cost.
        seen = walk.seen.astype(step.dtype)
        opening = jnp.where(seen > 0, margin / jnp.maximum(4 * seen * walk.target, walk.size), 0)
        step = jnp.where(walk.proven.any(), step, opening)
        return walk.replace(eta=eta, scale=scale, step=step)


def _with_proof(walk: Walk, expected: Float[Array, " goods"]) -> Walk:
    """Margins that sold show the scale of values. The ceiling only bounds it, and may be loose."""
    margin, sales = walk.anchor - walk.cost, walk.surplus + expected
    sold = sales > 0.5
    if walk.squares is not None:
        sold = jnp.sqrt(walk.squares * walk.seen.astype(sales.dtype)) > TRICKLE * expected
    level = FIRST_SALE_SHARE * jnp.where(sold, jnp.abs(margin), 0).max() + _FAINTEST
    proven = jnp.maximum(jnp.where(sales > expected / 2, margin, 0), sold.any() * level)
    return walk.replace(proven=jnp.maximum(walk.proven, proven))


def _lowered(walk: Walk, expected: Float[Array, " goods"]) -> Walk:
    """Until the first sale the clocks wait, and all margins fall together."""
    seen = walk.seen.astype(expected.dtype)
    missed = jnp.minimum((expected / walk.size).sum(), seen)
    # The supply says little of how many would buy, so a wait is counted in rounds too.
    waited = jnp.minimum(jnp.sqrt(missed * FEW_BUY * seen), FEW_BUY * seen)
    elapsed = walk.level_clock.elapsed + waited
    fall = OPENING_FALL * missed * jnp.exp(-elapsed) + OPENING_HASTE * waited * elapsed
    kept = jnp.maximum(jnp.exp(-fall), OPENING_KEPT)
    anchor = walk.cost + jnp.maximum(kept * (walk.anchor - walk.cost), _FAINTEST)
    return walk.replace(anchor=anchor, level_clock=walk.level_clock.replace(elapsed=elapsed))


def _typical(margin: Float[Array, " goods"], target: Float[Array, " goods"]) -> Float[Array, ""]:
    """The mean margin per unit, with goods that have next to none left out."""
    rent, units = (margin * target).sum(), target.sum()
    scarce = target * jnp.minimum(1, 4 * margin * units / jnp.maximum(rent, _TINY))
    return rent / jnp.maximum(scarce.sum(), 0.1 * units + _TINY)


def _newest_weight(
    seen: Float[Array, ""], age: Float[Array, ""], ramp: Float[Array, ""]
) -> Float[Array, ""]:
    """The share of the average that goes to the last `seen` of `age` buyers.

    Weights grow as age**3 until `ramp` and stay level after it. So the start is forgotten wherever
    the run stops, and a full run wastes few of its buyers.
    """
    share = seen / jnp.maximum(age, 1)
    growing = share * (2 - share) * (1 + (1 - share) ** 2)
    level = seen / jnp.maximum(age - 0.75 * ramp, seen + 1e-9)
    return jnp.where(age <= ramp, growing, level)
