"""Maps from other sequences, and those fitted to several shells."""

import nibabel as nib
import numpy as np
import pytest

from tractlapse.bundles._maps import fitted_maps, means_by_label
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid, Volume, grid_around
from tractlapse.core.masking import find_head
from tractlapse.core.scan import AlignedScan
from tractlapse.io.results.naming import Naming
from tractlapse.io.studies.discovery import find_study
from tractlapse.io.studies.pairs import find_pair
from tractlapse.registration._maps import PlacedMap, place_map
from tractlapse.registration.space import subject_space
from tractlapse.settings import Settings
from tractlapse.settings.analysis import General
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.samples import small_scan
from tractlapse.simulate.schemes import multi_shell, single_shell
from tractlapse.simulate.tiny import add_scan, voxels, write_run
from validation.common.running import table, tractlapse

MT = Settings(general=General(maps=("MTRmap",)))


def add_map(root, session, entities="", suffix="MTRmap"):
    return add_scan(root, "sub-1", session, entities, "anat", suffix, bvals=None, data=voxels(1))


def contrast(scan):
    """Another contrast of the same head, on finer voxels."""
    head = find_head(scan)
    values = np.where(head.mask, 20 + 30 * head.dwi / np.maximum(head.b0, 1), 0).astype(np.float32)
    return head, Volume(values, head.affine).resampled(grid_around(head.grid.points(head.mask), 2.0, 12))


def test_maps_are_found_in_the_dataset_then_in_derivatives_and_a_missing_one_is_said(tmp_path):
    for number in (1, 2, 3, 4):
        add_scan(tmp_path, "sub-1", f"ses-{number}")
    derived = tmp_path / "derivatives/qmri"
    own = [add_map(tmp_path, "ses-1"), add_map(derived, "ses-2")]
    for session, entities in (("1", ""), ("3", "space-MNI152NLin6Asym"), ("4", "run-1"), ("4", "run-2")):
        add_map(derived, f"ses-{session}", entities)
    (subject,) = find_study(tmp_path, MT).subjects
    assert [[one.path for one in visit.maps.values()] for visit in subject.visits] == [own[:1], own[1:], [], []]
    assert [(note.what, note.exit_status) for note in subject.skipped] == [("sub-1/ses-3", 0), ("sub-1/ses-4", 2)]
    with pytest.raises(InputError, match="T1map"):
        find_study(tmp_path, Settings(general=General(maps=("T1map",))))


def test_a_pair_takes_the_map_beside_each_scan(tmp_path):
    scans = [write_run(tmp_path / f"{name}.nii") for name in "ab"]
    maps = [write_run(tmp_path / f"{name}_MTRmap.nii", bvals=None, data=voxels(1)) for name in "ab"]
    assert [visit.maps["MTRmap"].path for visit in find_pair(*scans, None, MT).visits] == maps


@pytest.mark.parametrize("names", [("FA",), ("a_b",), ("../x",), ("mtr", "MTR")])
def test_a_name_that_cannot_be_a_column_is_refused(names):
    with pytest.raises(InputError, match="--maps"):
        General(maps=names)


def test_a_moved_map_returns_to_its_place_and_noise_is_not_used():
    head, image = contrast(small_scan(0))
    space = subject_space({"a": head})
    fa = Volume(np.zeros(space.grid.shape, np.float32), space.grid.affine)
    placed = place_map(Volume(image.data, pose((5, -4, 7), (4, 9, -6)) @ image.affine), head, fa, space, "a").values
    true = space.placements["a"].pull(image, space.grid).data
    inner = (true > 20) & (placed.data > 0)
    assert inner.sum() > 0.95 * (space.mask & (true > 20)).sum()
    assert np.median(np.abs(placed.data[inner] / true[inner] - 1)) < 0.01
    noise = np.random.default_rng(0).uniform(1, 2, image.data.shape).astype(np.float32)
    assert place_map(Volume(noise, image.affine), head, fa, space, "a").values is None


def test_a_place_that_a_map_covers_in_part_has_no_value():
    values = np.zeros((4, 4, 4), np.float32)
    values[:3] = 7
    grid, labels = Grid(values.shape, np.eye(4)), np.repeat([1, 2], 32)
    rows = means_by_label(labels, grid.points(), {"m": PlacedMap(Volume(values, grid.affine), "")}, "label", "a")
    assert [row["m"] for row in rows] == [7, None]


def voxel(gradients, signal):
    grid = Grid((1, 1, 1), np.eye(4))
    return AlignedScan.from_signal(grid, np.ones(grid.shape, bool), 1000 * signal[None], gradients)


def test_kurtosis_and_free_water_are_those_of_the_signal_and_need_two_shells():
    gradients = multi_shell({500: 20, 1000: 20, 2000: 20})
    b = gradients.bvals / 1000
    found = fitted_maps(voxel(gradients, np.exp(-0.8 * b + 0.9 * (0.8 * b) ** 2 / 6)), ["mk", "rk"])
    assert [one.values.data.item() for one in found.values()] == pytest.approx([0.9, 0.9], abs=0.01)
    found = fitted_maps(voxel(gradients, 0.7 * np.exp(-0.6 * b) + 0.3 * np.exp(-3 * b)), ["fw", "fwmd"])
    assert [one.values.data.item() for one in found.values()] == pytest.approx([0.3, 0.6], abs=0.01)
    assert "two shells" in fitted_maps(voxel(single_shell(30), np.ones(31)), ["mk"])["mk"].note


@pytest.mark.slow
def test_a_map_reaches_the_bundles_the_regions_and_the_groups_tests(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for number, factor in ((1, 1.0), (2, 0.9)):
        write_visit(bids, naming := Naming("sub-1", f"ses-{number}"), small_scan(number - 1, injured=number == 2))
        image = contrast(small_scan(0))[1]
        (path := naming.path(bids, "MTRmap.nii.gz", "anat")).parent.mkdir()
        nib.save(nib.Nifti1Image(factor * image.data, pose((0, 0, 3 * number), (2, 0, 4)) @ image.affine), path)
    write_study(bids, {"sub-1": "patient"}, {"ses-1": 0, "ses-2": 300})
    options = ["--analyses", "differential", "bundles", "--bundles", "ArcuateRight", "--seeds", 5000, "--preprocessed"]
    for level in ("participant", "group"):
        tractlapse(bids, out, level, *options, "--maps", "MTRmap", "mk")
    rows = [
        row
        for row in table(out / "group/bundles.tsv")
        if (row["bundle"], row["method"]) == ("ArcuateRight", "template")
    ]
    assert float(rows[1]["MTRmap"]) / float(rows[0]["MTRmap"]) == pytest.approx(0.9, abs=0.01)
    assert rows[0]["mk"] == "n/a" and "no mk" in rows[0]["note"]
    regions = [row for row in table(next(out.rglob("*desc-regions_maps.tsv"))) if row["label"] == "1"]
    assert float(regions[1]["MTRmap"]) / float(regions[0]["MTRmap"]) == pytest.approx(0.9, abs=0.02)
    assert "MTRmap" in {row["measure"] for row in table(out / "group/bundles_template_change.tsv")}
    assert "Other maps in the bundles" in (out / "sub-1.html").read_text()
