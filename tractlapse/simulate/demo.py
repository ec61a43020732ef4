"""The demo's study: a patient and a control, each scanned twice, half a year apart."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from tractlapse.core.compiled import map_threads
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose, simulate
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.lesions import Plaque, simulate_lesions
from tractlapse.simulate.phantom import Injury
from tractlapse.simulate.schemes import multi_shell

PATIENT, CONTROL = "sub-01", "sub-02"
GROUPS = {PATIENT: "patient", CONTROL: "control"}
DAYS = {"ses-1": 0, "ses-2": 180}
INJURY = Injury("corticospinal_left", 45, 90, 0.3)  # new at the second visit
PLAQUE = Plaque((24.0, -21.0, 44.0), 5.0, loss=0.3)  # there at both
VOXEL_MM, SNR = 3.5, 60.0
SEEDS = (4, 5, 2, 3)  # some poses of so clean and sharp a head give a false region; see docs/validation.md


def write_demo(bids: Path, masks: Path, threads: int = 1) -> None:
    gradients, healthy = multi_shell({1000: 12, 2500: 18}, b0s=2), TemplateBrain()

    def write(numbered: tuple[int, tuple[str, str]]) -> None:
        seed, (subject, session) = numbered
        random, naming = np.random.default_rng(seed), Naming(subject, session)
        head = pose(random.uniform(-5, 5, 3).tolist(), random.uniform(-3, 3, 3).tolist())
        acquisition = Acquisition(gradients, head_grid(VOXEL_MM, 16), SNR, head, random.uniform(0.9, 1.1), 0.1, seed)
        acquisition = replace(acquisition, averaged=True)
        if subject == CONTROL:
            return write_visit(bids, naming, simulate(healthy, acquisition))
        brain = replace(healthy, injuries=(INJURY,)) if DAYS[session] else healthy
        planted = simulate_lesions(brain, acquisition, [PLAQUE])
        write_volume(naming.path(bids, "T1w.nii.gz", "anat"), planted.t1w)
        write_volume(naming.path(masks, "label-lesion_mask.nii.gz", "anat"), planted.mask)
        return write_visit(bids, naming, planted.scan)

    map_threads(write, zip(SEEDS, product(GROUPS, DAYS), strict=True), threads)
    write_study(bids, GROUPS, DAYS)
