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
    # The buyers of all runs lie along one axis. A short axis of places would not fill a vector.
    ids = jnp.repeat(block.ids, job.plan.cohort)
    places = jnp.tile(jnp.arange(job.plan.cohort, dtype=jnp.int32), len(block.ids))

    def lots(done: Int[Array, ""]) -> Lot:
        return jax.vmap(functools.partial(draw_lot, job))(ids, (done + places).astype(jnp.uint32))

    # The cipher runs a step ahead. Held in the loop's state, its words are computed once for all
    # buyers as vectors; left to fuse, XLA would compute them again for every good.
    def step(carry: tuple[Run, Int[Array, ""], Lot]) -> tuple[Run, Int[Array, ""], Lot]:
        runs, done, lot = carry
        runs = _step(job, runs, jax.vmap(functools.partial(arrive, job))(lot), done)
        done = jnp.minimum(done + job.plan.cohort, job.plan.rounds)
        return runs, done, lots(done)

    first = block.runs, block.done, lots(block.done)
    runs, done, _ = lax.while_loop(lambda carry: carry[1] < stop, step, first)
    return block.replace(runs=runs, done=done)


def _step(job: Job, runs: Run, arrivals: Arrival, done: Int[Array, ""]) -> Run:
    """One cohort of every run."""
    cohort, left = job.plan.cohort, job.plan.rounds - done
    size = len(arrivals.shock) // cohort
    served = jnp.ones(1, bool) if cohort == 1 else jnp.arange(cohort, dtype=jnp.int32) < left
    served = jnp.broadcast_to(served, (size, cohort))
    policies, tags = jax.vmap(functools.partial(_offer, job), axis_size=size)(runs.state)

    def by_run(buyers: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.reshape(size, cohort, *leaf.shape[1:]), buyers)

    books, stock_left = runs.books, None
    if books is None or job.stock is None:
        flat = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), (policies, served))
        visits = by_run(jax.vmap(functools.partial(visit, job, available=None))(arrivals, *flat))
    else:
        # The places take their turns at the shelf, so that the last unit is sold only once.
        turns = functools.partial(lax.scan, functools.partial(_turn, job, job.stock))
        books, visits = jax.vmap(turns)(books, (by_run(arrivals), policies, served))
        stock_left = jax.vmap(Books.available, (0, None, None))(books, job.stock, job.terms)
    chex.assert_shape([visits.posted, visits.bought], (size, cohort, len(job.terms.cost)))
    observations = Observation(
        posted=visits.posted,
        bought=visits.bought,
        served=visits.served,
        on_shelf=visits.on_shelf,
        shift=visits.shift,
        tag=tags,
        stock_left=stock_left,
        rounds_left=jnp.full(size, jnp.maximum(left - cohort, 0)),
    )
    failed = None if runs.failed is None else runs.failed | jnp.isnan(visits.bought).any((1, 2))
    return Run(jax.vmap(job.seller.update)(runs.state, observations), books, failed)


def _offer(job: Job, state: PyTree) -> tuple[Policy, PyTree]:
    """One run's policy for each place, and its tag."""
    shape, offer = (job.plan.cohort, len(job.terms.cost)), job.seller.offer(state)
    prices, eta = offer.policy.prices, offer.policy.eta
    chex.assert_shape(prices, shape[-prices.ndim :])
    prices, eta = jnp.broadcast_to(prices, shape), jnp.broadcast_to(eta, shape[:1])
    return offer.policy.replace(prices=prices, eta=eta), offer.tag


def _turn(
    job: Job, stock: Sum, books: Books, place: tuple[Arrival, Policy, Bool[Array, ""]]
) -> tuple[Books, Visit]:
    arrival, policy, served = place
    if job.halts:
        served &= ~books.gone.any()
    available = books.available(stock, job.terms)
    seen = visit(job, arrival, policy, served, available)
    return books.enter(seen.bought, seen.posted, seen.worth, available, served), seen
