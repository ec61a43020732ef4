"""Simulated heads that are scanned several times, with all that differs between real visits and no injury."""

import numpy as np

from tractlapse.core.scan import Scan
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose
from tractlapse.simulate.artefacts import Artefacts, eddy_currents, head_motion, simulate_artefacts
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import multi_shell, single_shell

SCHEMES = (single_shell(12, 1500), single_shell(20, 2000), multi_shell({1000: 12, 2500: 18}), single_shell(30, 1000))


def rescans_of(head: int, count: int, kind: type[Phantom] = Phantom) -> dict[str, Scan]:
    """Each scan has its own pose, coil, noise, motion, eddy currents and distortion, which no field map corrects."""
    random, gradients, grid, scans = np.random.default_rng(head), SCHEMES[head % len(SCHEMES)], head_grid(3.0), {}
    snr, distortion = random.uniform(20, 40), random.uniform(3, 8)
    for seed in range(100 * head, 100 * head + count):
        lying = pose(random.uniform(-10, 10, 3), random.uniform(-4, 4, 3))
        own_snr, gain = snr * random.uniform(0.9, 1.1), random.uniform(0.7, 1.4)
        artefacts = Artefacts(
            head_motion(len(gradients), *random.uniform(0.3, 2, 2), seed),
            eddy_currents(gradients, grid, 1.0, seed),
            distortion_mm=distortion * random.uniform(0.75, 1.25),
        )
        acquisition = Acquisition(gradients, grid, own_snr, lying, gain, 0.2, seed)
        scans[str(seed)] = simulate_artefacts(kind(anatomy=head), acquisition, artefacts)
    return scans
