"""Random numbers for kernels. They depend on an item's index alone, and so not on the threads."""

from typing import Any

import numpy as np

from tractlapse.core.arrays import Array
from tractlapse.core.compiled import inline_kernel


@inline_kernel
def reseed(dice: Array, random_seed: int, index: int) -> None:
    dice[0] = np.uint64(random_seed) * np.uint64(0xD1342543DE82EF95) + np.uint64(index) * np.uint64(0xDA942042E4DD58B5)


@inline_kernel
def uniform(dice: Array) -> Any:
    """The next number in [0, 1), by SplitMix64 (Steele et al. 2014)."""
    bits = dice[0] = dice[0] + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53
