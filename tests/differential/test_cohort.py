import numpy as np
import pytest

from tractlapse.change.cohort import Followup, frequency_map, group_rates, mark_outliers
from tractlapse.differential.outputs import MNI_GRID


def followup(subject, volume=0.0, verdict="change", voxel=(0, 0, 0)):
    steps = range(5, 55, 5)
    rows = [{"change_threshold": a, "length_threshold": b, "decrease_volume_mm3": volume} for a in steps for b in steps]
    mask = np.zeros(MNI_GRID.shape, bool)
    mask[voxel] = True
    return Followup(subject, "ses-2", [], {"verdict": verdict}, rows, np.packbits(mask))


def test_the_rate_is_the_ratio_of_mean_volumes_with_each_subject_counted_once():
    followups = [followup("a", 100), followup("a", 300), followup("b", 600), followup("c", 10), followup("d", 30)]
    rows = group_rates(followups, {"a": "ms", "b": "ms", "c": "hc", "d": "hc"}, "hc")
    assert len(rows) == 100
    assert rows[0]["fdr"] == pytest.approx(20 / 400)
    assert (rows[0]["group"], rows[0]["subjects"], rows[0]["controls"]) == ("ms", 2, 2)


def test_the_map_counts_subjects_that_changed():
    here = (40, 50, 41)
    followups = [followup(name, voxel=here) for name in "aab"] + [followup("c", verdict="inconclusive", voxel=here)]
    counts = frequency_map(followups).data
    assert counts[here] == counts.sum() == 2


def test_only_a_comparison_far_from_the_rest_is_an_outlier():
    rows = [{"registration": value, "median_change": 0.1} for value in (0.96, 0.97, 0.95, 0.96, 0.7, None)]
    mark_outliers(rows)
    assert [row["outlier"] for row in rows] == ["", "", "", "", "registration", ""]
