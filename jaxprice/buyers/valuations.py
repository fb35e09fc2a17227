"""Valuations of divisible goods whose best response in a box is known exactly."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from jaxprice.buyers.divisible import Divisible, parameters, require
from jaxprice.core import fastmath

_TINY = 1e-30  # It stands in for 0 under a logarithm, and is a normal float32.
_LOG_ZERO = -1e4  # Its exponential is 0, and unlike -inf it can be added and scaled.
_LOG_UNWANTED = -1e6  # So far under `_LOG_ZERO` that no root brings an unwanted good back.
_LOG_HUGE = 60.0  # Above any cap, and its exponential is finite, as a derivative needs.
_UNDER_CAP = 1e-2  # The first guess lies this far under the first kink, in the logarithm.
_FEW_GOODS = 12  # Up to this many are unrolled. More would compile too slowly.
_DIGITS = 2 / 3  # A Newton step under this share of a float's digits leaves only rounding.
_LARGE_ROOT = 64  # Past this size, a root's own rounding widens that tolerance.
_PLAIN_STEPS = 8  # Newton's method settles in fewer, unless it cycles.
_GUARDED_STEPS = 200  # Enough to bisect any float64 bracket.
Scalar = Float[Array, ""]


class Quadratic(Divisible):
    """v(x) = sum of `slope * x - curvature * x**2 / 2`.

    Args:
        slope: A row for each buyer type and a column for each good, or a distribution.
        curvature: The same, or one number, or one for each good. Above 0.
        weights: How often each type arrives. Equal by default.
        seasons: In place of weights, a row of them for each of several equal stretches of rounds.
    """

    def __init__(
        self, slope: Any, curvature: Any, weights: Any = None, *, seasons: Any = None
    ) -> None:
        by_good = {"slope": slope, "curvature": curvature}
        self.population, self.size, self.goods = parameters(weights, seasons, by_good, {})
        types = self.population.table().types
        require("slope", types["slope"], True, "finite; use 0 for a good that she never takes")
        require("curvature", types["curvature"], types["curvature"] > 0, "above 0")

    def first_unit(self, types: PyTree) -> PyTree:
        return types["slope"]

    def value(self, bundle: Float[Array, " goods"], buyer: PyTree) -> Scalar:
        return (bundle * (buyer["slope"] - buyer["curvature"] * bundle / 2)).sum()

    def respond_in_box(
        self, prices: Float[Array, " goods"], upper: Float[Array, " goods"], buyer: PyTree
    ) -> Float[Array, " goods"]:
        return jnp.clip((buyer["slope"] - prices) / buyer["curvature"], 0, upper)


class CES(Divisible):
    """v(x) = (sum of `shares * x**rho`) ** (`degree` / `rho`).

    Args:
        shares: A row for each buyer type and a column for each good, or a distribution. 0 or more.
        rho: How well the goods stand in for each other, between 0 and 1. One, or one for each type.
        degree: The returns to scale, between 0 and 1. One, or one for each type.
        weights: How often each type arrives. Equal by default.
        seasons: In place of weights, a row of them for each of several equal stretches of rounds.
    """

    def __init__(
        self, shares: Any, rho: Any, degree: Any, weights: Any = None, *, seasons: Any = None
    ) -> None:
        by_buyer = {"rho": rho, "degree": degree}
        self.population, self.size, self.goods = parameters(
            weights, seasons, {"shares": shares}, by_buyer
        )
        types = self.population.table().types
        require("shares", types["shares"], types["shares"] >= 0, "0 or more")
        for name in by_buyer:
            require(name, types[name], (types[name] > 0) & (types[name] < 1), "between 0 and 1")

    def value(self, bundle: Float[Array, " goods"], buyer: PyTree) -> Scalar:
        inside = (buyer["shares"] * _power(bundle, buyer["rho"])).sum()
        return _power(inside, buyer["degree"] / buyer["rho"])

    def respond_in_box(
        self, prices: Float[Array, " goods"], upper: Float[Array, " goods"], buyer: PyTree
    ) -> Float[Array, " goods"]:
        """x = min(upper, (k * shares / prices) ** (1 / (1 - rho))), with k the root below."""
        shares, rho, degree = buyer["shares"], buyer["rho"], buyer["degree"]
        log_degree, power = _log(degree), degree / rho - 1
        # With t = log(k) / (1 - rho), the log of a quantity is min(log(upper), t + lean), and the
        # log of its term in the sum inside v is min(capped, rho * t + free).
        parts = []
        for share, price, cap in _by_good(shares, prices, upper):
            log_share, wanted = _log(share), (share > 0) & (cap > 0)
            capped = jnp.where(wanted, log_share + rho * _log(cap), _LOG_ZERO)
            parts.append(
                (
                    capped,
                    jnp.where(wanted, log_share - rho * _log(price), _LOG_UNWANTED) / (1 - rho),
                )
            )

        def condition(t: Scalar) -> tuple[Scalar, Scalar]:
            """log k = log(degree) + (degree / rho - 1) * log(the sum inside v), and its slope."""
            inside = moving = jnp.zeros_like(t)
            for capped, free in parts:
                below = rho * t + free < capped
                term = fastmath.exp(jnp.where(below, rho * t + free, capped))
                inside += term.sum()
                moving += jnp.where(below, term, 0).sum()
            slope = 1 - rho - power * rho * jnp.where(inside > _TINY, moving / inside, 0)
            return (1 - rho) * t - log_degree - power * _log(inside), slope

        # The start puts the most wanted good at its cap. One step is exact if no cap binds.
        start = functools.reduce(jnp.minimum, [(capped - free).min() for capped, free in parts])
        t = _root(condition, jnp.minimum(start / rho, -_LOG_ZERO) - _UNDER_CAP, 1 - rho, 1 - degree)
        log_wish = t + (_log(shares) - _log(prices)) / (1 - rho)
        wish = jnp.exp(jnp.where(shares > 0, jnp.minimum(log_wish, _LOG_HUGE), _LOG_ZERO))
        return jnp.where(wish < upper, wish, upper)


class CobbDouglas(Divisible):
    """v(x) = `scale` * product of `x**exponents`.

    Args:
        scale: One positive number, or one for each buyer type.
        exponents: A row for each buyer type and a column for each good, or a distribution. They
            are 0 or more, and a row sums to less than 1.
        weights: How often each type arrives. Equal by default.
        seasons: In place of weights, a row of them for each of several equal stretches of rounds.
    """

    strongly_concave: ClassVar[bool] = False

    def __init__(
        self, scale: Any, exponents: Any, weights: Any = None, *, seasons: Any = None
    ) -> None:
        by_good, by_buyer = {"exponents": exponents}, {"scale": scale}
        self.population, self.size, self.goods = parameters(weights, seasons, by_good, by_buyer)
        types = self.population.table().types
        require("scale", types["scale"], types["scale"] > 0, "above 0")
        require("exponents", types["exponents"], types["exponents"] >= 0, "0 or more")
        degree = types["exponents"].sum(1)
        require("The sum of exponents", degree, (degree > 0) & (degree < 1), "between 0 and 1")

    def value(self, bundle: Float[Array, " goods"], buyer: PyTree) -> Scalar:
        exponents = buyer["exponents"]
        return buyer["scale"] * jnp.where(exponents > 0, _power(bundle, exponents), 1).prod()

    def respond_in_box(
        self, prices: Float[Array, " goods"], upper: Float[Array, " goods"], buyer: PyTree
    ) -> Float[Array, " goods"]:
        """x = min(upper, exponents * v / prices), where v is the value of x itself."""
        exponents, log_scale = buyer["exponents"], _log(buyer["scale"])
        lean, cap = _log(exponents) - _log(prices), _log(upper)

        def condition(log_value: Scalar) -> tuple[Scalar, Scalar]:
            reached = log_scale + (exponents * jnp.minimum(cap, log_value + lean)).sum()
            return log_value - reached, 1 - jnp.where(log_value + lean < cap, exponents, 0).sum()

        start = log_scale + (exponents * cap).sum()
        wish = _root(condition, start, 1 - exponents.sum(), jnp.ones_like(start)) + lean
        # Without one of the goods that she needs, the rest are worth nothing.
        buys = (exponents > 0) & jnp.all((upper > 0) | (exponents == 0))
        amount = jnp.exp(jnp.minimum(wish, _LOG_HUGE))
        return jnp.where(buys, jnp.where(wish < cap, amount, upper), 0).clip(max=upper)


def _by_good(*columns: Float[Array, " goods"]) -> list[tuple[Array, ...]]:
    """A few goods one by one, so that sums over them vectorize across buyers; many, all at once."""
    return list(zip(*columns, strict=True)) if len(columns[0]) <= _FEW_GOODS else [columns]


def _log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A free good, or one with a negative price, counts as all but free."""
    return fastmath.log(jnp.where(x < _TINY, _TINY, x))


def _power(x: Float[Array, "*shape"], exponent: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """`x**exponent`, with a finite derivative at 0."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1) ** exponent, 0)


def _root(
    function: Callable[[Scalar], tuple[Scalar, Scalar]], start: Scalar, one: Scalar, other: Scalar
) -> Scalar:
    """The root of a function whose slope lies between two positive numbers.

    Its derivative comes from the equation that it solves, and not from the steps.
    """
    return lax.custom_root(
        lambda t: function(t)[0],
        start,
        lambda _, start: _newton(function, start, one, other),
        lambda linear, height: height / linear(jnp.ones_like(height)),
    )


def _newton(
    function: Callable[[Scalar], tuple[Scalar, Scalar]], start: Scalar, one: Scalar, other: Scalar
) -> Scalar:
    tolerance = float(jnp.finfo(start.dtype).eps) ** _DIGITS

    def plain(state: Any) -> Any:
        t, _, count = state
        height, slope = function(t)
        step = height / slope
        return t - step, jnp.abs(step), count + 1

    def guarded(state: Any) -> Any:
        t, moved, count, low, high = state
        height, slope = function(t)
        near, far = t - height / one, t - height / other
        width = high - low
        low, high = (
            jnp.maximum(low, jnp.minimum(near, far)),
            jnp.minimum(high, jnp.maximum(near, far)),
        )
        newton = jnp.clip(t - height / slope, low, high)
        stalled = (high - low > width / 2) & (jnp.abs(newton - t) > moved / 2)
        fresh = jnp.where(stalled, (low + high) / 2, newton)
        return fresh, jnp.abs(fresh - t), count + 1, low, high

    def unsettled(most: int, state: Any) -> Array:
        t, moved, count = state[:3]
        return (moved > tolerance * (1 + jnp.abs(t) / _LARGE_ROOT)) & (count < most)

    wide = jnp.full_like(start, jnp.inf)
    state = lax.while_loop(
        functools.partial(unsettled, _PLAIN_STEPS), plain, (start, wide, jnp.int32(0))
    )
    # Kinks where a cap starts to bind can make Newton's method cycle. Bisection ends that.
    return lax.while_loop(
        functools.partial(unsettled, _GUARDED_STEPS), guarded, (*state, -wide, wide)
    )[0]
