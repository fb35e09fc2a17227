"""The seller for profit at free prices: its four phases, and what it posts in each."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxprice.core import draws
from jaxprice.core.branching import select, when
from jaxprice.core.policy import Policy
from jaxprice.core.record import Record
from jaxprice.core.terms import Objective, Terms
from jaxprice.sellers.abstract import AbstractSeller, require_free_prices
from jaxprice.sellers.profit_ascent.ascent import Ascent
from jaxprice.sellers.profit_ascent.opening import Opening, headroom
from jaxprice.sellers.profit_ascent.race import LANES, Race
from jaxprice.sellers.protocol import Observation, Offer, Plan
from jaxprice.sellers.reviews import Reviews
from jaxprice.sellers.subgradient.rule import review_gap

OPENING, SEARCH, ASCENT, FINISH = range(4)
SEARCH_SHARE, FINISH_SHARE = 0.15, 0.25
"""Of the buyers, when only the final prices count."""
STOCK_SEARCH_SHARE = 0.005
"""Of a stock. The search earns about half of what it could."""
SHORTEST_RACE, LONGEST_RACE = 64 * LANES, 2**22
"""Buyers. A shorter race would pick by luck, and a longer one would outgrow its float32 sums."""
SEARCH_BELOW, SEARCH_ABOVE = 64, 4
"""The search spans from this far under the first sale to the ceiling, or this far over the sale."""
FIRST_STEP = 0.8
"""Without a search, the ascent starts at this share of the first margin that sold."""
SEARCH_WORTH = 0.02
"""The share of the search's buyers that the ascent counts as its own, so as to start gently."""
TILT, WIDEST = 0.48, 0.35
"""The tilt is TILT / buyers^(1/8). On a stock, where it costs profit, it is TILT / sales^(1/4)."""
FINISH_TILTS = 1.5
"""The last race spans this many tilts on each side. The ascent may end one tilt from a cliff."""
HURDLE = 2.0
"""The lead, in standard errors, that unseats the ascent's prices. The best of many has luck."""
LAST_REVIEWS = 8
"""A stock's pace is reviewed at least this often in the rounds that are left."""
LEVEL_LANE = 1
"""In the last race, lane 0 has the ascent's prices and this one has the search's."""


class Trial(Record):
    """The tag of an offer: the part that each place has in the experiment."""

    era: Int[Array, ""]
    lane: Int[Array, " cohort"]
    factor: Float[Array, " cohort"]
    """On all margins."""
    own_tilts: Float[Array, "cohort goods"] | None
    """Added to the factor, for buyers who need not be rational."""


class AscentState(Record):
    """The state of `ProfitAscent`."""

    terms: Terms
    plan: Plan
    key: UInt32[Array, "2"] | None
    phase: Int[Array, ""]
    era: Int[Array, ""]
    """Counts phases and heats. An answer from an earlier one is about other prices."""
    level: Float[Array, ""]
    """The best common margin so far. Races count money in it, so that squares fit in float32."""
    opening: Opening
    race: Race
    ascent: Ascent
    pace: Float[Array, " limits"]
    sales: Int[Array, ""]
    """The buyers who have bought something."""
    reviews: Reviews


class ProfitAscent(AbstractSeller):
    """Climb the gradient of profit, which one price experiment gives for all goods at once.

    This is the default seller for profit at free prices, and it has no settings. It searches for
    the best common margin, and then tilts all margins up for half the buyers and down for the rest.
    Each supply and resource has a price, which holds use to it or paces a stock. Without a stock, a
    last comparison of nearby prices moves them to just under any cliff in demand.

    It cannot keep to a menu. Commands and study files name it `profit-ascent`.
    """

    withdraws: ClassVar[bool] = False
    objective: ClassVar[Objective] = "profit"

    def init(self, terms: Terms, plan: Plan) -> AscentState:
        require_free_prices(self, terms)
        key, zero, top = None, jnp.int32(0), headroom(terms)
        if not terms.rational:
            key = jax.random.bits(
                jax.random.key(0) if plan.key is None else plan.key, (2,), "uint32"
            )
        pace = terms.capacity.supply
        if plan.stock is not None:
            pace = plan.stock / jnp.asarray(plan.rounds, float)
        return AscentState(
            terms=terms,
            plan=plan.replace(key=None),
            key=key,
            phase=jnp.int32(OPENING),
            era=zero,
            level=top,
            opening=Opening.start(),
            race=Race.start(terms, (0.0, 0.0), (zero, zero)),
            ascent=Ascent.start(terms, top, 0.0),
            pace=_usable(pace, terms),
            sales=zero,
            reviews=Reviews.first_at(1),
        )

    def offer(self, state: AscentState) -> Offer:
        trial = _trial(state)
        return Offer(Policy(state.terms.cost[None] + _posted(state, trial)), trial)

    def recommend(self, state: AscentState) -> Policy:
        ascent, race = state.ascent, state.race
        hurdle = jnp.where(state.phase == FINISH, HURDLE, 0)
        best = _candidates(state)[race.winner(_scores(state), hurdle)]
        # Early in the last race, a lead among many lanes is luck.
        raced = (state.phase == SEARCH) | ((state.phase == FINISH) & race.in_last_heat)
        margins = jnp.where(raced, best, ascent.mean_rent + ascent.mean_margins)
        return Policy(state.terms.cost + margins)

    def observe(self, state: AscentState, observation: Observation) -> AscentState:
        trial, bought, pace = observation.tag, observation.bought, state.pace
        counted = observation.served & (trial.era == state.era)
        earned = (_posted(state, trial) * bought).sum(1) / state.level
        if observation.stock_left is not None:
            pace = observation.stock_left / jnp.maximum(observation.rounds_left, 1).astype(float)
        # Each part starts afresh with its phase, so all may listen all the time.
        return state.replace(
            opening=state.opening.after(state.terms, state.reviews.done, trial.factor, bought),
            race=state.race.after(trial.lane, counted, earned, bought),
            ascent=state.ascent.after(
                trial.factor - 1, trial.own_tilts, counted, observation.on_shelf, bought
            ),
            pace=pace,
            sales=state.sales + (bought > 0).any(1).sum(dtype=jnp.int32),
            reviews=state.reviews.after(observation),
        )

    def until_review(self, state: AscentState) -> Int[Array, ""]:
        return state.reviews.wait

    def review(self, state: AscentState) -> AscentState:
        done, rounds, phase, race = state.reviews.done, state.plan.rounds, state.phase, state.race
        stocked, ascent = state.plan.stock is not None, state.ascent
        climbed = ascent.reviewed(state.terms, _usable(state.pace, state.terms), stocked=stocked)
        state = state.replace(
            ascent=select((phase == ASCENT) & (ascent.window.seen > 0), climbed, ascent)
        )
        heat_over = (done >= race.heat_ends) & (
            (phase == SEARCH) | ((phase == FINISH) & ~race.in_last_heat)
        )
        finish = _race_length(state, FINISH_SHARE)
        turns = heat_over | ((phase == OPENING) & state.opening.is_over)
        gap = review_gap(done)
        if stocked:
            gap = jnp.clip((rounds - done) // LAST_REVIEWS, 1, gap)
        else:
            turns |= (phase == ASCENT) & (finish > 0) & (done >= rounds - finish)
        return when(turns, _turned, state).replace(reviews=Reviews(done, done + gap))

    def origin(self, terms: Terms) -> Float[np.ndarray, " goods"]:
        return terms.cost


def _turned(state: AscentState) -> AscentState:
    """The state at the start of the next heat or phase."""
    terms, done, phase, race = state.terms, state.reviews.done, state.phase, state.race
    scores, top, first = _scores(state), headroom(terms), state.opening.highest
    share: Float[Array, ""] | float = SEARCH_SHARE
    if state.plan.stock is not None:
        # At a low price every buyer buys, which a scarce stock cannot afford for long.
        room = terms.capacity.room(state.plan.stock) / jnp.asarray(state.plan.rounds, float)
        share = STOCK_SEARCH_SHARE * jnp.minimum((room / terms.bundles.upper).sum(), 1)
    length, tilt = _race_length(state, share), _tilt(state)

    span = jnp.log(first / SEARCH_BELOW), jnp.log(jnp.maximum(first * SEARCH_ABOVE, 1))
    search = Race.start(terms, span, (done, done + length))
    span = -FINISH_TILTS * tilt, FINISH_TILTS * tilt
    finish = Race.start(terms, span, (done, jnp.asarray(state.plan.rounds, jnp.int32)), seeded=2)

    opens, searched = phase == OPENING, (phase == SEARCH) & race.in_last_heat
    level = top * jnp.where(opens, FIRST_STEP * first, jnp.exp(race.rungs[scores.argmax()]))
    known = jnp.where(opens, 0, SEARCH_WORTH * done.astype(float) * tilt**2)
    climbs = searched | (opens & (length == 0))
    return state.replace(
        phase=jnp.where(climbs, ASCENT, phase + (opens | (phase == ASCENT)).astype(phase.dtype)),
        era=state.era + 1,
        level=jnp.where(climbs | opens, level, state.level),
        race=select(opens, search, select(phase == ASCENT, finish, race.halved(scores, done))),
        ascent=select(climbs, Ascent.start(terms, level, known), state.ascent),
    )


def _trial(state: AscentState) -> Trial:
    """Buyers take the lanes in turn, from a random start in each lap.

    Quotes that wait for their answers share a lane. The random start keeps it from being the same
    one for every batch of them.
    """
    numbers = state.reviews.done + jnp.arange(state.plan.cohort, dtype=jnp.int32)
    key = jnp.zeros(2, jnp.uint32) if state.key is None else state.key
    running = jnp.where(state.phase == ASCENT, 2, state.race.running)
    words = draws.words(key, jnp.uint32(0), (numbers // running).astype(jnp.uint32))
    lane = (numbers + (words[0] >> 16).astype(jnp.int32)) & (running - 1)
    tilt, own = jnp.where(lane == 0, 1.0, -1.0) * _tilt(state), None
    if not state.terms.rational:
        signs = jnp.where(draws.spread(words, len(state.terms.cost)) >> 31 == 0, 1.0, -1.0)
        own = jnp.where(state.phase == ASCENT, tilt[:, None] * signs, 0)
    factor = jnp.where(state.phase == ASCENT, 1 + tilt, jnp.exp(state.race.rungs)[lane])
    factor = jnp.where(
        state.phase == OPENING, state.opening.factors(numbers, lane % 2 == 0), factor
    )
    return Trial(state.era, lane, factor, own)


def _posted(state: AscentState, trial: Trial) -> Float[Array, "cohort goods"]:
    """Prices less costs."""
    ascent, finishing = state.ascent, state.phase == FINISH
    rent = jnp.where(finishing, ascent.mean_rent, ascent.rent)
    margins = jnp.where(finishing, ascent.mean_margins, ascent.margins)
    factors = trial.factor[:, None] + (0 if trial.own_tilts is None else trial.own_tilts)
    level = finishing & (trial.lane == LEVEL_LANE)
    return jnp.where(level[:, None], state.level, rent[None] + margins[None] * factors)


def _candidates(state: AscentState) -> Float[Array, "lanes goods"]:
    return _posted(state, Trial(state.era, jnp.arange(LANES), jnp.exp(state.race.rungs), None))


def _scores(state: AscentState) -> Float[Array, " lanes"]:
    margins = _candidates(state) / state.level
    return state.race.scores(state.terms, margins, state.ascent.size(state.terms))


def _tilt(state: AscentState) -> Float[Array, ""]:
    count = state.sales.astype(float)
    if state.plan.stock is None:
        count = jnp.sqrt(state.reviews.done.astype(float))
    tilt = jnp.minimum(TILT / jnp.sqrt(jnp.sqrt(count + 1)), WIDEST)
    # Two tilts then fall on each price.
    return tilt if state.terms.rational else tilt * 0.5**0.5


def _race_length(state: AscentState, share: Float[Array, ""] | float) -> Int[Array, ""]:
    """The buyers for a race, or 0 if there are too few to hold it."""
    length = jnp.minimum(share * jnp.asarray(state.plan.rounds, float), LONGEST_RACE)
    return jnp.where(length >= SHORTEST_RACE, length, 0).astype(jnp.int32)


def _usable(pace: Float[Array, " limits"], terms: Terms) -> Float[Array, " limits"]:
    return jnp.minimum(pace, terms.capacity.ample(terms.bundles.upper))
