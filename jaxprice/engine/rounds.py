"""The compiled loop: a block of runs, advanced through a chunk of rounds."""

import functools

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree, UInt32

from jaxprice.core.policy import Policy
from jaxprice.core.record import AnyArray, Record, when
from jaxprice.core.sums import Sum
from jaxprice.engine.job import Job
from jaxprice.engine.stock import Books
from jaxprice.engine.visit import Arrival, Lot, Visit, arrive, draw_lot, visit
from jaxprice.sellers.interface import Observation


class Run(Record):
    """What changes in one run."""

    state: PyTree
    books: Books | None
    failed: Bool[AnyArray, ""] | None
    """Whether a buyer's purchase could not be found, where that can happen."""


class Block(Record):
    """Runs that advance together. This is all that is needed to go on with them later."""

    ids: UInt32[AnyArray, " runs"]
    runs: Run
    done: Int[AnyArray, ""]
    due: Int[AnyArray, ""]
    """When the seller's next review is."""


def begin(job: Job, ids: UInt32[Array, " runs"], own: PyTree) -> Block:
    """The block before its first round. `own` holds what differs between its runs, if anything."""

    def start(own: PyTree) -> Run:
        state = job.seller.start(job.terms, job.plan, own)
        books = None if job.stock is None else Books.open(len(job.terms.cost))
        return Run(state, books, jnp.bool(False) if job.may_fail else None)

    runs = jax.vmap(start, axis_size=len(ids))(own)
    # A weakly typed leaf would turn strong in the first chunk, and compile a second time.
    runs = jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), runs)
    done = jnp.int32(0)
    return Block(ids, runs, done, job.seller.next_review(done))


def advance(job: Job, block: Block, stop: Int[Array, ""]) -> tuple[Block, Policy]:
    """Serve buyers until round `stop`, which ends a cohort or the plan, and recommend a policy.

    No count of rounds is compiled in, and where the chunks end changes no result.
    """

    def review(block: Block) -> Block:
        state = jax.vmap(job.seller.review, (0, None))(block.runs.state, block.done)
        due = job.seller.next_review(block.done)
        return block.replace(runs=block.runs.replace(state=state), due=due)

    def stretch(block: Block) -> Block:
        block = _serve_until(job, block, jnp.minimum(stop, block.due))
        is_due = (block.done >= block.due) | (block.done == job.plan.rounds)
        return when(is_due, review, block)

    block = lax.while_loop(lambda block: block.done < stop, stretch, block)
    return block, jax.vmap(job.seller.recommend)(block.runs.state)


def _serve_until(job: Job, block: Block, stop: Int[Array, ""]) -> Block:
    cohort = job.plan.cohort
    places = jnp.arange(cohort, dtype=jnp.int32)

    def lots(done: Int[Array, ""]) -> Lot:
        of_run = jax.vmap(draw_lot, (None, None, 0))
        return jax.vmap(of_run, (None, 0, None))(job, block.ids, (done + places).astype(jnp.uint32))

    # The cipher runs a step ahead. Held in the loop's state, its words are computed once for all
    # runs as vectors; left to fuse, XLA would compute them again for every good.
    def step(carry: tuple[Run, Int[Array, ""], Lot]) -> tuple[Run, Int[Array, ""], Lot]:
        runs, done, lot = carry
        served = jnp.ones(1, bool) if cohort == 1 else done + places < job.plan.rounds
        done = jnp.minimum(done + cohort, job.plan.rounds)
        arrivals = jax.vmap(jax.vmap(lambda lot: arrive(job, lot)))(lot)
        runs = jax.vmap(lambda run, arrival: _step(job, run, arrival, served, done))(runs, arrivals)
        return runs, done, lots(done)

    first = block.runs, block.done, lots(block.done)
    runs, done, _ = lax.while_loop(lambda carry: carry[1] < stop, step, first)
    return block.replace(runs=runs, done=done)


def _step(
    job: Job, run: Run, arrivals: Arrival, served: Bool[Array, " cohort"], done: Int[Array, ""]
) -> Run:
    """One cohort of one run."""
    shape = job.plan.cohort, len(job.terms.cost)
    offer = job.seller.offer(run.state)
    chex.assert_shape(offer.policy.prices, shape[-offer.policy.prices.ndim :])
    policies = offer.policy.replace(
        prices=jnp.broadcast_to(offer.policy.prices, shape),
        eta=jnp.broadcast_to(offer.policy.eta, shape[:1]),
    )
    books, left = run.books, None
    if books is None or job.stock is None:
        visits = jax.vmap(functools.partial(visit, job, available=None))(arrivals, policies, served)
    else:
        # The places take their turns at the shelf, so that the last unit is sold only once.
        turn = functools.partial(_turn, job, job.stock)
        books, visits = lax.scan(turn, books, (arrivals, policies, served))
        left = books.available(job.stock, job.terms)
    chex.assert_shape([visits.posted, visits.bought], shape)
    observation = Observation(
        posted=visits.posted,
        bought=visits.bought,
        served=visits.served,
        on_shelf=visits.on_shelf,
        shift=visits.shift,
        tag=offer.tag,
        stock_left=left,
        rounds_left=job.plan.rounds - done,
    )
    failed = None if run.failed is None else run.failed | jnp.isnan(visits.bought).any()
    return Run(job.seller.update(run.state, observation), books, failed)


def _turn(
    job: Job, stock: Sum, books: Books, place: tuple[Arrival, Policy, Bool[Array, ""]]
) -> tuple[Books, Visit]:
    arrival, policy, served = place
    if job.halts:
        served &= ~books.gone.any()
    available = books.available(stock, job.terms)
    seen = visit(job, arrival, policy, served, available)
    return books.enter(seen.bought, seen.posted, seen.worth, available, served), seen
