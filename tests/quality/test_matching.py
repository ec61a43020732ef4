from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tractlapse.core.geometry import Volume
from tractlapse.core.masking import find_head
from tractlapse.core.scan import Gradients, Run
from tractlapse.io.imaging.scans import count_directions, write_scan
from tractlapse.io.studies.discovery import find_study
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.opposition import opposed, with_signs
from tractlapse.preprocess.reversal import with_distortion
from tractlapse.quality.coherence import orientation_check
from tractlapse.quality.common import common_volumes
from tractlapse.quality.directions import direction_check
from tractlapse.quality.matching import read_matched
from tractlapse.quality.neighbours import compare_correlations
from tractlapse.settings import Settings
from tractlapse.settings.differential import Differential
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.samples import small_scan
from tractlapse.simulate.schemes import multi_shell, single_shell
from tractlapse.simulate.tiny import add_scan
from tractlapse.workflows.engine.preflight import plan_subject
from validation.common.simulated import align, real_scan, rescan

PAPER = Settings(differential=Differential(recipe="paper"))


def plan(root, settings=None):
    return plan_subject(find_study(root, Settings()).subjects[0], settings or Settings())


def with_tables(root, *tables):
    for number, table in enumerate(tables):
        add_scan(root, "sub-1", f"ses-{number}", bvals=table.bvals, bvecs=table.directions)
    return root


def test_a_noisier_visit_stops_only_the_papers_recipe():
    assert [compare_correlations(0.8, 0.6, recipe).status for recipe in ("default", "paper")] == ["warn", "fail"]


@pytest.mark.parametrize("kept", [np.delete(np.arange(21), 7), np.arange(16)])
def test_what_one_scan_lost_the_other_leaves_out(kept):
    whole = single_shell(20)
    turned = whole.select(kept).rotated(pose((3, -2, 4))[:3, :3])
    first, second = common_volumes([whole, turned])
    assert np.flatnonzero(first).tolist() == kept.tolist() and second.all()


def test_of_two_averages_each_direction_is_taken_once():
    once = single_shell(12)
    twice = once.select(np.tile(np.arange(13), 2))
    chosen = twice.select(common_volumes([twice, once.rotated(pose((25, 10, 0))[:3, :3])])[0])
    assert chosen.weighted.sum() == count_directions(chosen) == 12


def test_every_visit_is_read_with_the_shells_that_all_have(tmp_path):
    both = multi_shell({1000: 12, 2500: 20})
    found = plan(with_tables(tmp_path, both, single_shell(12, 1005), both))
    for visit in found.subject.visits:
        scan = read_matched(visit.runs, Reading(), visit.matching)
        assert scan.gradients.bvals.max() < 1100 and bool(scan.matched) == (visit.label != "ses-1")
    assert not found.refusal("ses-1", Settings())
    assert "protocol changed" in plan(tmp_path, PAPER).refusal("ses-1", PAPER)


@pytest.mark.parametrize("tables", [({1000: 12}, {2000: 12}), ({300: 8, 1000: 12}, {300: 8, 2000: 12})])
def test_other_b_values_are_refused_and_cost_the_other_visits_nothing(tmp_path, tables):
    found = plan(with_tables(tmp_path, *map(multi_shell, (tables[0], tables[1], tables[0]))))
    assert "no usable shell in common" in found.refusal("ses-1", Settings()) and not found.refusal("ses-2", Settings())
    assert [bool(visit.objection) for visit in found.subject.visits] == [False, True, False]
    assert not any(visit.matching.bvals for visit in found.subject.visits)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [2, 1.5, 0.5])
def test_zero_filling_is_undone_but_a_finer_acquisition_is_refused(data, tmp_path, factor):
    scan = real_scan(rescan(data, "prisma", 1))
    other = scan.data
    for axis in (1, 2):
        other = signal.resample(other, round(factor * other.shape[axis]), axis=axis)
    other = replace(
        scan, data=np.abs(other).astype(np.float32), affine=scan.affine @ np.diag([1 / factor] * 2 + [1, 1])
    )
    for label, one in (("ses-1", scan), ("ses-2", other)):
        write_scan(tmp_path / f"sub-1/{label}/dwi/sub-1_{label}_dwi.nii", one)
    found = plan(tmp_path)
    assert ("voxel sizes differ" in found.refusal("ses-2", Settings())) == (factor < 1)
    if factor > 1:
        visit = found.subject.visits[1]
        back = read_matched(visit.runs, Reading(), visit.matching)
        np.testing.assert_allclose(back.affine, scan.affine, atol=1e-4)
        assert np.median(np.abs(back.data / np.maximum(scan.data, 1) - 1)[:, find_head(scan).mask]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("mistake", ["mirrored", "unrotated"])
def test_a_table_in_the_wrong_frame_is_stopped_and_repaired(data, mistake):
    scan = real_scan(rescan(data, "prisma", 5))
    axes = scan.affine[:3, :3] / scan.grid.voxel_mm
    turn = np.diag([1.0, -1, 1]) if mistake == "mirrored" else axes @ np.diag(np.sign(np.diag(axes)))
    wrong, mask = replace(scan, gradients=scan.gradients.rotated(turn)), find_head(scan).mask
    assert orientation_check(wrong, mask, fix=False)[0].status == "fail"
    fixed = orientation_check(wrong, mask, fix=True)[1]
    assert np.abs((fixed.directions * scan.gradients.directions).sum(1))[scan.gradients.weighted].min() > 0.99


@pytest.mark.slow
def test_the_visits_fibres_must_agree():
    _, one, other = align(small_scan(0), small_scan(1, injured=True))
    turns = [np.eye(3), pose((9, 0, 0))[:3, :3], pose((0, 0, 20))[:3, :3], np.diag([1, -1, 1])]
    found = [direction_check(one, replace(other, gradients=other.gradients.rotated(turn))).status for turn in turns]
    assert found == ["pass", "warn", "fail", "fail"]


@pytest.mark.slow
def test_opposite_distortion_shows_in_the_images(data):
    first, reverse, again = (real_scan(data / f"clinical/uih_{name}.nii.gz") for name in ("PA", "AP", "PA_again"))
    head, count = find_head(first), len(first.data)
    table = Gradients(*(np.concatenate([part] * 2) for part in (first.gradients.bvals, first.gradients.directions)))
    both = replace(first, data=np.r_[first.data, reverse.data], gradients=table, runs=(Run(count, 1),) * 2)
    assert [run.phase_sign for run in with_signs(both, head.mask, 1)[0].runs] == [1, -1]
    assert not opposed(Volume(head.b0, head.affine), Volume(find_head(again).b0, again.affine), head.mask, 1, 0)


@pytest.mark.slow
def test_a_reversed_image_in_another_order_of_axes_gives_the_same_field(data):
    scan, reverse = (real_scan(data / f"clinical/uih_{name}.nii.gz") for name in ("PA", "AP"))
    reverse, mask = replace(reverse, data=reverse.data[:1]), find_head(scan).mask
    swapped = replace(reverse, data=reverse.data.transpose(0, 3, 1, 2).copy(), affine=reverse.affine[:, [2, 0, 1, 3]])
    start, groups = Correction.none(scan.gradients), [np.arange(len(scan.data))]
    one, other = (with_distortion(scan, start, mask, groups, [own], 1).distortion for own in (reverse, swapped))
    assert one.agreement[1] > 0.98 and np.abs(one.field.data - other.field.data).max() < 0.1
