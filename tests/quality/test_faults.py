"""Faults of a scan's file are named, and neither real scans nor disease are taken for one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from tractlapse.core.geometry import transform
from tractlapse.core.masking import find_head
from tractlapse.quality._overlays import fat_between, fat_check, ghost_between, ghost_check
from tractlapse.quality._stored_values import fingerprint, overflow_check, scale_check
from tractlapse.quality.check import failures
from tractlapse.quality.matching import _match_scans, _matched
from tractlapse.quality.scan import assess_scan
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.samples import scan_of, small_scan
from tractlapse.simulate.schemes import single_shell
from validation.common.simulated import align, real_scan, rescan

CHECKS = (overflow_check, scale_check, fat_check, ghost_check)


@pytest.fixture(scope="module")
def pair(data):
    return [with_data(scan, scan.data) for scan in (real_scan(rescan(data, "prisma", n)) for n in (1, 2))]


@pytest.fixture(scope="module")
def brain(pair):
    return find_head(pair[1]).mask


def with_data(scan, values):
    return replace(scan, data=np.ascontiguousarray(values, np.float32))


def troubles(scan, mask):
    return {check.name: check.status for check in (one(scan, mask) for one in CHECKS) if check.status != "pass"}


def with_fat(scan, brain, share, shift=(0, -16, 0)):
    scalp = np.exp(-(((ndimage.distance_transform_edt(~brain, scan.grid.voxel_mm) - 10) / 3) ** 2))
    level = np.median(scan.mean(scan.gradients.weighted)[brain])
    return with_data(scan, scan.data + share * level * ndimage.shift(scalp, shift, order=1))


def with_ghost(scan, share, parts=2):
    return with_data(scan, scan.data + share * np.roll(scan.data, scan.data.shape[2] // parts, 2))


@pytest.mark.parametrize("name", ["awkward/sagittal", "clinical/uih_PA"])
def test_awkward_real_scans_have_no_fault(data, name):
    scan = real_scan(data / f"{name}.nii.gz")
    assert not troubles(scan, find_head(scan).mask)


def test_a_cavity_with_a_bright_rim_is_no_fault(pair, brain):
    points = pair[1].grid.points(brain)
    distance = np.full(brain.shape, np.inf)
    distance[brain] = np.linalg.norm(points - points.mean(0) - (25, 10, 10), axis=1)
    values = pair[1].data.copy()
    values[:, distance < 30] *= 1.8
    values[np.ix_(pair[1].gradients.weighted)[0][:, None], *np.nonzero(distance < 24)] *= 0.05
    hurt = with_data(pair[1], values)
    assert not troubles(hurt, brain)
    assert fat_between(*align(pair[0], hurt)[1:]).status == "pass"


def test_a_ring_of_fat_shows_in_one_scan_and_a_faint_one_between_two(pair, brain):
    assert troubles(with_fat(pair[1], brain, 0.5), brain) == {"fat_ring": "fail"}
    assert fat_between(*align(pair[0], with_fat(pair[1], brain, 0.1))[1:]).status == "fail"


def test_the_hemispheres_white_matter_is_no_ring_but_fat_that_lies_along_it_is():
    scan = scan_of(TemplateBrain(), single_shell(12, 2500), 3.5, snr=60)
    brain = find_head(scan).mask
    assert fat_check(scan, brain).status == "pass"
    for voxels in (-10, 10):
        assert fat_check(with_fat(scan, brain, 0.3, (voxels, 0, 0)), brain).status == "fail"


@pytest.mark.parametrize("parts", [2, 3, 4])
def test_a_ghost_is_measured_and_a_faint_one_stops_only_if_one_visit_has_it(pair, brain, parts):
    clean, faint, strong = (ghost_check(with_ghost(pair[1], share, parts), brain) for share in (0, 0.06, 0.2))
    assert [check.status for check in (clean, faint, strong)] == ["pass", "warn", "fail"]
    assert faint.value == pytest.approx(0.06, abs=0.015)
    assert failures(ghost_between([clean], [faint])) and not ghost_between([faint], [faint])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda values: 4095 * values / np.maximum(values.max((1, 2), keepdims=True), 1),
        lambda values: 4095 * values / values.max((1, 2, 3), keepdims=True),
        lambda values: values * np.where(np.arange(len(values)) == 5, 3, 1)[:, None, None, None],
        lambda values: values * np.where(np.arange(values.shape[3]) > 17, 2.5, 1),
    ],
    ids=["every slice", "every volume", "one volume", "upper slices"],
)
def test_lost_scale_factors_are_named(pair, brain, spoil):
    assert troubles(with_data(pair[1], spoil(pair[1].data)), brain)["intensity_scale"] == "fail"


@pytest.mark.parametrize("kind", [np.int16, np.uint16])
def test_an_overflow_is_the_only_cause_given(pair, brain, kind):
    gain = np.iinfo(kind).max / np.quantile(pair[1].data[0][brain], 0.95)
    scan = with_data(pair[1], (pair[1].data * gain).astype(np.int64).astype(kind))
    said = failures(assess_scan(scan, find_head(scan).mask).checks)
    assert "overflowed" in said and "radient" not in said and "scale factors" not in said


@pytest.mark.parametrize("stripped", [False, True])
def test_tissue_that_one_visit_lost_to_zeros_is_not_compared(pair, brain, stripped):
    first = np.flatnonzero(brain.any((0, 1)))[-1] - 6
    values = pair[1].data * (brain if stripped else 1)
    values[..., first:] = 0
    cut = with_data(pair[1], values)
    space, whole, aligned = align(pair[0], cut)
    points = space.placements["1"].to_scan(aligned.grid.points(aligned.mask))
    assert transform(np.linalg.inv(cut.affine), points)[:, 2].max() < first - 0.5
    assert 0.7 < aligned.mask.sum() / whole.mask.sum() < 0.97
    if not stripped:
        assert "coverage" in [check.name for check in assess_scan(cut, find_head(cut).mask).checks]


def test_a_copy_is_known_however_it_is_stored_and_a_slightly_injured_one_is_no_copy():
    volumes = small_scan().data[1:5].astype(np.float32)
    stored = np.pad(volumes.transpose(0, 3, 1, 2)[:, ::-1], ((0, 0), (2, 2), (0, 0), (0, 0))) * 4
    injured = volumes.copy()
    injured[:, 20:23, 20:23, 20:23] *= 0.95
    assert fingerprint(volumes) == fingerprint(stored) != fingerprint(injured)


def test_only_the_copy_among_a_subjects_visits_stops():
    scans = {"a": small_scan(0), "b": small_scan(1), "c": small_scan(1)}
    visits = _match_scans(scans, None, adjust=True).visits
    assert [visit.matching.copy_of for visit in visits] == ["", "", "b"]
    copy = _matched(scans["c"], visits[2].matching)
    assert "same scan as b" in failures(assess_scan(copy, find_head(copy).mask).checks)
