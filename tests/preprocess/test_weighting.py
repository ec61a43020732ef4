from dataclasses import replace

import numpy as np
import pytest

from tractlapse.core.geometry import Grid
from tractlapse.core.masking import find_head
from tractlapse.core.scan import Gradients, Scan
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.weighting import with_weighting
from validation.common.simulated import real_scan, rescan
from validation.common.weighting import injuries, kept_of_injury, tensor_maps, unevenly_weighted

GRID = Grid((30, 30, 24), np.diag([4.0, 4, 4, 1]))
PLACES = np.moveaxis(GRID.points().reshape(*GRID.shape, 3), -1, 0) - np.array([58, 58, 46])[:, None, None, None]
MASK, WHITE = np.ones(GRID.shape, bool), np.abs(PLACES[2]) < 16


def slab(bvals):
    """Grey matter around a sheet of fibres that all run one way, which must not be taken for the scanner's."""
    random = np.random.default_rng(0)
    directions = random.normal(size=(len(bvals), 3))
    directions *= (np.array(bvals) > 0)[:, None] / np.linalg.norm(directions, axis=1, keepdims=True)
    diffusivity = np.where(WHITE, 0.4 + 1.2 * directions[:, 1, None, None, None] ** 2, 0.8)
    data = 1000 * np.exp(-np.array(bvals)[:, None, None, None] / 1000 * diffusivity)
    data += random.normal(0, 4, data.shape)
    return Scan(data.astype(np.float32), GRID.affine, Gradients(np.array(bvals, float), directions))


def estimated(scan, mask=MASK):
    return with_weighting(scan, Correction.none(scan.gradients), mask)


@pytest.mark.parametrize("bvals", [[0] + [1000] * 16, [0, 0] + [700, 2000] * 12])
def test_a_planted_field_is_found_and_undone(bvals):
    scan, random = slab(bvals), np.random.default_rng(1)
    terms = np.zeros((len(bvals), 4))
    for shell in scan.gradients.shells():
        terms[shell] = random.normal(0, [0.04, 3e-4, 3e-4, 3e-4], (len(shell), 4))
        terms[shell] -= terms[shell].mean(0)
    uneven = unevenly_weighted(scan, 1 + np.tensordot(terms, np.r_[[MASK], PLACES], 1))
    found, none = estimated(uneven), Correction.none(scan.gradients)
    assert found.applied == ("weighting",) and found.weighting.terms[:, 0] == pytest.approx(terms[:, 0], abs=0.003)
    truth = tensor_maps(scan, none, MASK)[0]
    before, after = (np.abs(tensor_maps(uneven, one, MASK)[0] - truth)[WHITE].mean() for one in (none, found))
    assert after < 0.2 * before


def test_an_even_scanner_a_blurred_volume_and_a_scan_without_grey_matter_are_left_alone():
    scan = slab([0] + [1000] * 16)
    spoilt = scan.data.copy()
    spoilt[3] *= np.random.default_rng(0).uniform(0.7, 1.1, GRID.shape)
    assert estimated(scan).weighting is estimated(replace(scan, data=spoilt)).weighting is None
    assert estimated(scan, WHITE).weighting is estimated(slab([0] + [200] * 8)).weighting is None


@pytest.mark.slow
def test_no_injury_is_absorbed_or_mirrored(data):
    path = rescan(data, "canon", 3)
    scan = real_scan(path)
    mask = find_head(scan).mask
    assert estimated(scan, mask).weighting.unevenness > 0.02
    for name, (hurt, region) in injuries(path).items():
        fa, md = kept_of_injury(scan, Correction.none(scan.gradients), mask, hurt, region)
        true, found = (md if "whole hemisphere" in name else fa)[0]
        assert found == pytest.approx(true, rel=0.03), name
        assert "All" in name or abs(fa[1, 1] - fa[1, 0]) < 0.002, name
