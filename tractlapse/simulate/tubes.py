"""Gates, an atlas and cohorts for the phantom of neighbouring tubes."""

import numpy as np

from tractlapse.bundles.protocols import Gate, Protocol, Shape
from tractlapse.core.arrays import FloatArray
from tractlapse.models.restore import fit_restore
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.centreline import Tract, find_tracts
from tractlapse.registration.standard import MniMap
from tractlapse.registration.warp import Warp
from tractlapse.simulate.neighbours import Neighbours

IDENTITY = Warp.linear(np.eye(4))
TUBES = tuple(
    Protocol(
        name,
        name,
        tuple(
            Gate(gate, True, (Shape((x, y - 2, -30), (x + 14, y + 2, 14)),))
            for gate, y in (("back", -30), ("front", 30))
        ),
        clip=True,
    )
    for name, x in (("Left", -15), ("Right", 1))
)


def brain_of(phantom: Neighbours, snr: float = 30.0, seed: int = 0) -> Brain:
    field = fit_restore(phantom.scan(snr, seed))
    return Brain(field, field.mask, MniMap(IDENTITY, 1.0))


def tube_atlas() -> tuple[Brain, list[Tract]]:
    atlas = brain_of(Neighbours(), 100)
    return atlas, find_tracts(atlas, TUBES)


def two_groups(size: int) -> dict[str, str]:
    return {f"sub-{index:02}": "control" if index < size else "patient" for index in range(2 * size)}


def smooth_noise(random: np.random.Generator, *shape: int) -> FloatArray:
    """Profiles of 50 nodes that are correlated along the tract, as real ones are."""
    kernel = np.exp(-0.5 * ((np.arange(50)[:, None] - np.arange(-10, 60)) / 3) ** 2)
    return np.asarray(random.normal(size=(*shape, 70)) @ kernel.T / np.sqrt((kernel[0] ** 2).sum()))
