from dataclasses import replace

import numpy as np
import pytest

from tractlapse.core.geometry import Grid
from tractlapse.core.masking import find_head
from tractlapse.core.scan import Gradients, Run
from tractlapse.quality.coherence import orientation_check
from tractlapse.quality.dropout import dropout_check, dropout_slices
from tractlapse.quality.neighbours import (
    compare_correlations,
    corrected_correlation,
    neighbour_correlation,
    q_space_neighbours,
)
from tractlapse.quality.protocol import Protocol, compare_phase_encoding, compare_protocols
from tractlapse.quality.registration import registration_check
from tractlapse.simulate.acquisition import head_grid, pose
from tractlapse.simulate.samples import scan_of
from tractlapse.simulate.schemes import q_space_grid, single_shell
from validation.common.simulated import align, real_scan, rescan


@pytest.fixture(scope="module")
def scan():
    return scan_of(gradients=single_shell(30, 1500))


@pytest.fixture(scope="module")
def mask(scan):
    return find_head(scan).mask


def test_neighbours_in_q_space_ignore_the_sign_and_respect_the_b_value():
    directions = np.array([[0, 0, 0], [1, 0, 0], [-0.99, 0.14, 0], [1, 0, 0], [0, 1, 0]])
    assert q_space_neighbours(Gradients(np.array([0, 1000, 1000, 4000, 1000.0]), directions))[:, 0].tolist() == [
        1,
        0,
        0,
        1,
    ]


def test_a_scan_whose_volumes_jump_about_fails_against_a_still_one(scan, mask):
    shaken = replace(scan, data=np.array([np.roll(volume, n % 5 - 2, 1) for n, volume in enumerate(scan.data)]))
    still, moving = (neighbour_correlation(one, mask).value for one in (scan, shaken))
    assert compare_correlations(still, moving).status == "fail"
    assert compare_correlations(still, still - 0.05).status == "pass"


def test_an_uneven_gain_does_not_pass_for_a_better_scan():
    _, *pair = align(*(scan_of(gradients=single_shell(12, 1500), voxel_mm=4.0, gain_ripple=size) for size in (0, 0.3)))
    even, uneven = (corrected_correlation(one, pair[0].mask & pair[1].mask) for one in pair)
    assert compare_correlations(even, uneven).value < 0.04


def test_one_lost_slice_fails_the_papers_limit_but_only_warns_by_default(scan, mask):
    data = scan.data.copy()
    data[7, :, :, 25] = np.random.default_rng(0).rayleigh(33, data.shape[1:3])
    data[11, :, :, 30] = data[7, :, :, 25]
    assert dropout_slices(scan, mask).sum() == 0
    assert np.flatnonzero(dropout_slices(replace(scan, data=data), mask, dimmed=False).any(1)).tolist() == [6, 10]
    assert [dropout_check(replace(scan, data=data), mask, recipe).status for recipe in ("default", "paper")] == [
        "warn",
        "fail",
    ]


def test_many_dimmed_slices_fail(scan, mask):
    data = scan.data.copy()
    data[1::4, :, :, ::2] //= 2
    assert dropout_check(replace(scan, data=data), mask, "default").status == "fail"


@pytest.mark.slow
@pytest.mark.parametrize("snr", [15, 40])
def test_low_signal_at_high_b_is_not_dropout(snr):
    grid = scan_of(gradients=q_space_grid(), voxel_mm=4.5, snr=snr)
    assert dropout_check(grid, find_head(grid).mask, "default").value < 0.003


@pytest.mark.parametrize(
    ("mistake", "named"),
    [(np.diag([-1, 1, 1]), "-x, y, z"), (np.diag([1, -1, 1]), "x, -y, z"), (np.eye(3)[[0, 2, 1]], "x, z, y")],
)
def test_a_wrong_table_is_named_and_repaired(scan, mask, mistake, named):
    wrong = replace(scan, gradients=scan.gradients.rotated(mistake))
    check, kept = orientation_check(wrong, mask, fix=False)
    assert (check.status, kept) == ("fail", wrong.gradients)
    assert named in check.message
    check, fixed = orientation_check(wrong, mask, fix=True)
    assert check.status == "warn"
    np.testing.assert_allclose(np.abs((fixed.directions * scan.gradients.directions).sum(1))[1:], 1)


def test_of_the_real_scans_only_the_one_with_a_flipped_axis_fails(data):
    failed = []
    for image in [*data.glob("awkward/*.nii.gz"), rescan(data, "prisma", 4), rescan(data, "canon", 2)]:
        scan = real_scan(image)
        failed += [image.name] * (orientation_check(scan, find_head(scan).mask, fix=False)[0].status != "pass")
    assert failed == ["wrong_bvec.nii.gz"]


@pytest.mark.slow
def test_registration_passes_a_turned_head_and_fails_another_person(data):
    images = [rescan(data, "canon", 3), data / "awkward/head_turned.nii.gz", rescan(data, "prisma", 1)]
    _, own, turned, stranger = align(*map(real_scan, images))
    assert [registration_check(own, other).status for other in (turned, stranger)] == ["pass", "fail"]


def protocol(voxel_mm=3.0, gradients=None, **run):
    return Protocol(head_grid(voxel_mm), gradients or single_shell(20), (Run(21, **run),))


def test_a_changed_protocol_is_named_but_a_turned_table_is_no_change():
    def failed(other):
        return [check.message for check in compare_protocols(protocol(), other, "default") if check.status == "fail"]

    assert not failed(protocol(gradients=single_shell(20).rotated(pose((20, 0, 0))[:3, :3])))
    assert (
        "20 directions at b = 1000 to 20 directions at b = 2000"
        in failed(protocol(gradients=single_shell(20, 2000)))[0]
    )
    assert "30 directions" in failed(protocol(gradients=single_shell(30)))[0]
    assert "2.5 × 2.5 × 2.5" in failed(protocol(2.5))[0]


def test_phase_encoding_is_compared_in_the_world():
    forward, backward = protocol(phase_axis=1, phase_sign=1), protocol(phase_axis=1, phase_sign=-1)
    mirrored = replace(backward, grid=Grid(backward.grid.shape, backward.grid.affine @ np.diag([1, -1, 1, 1])))
    assert compare_phase_encoding(forward, backward, (False, False)).status == "fail"
    assert compare_phase_encoding(forward, mirrored, (False, False)).status == "pass"
    assert compare_phase_encoding(forward, backward, (True, True)).status == "pass"
    assert compare_phase_encoding(forward, forward, (True, False)).status == "fail"
