"""Speed of kernel matching, and of the permutation test beside scipy's, which does not correct for clusters."""

import numpy as np
from scipy import stats

from tractlapse.profiles.atlas import LogTensors
from tractlapse.profiles.matching import kernel_match
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate.neighbours import Neighbours
from tractlapse.simulate.tubes import IDENTITY, brain_of, smooth_noise, tube_atlas, two_groups
from tractlapse.stats.cohort import resolve_design
from tractlapse.stats.permutation import flip_nodes
from tractlapse.stats.questions import questions
from validation.common.measuring import seconds

PERMUTATIONS, SUBJECTS = 10_000, 40


def main():
    atlas, (tract, _) = tube_atlas()
    logs = LogTensors(atlas.field), LogTensors(brain_of(Neighbours(shifts_mm=(3, 3))).field)
    values, groups = smooth_noise(np.random.default_rng(0), SUBJECTS), two_groups(SUBJECTS // 2)
    curves = {who: {"ses-1": own} for who, own in zip(groups, values, strict=True)}
    attributes = {who: {"group": group} for who, group in groups.items()}
    design = resolve_design(attributes, {who: {"ses-1": 0.0} for who in groups}, Grouping())
    question = next(one for one in questions(curves, design) if one.term == "group")
    control = np.array([group == "control" for group in groups.values()])
    halves, peer = (values[control], values[~control]), stats.PermutationMethod(PERMUTATIONS, batch=500)
    times = {
        "Kernel matching, one bundle and subject": seconds(lambda: kernel_match(tract, IDENTITY, *logs)),
        f"{PERMUTATIONS:,} sign flips of {SUBJECTS} subjects and 50 nodes, with clusters": seconds(
            lambda: flip_nodes(question.answer()[0], PERMUTATIONS)
        ),
        "As many permutations by scipy, without clusters": seconds(lambda: stats.ttest_ind(*halves, method=peer)),
    }
    print(
        "| Profiles, one thread | Seconds |\n|---|---|",
        *(f"| {name} | {took:.2f} |" for name, took in times.items()),
        sep="\n",
    )


if __name__ == "__main__":
    main()
