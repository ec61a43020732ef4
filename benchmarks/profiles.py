"""Speed of kernel matching, and of the permutation test beside scipy's, which does not correct for clusters."""

import numpy as np
from scipy import stats

from tractlapse.profiles.atlas import LogTensors
from tractlapse.profiles.matching import kernel_match
from tractlapse.simulate.neighbours import Neighbours
from tractlapse.simulate.tubes import IDENTITY, brain_of, smooth_noise, tube_atlas
from tractlapse.stats.permutation import compare_nodes
from validation.common.measuring import seconds

PERMUTATIONS, SUBJECTS = 10_000, 40


def main():
    atlas, (tract, _) = tube_atlas()
    logs = LogTensors(atlas.field), LogTensors(brain_of(Neighbours(shifts_mm=(3, 3))).field)
    values, group = smooth_noise(np.random.default_rng(0), SUBJECTS), np.arange(SUBJECTS) % 2
    halves, peer = (values[group == 0], values[group == 1]), stats.PermutationMethod(PERMUTATIONS, batch=500)
    times = {
        "Kernel matching, one bundle and subject": seconds(lambda: kernel_match(tract, IDENTITY, *logs)),
        f"{PERMUTATIONS:,} permutations of {SUBJECTS} subjects and 50 nodes, with clusters": seconds(
            lambda: compare_nodes(values, group, np.empty((SUBJECTS, 0)), PERMUTATIONS)
        ),
        "The same by scipy, without clusters": seconds(lambda: stats.ttest_ind(*halves, method=peer)),
    }
    print(
        "| Profiles, one thread | Seconds |\n|---|---|",
        *(f"| {name} | {took:.2f} |" for name, took in times.items()),
        sep="\n",
    )


if __name__ == "__main__":
    main()
