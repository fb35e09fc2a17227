"""Random numbers, logarithms and exponentials that LLVM can vectorize. Numba's own are calls."""

import functools
import math

import numba
import numpy as np
from numpy import float32, int32, uint32

LANES = 64
"""The runs that advance together, along the last axis. Their arrays stay in the nearest cache."""
kernel = functools.partial(numba.njit, fastmath=True, error_model="numpy")

# Least-squares fits, highest power first: log(1 + f) / f within 1e-6, and 2**f within 3e-7.
_F = np.cos(np.linspace(0, np.pi, 64)) * 0.354 + 0.061
_LOG = tuple(np.polyfit(_F, np.log1p(_F) / _F, 6).astype(float32))
_G = np.cos(np.linspace(0, np.pi, 64)) / 2
_EXP = tuple(np.polyfit(_G, 2**_G, 5).astype(float32))
_LOG_TWO, _ROOT_HALF = float32(math.log(2)), 0x3F3504F3


def states(*shape: int) -> np.ndarray:
    """A state for each of many xorshift generators."""
    return np.random.default_rng(0).integers(1, 2**32, shape, uint32)


@kernel
def xorshift(state: uint32) -> uint32:
    state = uint32(state ^ uint32(state << uint32(13)))
    state = uint32(state ^ uint32(state >> uint32(17)))
    return uint32(state ^ uint32(state << uint32(5)))


@kernel
def uniform(bits: uint32) -> float32:
    return float32(int32(bits >> uint32(9) | uint32(1))) * float32(2**-23)


@kernel
def log(x: float32) -> float32:
    shifted = int32(float32(x).view(int32) - _ROOT_HALF)
    f = int32((shifted & 0x7FFFFF) + _ROOT_HALF).view(float32) - float32(1)
    a, b, c, d, e, g, h = _LOG
    series = (((((a * f + b) * f + c) * f + d) * f + e) * f + g) * f + h
    return series * f + float32(int32(shifted >> 23)) * _LOG_TWO


@kernel
def exp(x: float32) -> float32:
    """For x between -87 and 87."""
    twos = x * (float32(1) / _LOG_TWO)
    whole = np.floor(twos + float32(0.5))
    f = twos - whole
    a, b, c, d, e, g = _EXP
    series = ((((a * f + b) * f + c) * f + d) * f + e) * f + g
    return series * int32(int32(whole) + 127 << 23).view(float32)


@kernel
def draw_buyers(table: np.ndarray, state: np.ndarray, buyers: np.ndarray) -> None:
    """Fill each column of `buyers` with a random row of the table."""
    for lane in range(0, LANES, 2):
        state[lane], state[lane + 1] = xorshift(state[lane]), xorshift(state[lane + 1])
        one = np.uint64(state[lane]) * np.uint64(len(table)) >> np.uint64(32)
        other = np.uint64(state[lane + 1]) * np.uint64(len(table)) >> np.uint64(32)
        for good in range(table.shape[1]):
            buyers[good, lane], buyers[good, lane + 1] = table[one, good], table[other, good]
