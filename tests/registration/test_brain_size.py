from dataclasses import replace

import numpy as np
import pytest

from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.protocols import load_protocols
from tractlapse.core.geometry import inverse, transform, zoom
from tractlapse.core.masking import brain_scale, find_head
from tractlapse.differential.change import fibre_change
from tractlapse.differential.known import known_bundles
from tractlapse.differential.verdict import judge
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.quality.registration import registration_check
from tractlapse.registration.space import baseline_space
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE, scan_of, small_scan
from tractlapse.simulate.schemes import single_shell
from validation.common.simulated import align, real_scan

pytestmark = pytest.mark.slow


def test_a_slab_of_an_adult_is_an_adult_and_a_small_brain_gets_the_same_mask(data):
    scan = real_scan(data / "clinical/uih_PA.nii.gz")
    adult = find_head(scan)
    assert brain_scale(adult.mask, adult.grid) == brain_scale(adult.mask[..., 8:11], adult.grid) == 1
    for factor in (0.65, 0.08):
        small = find_head(scan.zoomed(factor))
        assert brain_scale(small.mask, small.grid) == pytest.approx(factor, rel=0.1)
        assert (small.mask ^ adult.mask).sum() < 0.02 * adult.mask.sum()


@pytest.mark.parametrize(("factor", "named"), [(0.65, True), (0.08, False)])
def test_an_injury_is_found_at_any_size_and_named_only_in_a_human(factor, named):
    space, *scans = align(small_scan(0).zoomed(factor), small_scan(1, injured=True).zoomed(factor))
    change = fibre_change(*scans, "default")
    assert space.scale == pytest.approx(factor, rel=0.1)
    assert judge(change, None, 30, 40 * space.scale).answer == "change"
    assert bool(list(known_bundles(change, space, {}))) == named == (not space.template_doubt)
    to_mni = lambda points: transform(space.space_to_mni, points)  # noqa: E731
    (gating,) = place_protocols(load_protocols()[:1], space.grid, to_mni, space.template_doubt)
    assert ("too small" in gating.obstacle(space.grid, np.ones(space.grid.shape, bool))) != named


def test_a_small_brains_motion_is_in_true_mm():
    scan = small_scan(0)
    data = scan.data.copy()
    data[7:] = np.roll(data[7:], 1, 1)
    small = replace(scan, data=data).zoomed(0.1)
    head = find_head(small)
    moves = estimate_correction(small, small.gradients, head.mask, ignore=("dropout", "weighting")).motion.head
    centre = head.grid.points(head.mask).mean(0)
    assert np.linalg.norm(transform(moves[10], centre) - transform(moves[3], centre)) == pytest.approx(0.4, rel=0.1)


@pytest.mark.parametrize("injured", [False, True])
def test_growth_of_a_tenth_is_followed_and_neither_makes_nor_hides_an_injury(injured):
    move = pose((4, -3, 6), (3, -2, 2))
    later = scan_of(
        Phantom(injuries=(ARCUATE,) * injured), single_shell(12, 1500), 4.0, snr=60, seed=1, head_to_scanner=move
    )
    scans = small_scan(0).zoomed(1 / 1.1), later
    space, *aligned = align(*scans)
    points = space.placements["0"].to_scan(space.grid.points(space.mask)[::50])
    for one in (space, baseline_space(space, {str(n): find_head(scan) for n, scan in enumerate(scans)}, "0")):
        found = transform(one.placements["1"].linear @ inverse(one.placements["0"].linear), points)
        assert np.linalg.norm(found - transform(move @ zoom(1.1), points), axis=1).max() < 1
    assert registration_check(*aligned).status == "pass"
    assert judge(fibre_change(*aligned, "default"), None, 30, 40).answer == ("change" if injured else "no-change")
