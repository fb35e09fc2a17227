"""What passes between a seller and the engine."""

from typing import Any, Protocol

import equinox as eqx
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxprice.core.policy import Policy
from jaxprice.core.record import AnyArray, Record
from jaxprice.core.terms import Terms


class Plan(Record):
    """What a seller is told before the first buyer arrives."""

    rounds: Int[AnyArray, ""] | int
    """How many buyers will arrive."""
    cohort: int = eqx.field(static=True)
    """How many of them are served in one step."""
    stock: Float[AnyArray, " limits"] | None = None
    """The opening stock, when there is one, in the order of `terms.limits`."""
    alpha: Float[AnyArray, ""] | None = None
    """The loss per buyer that the result must be certified to, when there is one."""
    key: PRNGKeyArray | None = None
    """A random key of this run's own. It depends only on the seed and the run."""


class Offer(Record):
    """The prices for one step."""

    policy: Policy
    """One policy for the whole cohort, or one for each place in it, or one `Lottery`."""
    tag: PyTree = None
    """Any arrays. They come back with the answers, which in a shop may be late."""


class Observation(Record):
    """The answers to one offer."""

    posted: Float[AnyArray, "cohort goods"]
    """The prices that each place saw, noise included. A good off the shelf shows the ceiling."""
    bought: Float[AnyArray, "cohort goods"]
    """The purchases. A place that was not served bought nothing."""
    served: Bool[AnyArray, " cohort"]
    """The places that held a buyer."""
    on_shelf: Bool[AnyArray, "cohort goods"]
    """The goods that each place could buy."""
    shift: Float[AnyArray, " cohort"]
    """What Convert added to all of a place's prices. 0 unless the noise is Gumbel."""
    tag: PyTree
    """The tag of the offer that is being answered."""
    stock_left: Float[AnyArray, " limits"] | None
    """The stock after these purchases, when there is one."""
    rounds_left: Int[AnyArray, ""]
    """How many buyers are still to come."""
    drawn: Int[AnyArray, " cohort"] | None = None
    """If a `Lottery` was offered, the row that each place saw. One past the last means closed."""


class Seller(Protocol):
    """A pricing algorithm for one run, as four pure JAX functions of a state.

    Any class with these methods is a seller. The state is any pytree of arrays whose shapes stay
    the same, and prices are in the market's money. The engine adds the batch axis and the loop.
    """

    def init(self, terms: Terms, plan: Plan, /) -> Any:
        """The state before the first buyer."""

    def offer(self, state: Any, /) -> Offer:
        """The prices for the next cohort."""

    def update(self, state: Any, observation: Observation, /) -> Any:
        """The state after seeing what was bought."""

    def recommend(self, state: Any, /) -> Policy:
        """The policy to post if learning stopped now."""
