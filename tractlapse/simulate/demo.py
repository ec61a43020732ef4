"""The demo's study: two patients with a pathway injury and a lesion, and two controls, each scanned twice."""

from itertools import product
from pathlib import Path

import numpy as np

from tractlapse.compiled import map_threads
from tractlapse.io.derivatives import write_volume
from tractlapse.io.names import Naming
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose, simulate
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.lesions import PLAQUE_SITES, Plaque, simulate_lesions
from tractlapse.simulate.phantom import Injury, Phantom
from tractlapse.simulate.schemes import multi_shell

GROUPS = {"sub-01": "patient", "sub-02": "patient", "sub-03": "control", "sub-04": "control"}
DAYS = {"ses-1": 0, "ses-2": 180}
INJURIES = {"sub-01": Injury("corticospinal_left", 20, 95, 0.55), "sub-02": Injury("forceps_major", 25, 110, 0.55)}
VOXEL_MM, SNR = 4.0, 50.0


def write_demo(bids: Path, masks: Path, threads: int = 1) -> None:
    gradients = multi_shell({1000: 12, 2500: 18}, baselines=2)

    def write(numbered: tuple[int, tuple[str, str]]) -> None:
        seed, (subject, session) = numbered
        random, later, naming = np.random.default_rng(seed), DAYS[session] > 0, Naming(subject, session)
        head = pose(random.uniform(-5, 5, 3).tolist(), random.uniform(-3, 3, 3).tolist())
        acquisition = Acquisition(gradients, head_grid(VOXEL_MM), SNR, head, random.uniform(0.8, 1.2), 0.1, seed)
        injuries = (INJURIES[subject],) if later and subject in INJURIES else ()
        phantom = Phantom(injuries=injuries, anatomy=list(GROUPS).index(subject))
        if subject not in INJURIES:
            return write_visit(bids, naming, simulate(phantom, acquisition))
        plaque = Plaque(PLAQUE_SITES[1], loss=0.2 + 0.15 * phantom.anatomy, demyelination=0.4 if later else 1.0)
        planted = simulate_lesions(phantom, acquisition, [plaque])
        write_volume(naming.path(bids, "T1w.nii.gz", "anat"), planted.t1w)
        write_volume(naming.path(masks, "label-lesion_mask.nii.gz", "anat"), planted.mask)
        return write_visit(bids, naming, planted.scan)

    map_threads(write, enumerate(product(GROUPS, DAYS)), threads)
    write_study(bids, GROUPS, DAYS)
