"""The log-likelihood of latent classes of logit buyers, with its exact slope and curvature.

Class k takes option j with chance proportional to `exp(appeal[k, j] - sensitivity * price[j])`. A
point is one vector: the appeals, the sensitivity, and the logarithms of the classes' weights.
Adding a number to a class's appeals, or to all the logarithms, changes nothing.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxprice.core import compiling
from jaxprice.core.record import AnyArray
from jaxprice.core.threads import with_settings
from jaxprice.fitting.choices import Choices

PIECE_CELLS = 2**17
"""Rows times options times classes in one call: few enough to stay in a core's cache."""
LEAST_PIECE = 256
TOGETHER = 4
"""With several classes, this many points are worked out in one call, under `vmap`."""


class Parts(NamedTuple):
    appeal: Float[AnyArray, "classes options"]
    sensitivity: Float[AnyArray, ""]
    log_weights: Float[AnyArray, " classes"]

    @classmethod
    def of(cls, point: Float[AnyArray, " size"], classes: int) -> "Parts":
        return cls(
            point[: -classes - 1].reshape(classes, -1), point[-classes - 1], point[-classes:]
        )

    def point(self) -> Float[np.ndarray, " size"]:
        return np.concatenate([np.ravel(part) for part in self])


class Local(NamedTuple):
    """The likelihood near a point."""

    value: Float[AnyArray, "*points"]
    slope: Float[AnyArray, "*points size"]
    information: Float[AnyArray, "*points size size"]
    """Minus the Hessian."""
    spread: Float[AnyArray, "*points size size"]
    """The sum over households of the outer product of each one's slope."""


class _Piece(NamedTuple):
    """Whole households. Rows lie along the last axis, and those that only fill it up count 0."""

    prices: Float[Array, "options rows"]
    chosen: Int[Array, " rows"]
    counts: Float[Array, " rows"]
    household: Int[Array, " rows"] | None


class Likelihood:
    """A log in pieces of one size, so that one program compiles and memory grows with the rows."""

    def __init__(self, choices: Choices, classes: int) -> None:
        self.classes, self.buyers = classes, float(choices.counts.sum())
        with compiling.exactly():
            self._pieces = [jax.device_put(piece) for piece in _pieces(choices, classes)]

    def __call__(self, points: Float[np.ndarray, "points size"]) -> Local:
        together = TOGETHER if self.classes > 1 else 1
        filled = points[np.arange(-(-len(points) // together) * together) % len(points)]
        groups, local = filled.reshape(-1, together, points.shape[1]), _compiled(self.classes)
        lanes = min(os.cpu_count() or 1, len(groups) * len(self._pieces))

        def total(lane: int) -> list[np.ndarray]:
            size = points.shape[1]
            sums = [np.zeros((*groups.shape[:2], *(size,) * rank)) for rank in (0, 1, 2, 2)]
            with compiling.exactly():
                for call in range(lane, len(groups) * len(self._pieces), lanes):
                    group, piece = divmod(call, len(self._pieces))
                    for whole, part in zip(
                        sums, local(groups[group], self._pieces[piece]), strict=True
                    ):
                        whole[group] += np.asarray(part)
            return sums

        with concurrent.futures.ThreadPoolExecutor(lanes) as pool:
            sums = [
                np.sum(parts, 0)
                for parts in zip(*pool.map(with_settings(total), range(lanes)), strict=True)
            ]
        return Local(*(np.concatenate(whole)[: len(points)] for whole in sums))


def _pieces(choices: Choices, classes: int) -> Iterator[_Piece]:
    (rows, options), edges = choices.prices.shape, np.append(choices.firsts(), len(choices.chosen))
    wanted = min(
        max(PIECE_CELLS // (options * classes * min(classes, TOGETHER)), LEAST_PIECE), rows
    )
    size, first = 1 << int(max(wanted // 2, np.diff(edges).max() - 1)).bit_length(), 0
    while first < rows:
        stop = edges[np.searchsorted(edges, first + size, side="right") - 1]
        kept, household = np.minimum(np.arange(first, first + size), stop - 1), None
        if choices.households is not None:
            household = np.cumsum(
                np.diff(choices.households[kept], prepend=choices.households[first]) != 0
            )
        counts = choices.counts[kept] * (np.arange(size) < stop - first)
        yield _Piece(choices.prices[kept].T.copy(), choices.chosen[kept], counts, household)  # type: ignore[arg-type]
        first = stop


@functools.cache
def _compiled(classes: int) -> Callable[..., Local]:
    return compiling.jit(jax.vmap(functools.partial(_local, classes), (0, None)), "cpu")


def _local(classes: int, point: Float[Array, " size"], piece: _Piece) -> Local:
    """Written out, since differentiating twice would cost a pass for every parameter.

    The information of a mixture is that of each class, less the variance between the classes'
    slopes (Louis, 1982).
    """
    appeal, sensitivity, log_weights = Parts.of(point, classes)
    log_weights, eye = jax.nn.log_softmax(log_weights), jnp.eye(classes)
    shown, prices = ~jnp.isnan(piece.prices), jnp.nan_to_num(piece.prices)[None]
    utility = jnp.where(shown[None], appeal[..., None] - sensitivity * prices, -jnp.inf)
    utility -= utility.max(1, keepdims=True)
    odds, took = jnp.exp(utility), (jnp.arange(len(shown))[:, None] == piece.chosen[None])[None]
    chance = odds / odds.sum(1, keepdims=True)
    logs = jnp.where(took, utility, 0).sum(1) - jnp.log(odds.sum(1))
    dearer = prices - (chance * prices).sum(1, keepdims=True)
    # By class: the slope in its appeals, and then in the sensitivity.
    slopes = jnp.concatenate([took - chance, -(took * dearer).sum(1, keepdims=True)], 1)

    logs, slopes = (_by_household(each, piece) for each in (logs, slopes))
    repeats = (
        piece.counts
        if piece.household is None
        else _by_household(jnp.ones_like(piece.counts), piece) > 0
    )
    joint = log_weights[:, None] + logs
    total = joint[0] if classes == 1 else jax.nn.logsumexp(joint, 0)
    belief = jnp.ones_like(joint) if classes == 1 else jnp.exp(joint - total[None])
    by_row = (belief if piece.household is None else belief[:, piece.household]) * piece.counts[
        None
    ]

    # Each class's numbers, with a 1 for its weight, are placed in the whole point.
    weighted, places = chance * by_row[:, None], _places(classes, len(shown))
    ones = jnp.ones_like(slopes[:, :1])
    slopes = jnp.concatenate([slopes, ones], 1)
    each = slopes * belief[:, None]
    prior = jnp.exp(log_weights)
    whole = jnp.vstack(
        [each[:, :-2].reshape(-1, each.shape[-1]), each[:, -2].sum(0), belief - prior[:, None]]
    )
    spread = (whole * repeats[None]) @ whole.T

    cross = -(weighted * dearer).sum(2)
    within = jax.vmap(jnp.diag)(weighted.sum(2)) - jnp.einsum("kin,kjn->kij", weighted, chance)
    corner = (weighted * dearer**2).sum((1, 2))[:, None, None]
    own = jnp.block([[within, cross[:, :, None]], [cross[:, None], corner]])
    own = jnp.pad(own, ((0, 0), (0, 1), (0, 1)))
    information = jnp.einsum("kip,kij,kjq->pq", places, own, places)
    if classes > 1:
        centred = places.at[:, -1, -classes:].set(eye - prior[None])
        squares = jnp.einsum("kin,kjn->kij", each * repeats[None, None], slopes)
        information += spread - jnp.einsum("kip,kij,kjq->pq", centred, squares, centred)
        weights = repeats.sum() * (jnp.diag(prior) - jnp.outer(prior, prior))
        information = information.at[-classes:, -classes:].add(weights)
    return Local((total * repeats).sum(), (whole * repeats[None]).sum(1), information, spread)


def _by_household(by_row: Float[Array, "*lead rows"], piece: _Piece) -> Float[Array, "*lead rows"]:
    if piece.household is None:
        return by_row
    counted = by_row * jnp.broadcast_to(piece.counts, by_row.shape)
    return jnp.zeros_like(by_row).at[..., piece.household].add(counted, indices_are_sorted=True)


def _places(classes: int, options: int) -> Float[Array, "classes options+2 size"]:
    """Where each class's appeals, and the sensitivity, lie in a point. The last row is empty."""
    places: Any = np.zeros((classes, options + 2, classes * options + 1 + classes))
    for k in range(classes):
        places[k, :options, k * options : (k + 1) * options] = np.eye(options)
    places[:, options, classes * options] = 1
    return jnp.asarray(places)
