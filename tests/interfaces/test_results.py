"""Each public interface finds what was planted."""

import dataclasses
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype.interfaces.base import isdefined

from tests.interfaces.files import one, several, visits, written
from tractlapse import InputError, QualityStop, interfaces
from tractlapse.core.geometry import Volume, transform
from tractlapse.interfaces import tasks
from tractlapse.interfaces.steps import reading
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.storage import store
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose, simulate
from tractlapse.simulate.lesions import PLAQUE_SITES, Plaque, simulate_lesions
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import small_scan
from tractlapse.simulate.schemes import multi_shell, single_shell

pytestmark = pytest.mark.slow
TURN = pose((10, 0, 25), (3, -2, 4))
CALLOSUM = np.array([0.0, -14, 26])  # its fibres run from left to right

# These need a nonlinear registration, a brain like the template, or files of the user's own.
ONLY_AT_TIMES = {"out_warps", "out_to_mni", "out_own", "out_near_mask", "out_on_t1w"}


def run(name, **inputs):
    """Also holds the interface to giving every output that it declares."""
    outputs = getattr(interfaces, name)(**inputs).run().outputs
    assert {key for key, value in outputs.get().items() if not isdefined(value) or value == []} <= ONLY_AT_TIMES
    return outputs


def at(path, point):
    image = nib.load(path)
    return np.asarray(image.dataobj)[tuple(np.rint(transform(np.linalg.inv(image.affine), point)).astype(int))]


def turned(scan):
    return dataclasses.replace(scan, affine=TURN @ scan.affine, gradients=scan.gradients.rotated(TURN[:3, :3]))


def test_registration_and_peaks_in_each_space(bids, tmp_path):
    straight, tilted = visits(bids)[0], written(tmp_path / "tilted.nii.gz", turned(small_scan(1)))
    space = run("RegisterVisits", **several(straight, tilted), preprocessed=True, registration="nonlinear")
    first, second = map(np.loadtxt, space.out_transforms)
    assert np.linalg.norm(transform(second @ np.linalg.inv(first), CALLOSUM) - transform(TURN, CALLOSUM)) < 1
    assert len(space.out_warps) == 2
    shared = {"preprocessed": True, "space_files": space.space_files}
    truths = {
        "scan": (transform(TURN, CALLOSUM), TURN[:3, 0]),
        "subject": (transform(np.linalg.inv(first), CALLOSUM), first[0, :3]),
        "MNI": (CALLOSUM, [1, 0, 0]),
    }
    for name, (point, direction) in truths.items():
        found = run("QSDR", **one(tilted), space=name, **shared)
        if name == "MNI":  # the warp moves the phantom's thin callosum along the midline
            midline = [point + np.array([0, y, z]) for y in range(-12, 13, 4) for z in (-2, 0, 2)]
            point = max(midline, key=lambda one: at(found.out_anisotropy, one)[0])
        assert abs(at(found.out_peaks, point)[:3] @ direction) > np.cos(np.radians(12)), name
        assert at(found.out_anisotropy, point)[0] > 2 * np.median(
            nib.load(found.out_anisotropy).get_fdata()[nib.load(found.out_mask).get_fdata() > 0, 0]
        )
    for other in (one(visits(bids)[1]) | shared, one(tilted) | shared | {"preprocessed": False}):
        with pytest.raises(InputError, match="made without the scan"):
            interfaces.QSDR(space="subject", **other).run()


def test_a_failed_check_is_reported_by_one_interface_and_stops_the_others(bids, tmp_path):
    flipped = dataclasses.replace(small_scan(1), gradients=small_scan(1).gradients.rotated(np.diag([1.0, -1, 1])))
    pair = several(visits(bids)[0], written(tmp_path / "flipped.nii.gz", flipped)) | {"preprocessed": True}
    assert tasks.QualityControl(**pair)(cache_root=tmp_path / "cache").passed is False
    with pytest.raises(QualityStop, match="followup"):
        interfaces.ShamFDR(**pair).run()
    with pytest.raises(QualityStop):
        interfaces.QSDR(**one(tmp_path / "flipped.nii.gz"), preprocessed=True).run()


def test_a_sham_gives_the_rate_and_not_a_bound(bids):
    sham = one(visits(bids, "sub-02")[0], "sham")
    found = run("ShamFDR", **several(*visits(bids)), **sham, seeds=20000, preprocessed=True)
    assert (found.fdr, found.fdr_is_upper_bound) == (0, False)
    assert pd.read_csv(found.out_sweep, sep="\t").decrease.max() > 100


def test_an_output_never_replaces_an_input(bids, tmp_path):
    scan = written(tmp_path / "a_desc-preproc_dwi.nii.gz", small_scan())
    before = scan.read_bytes()
    with pytest.raises(InputError, match="would replace it"):
        interfaces.EddyCorrect(**one(scan), ignore=["motion", "dropout", "drift", "weighting"]).run()
    assert scan.read_bytes() == before


def test_template_gates_bundles_and_profiles(bids, tmp_path):
    common = {"preprocessed": True, "bundles": ["Arcuate"], "days": [0, 200]}
    scans = several(visits(bids)[0], written(tmp_path / "later.nii.gz", turned(small_scan(1, injured=True))))
    template = run("AlisaTemplate", **scans, subject_id="01", **common)
    emptied = Path(shutil.copy(next(gate for gate in template.out_gates if "ArcuateRight_and" in gate), tmp_path))
    gate = nib.load(emptied)
    write_volume(emptied, Volume(np.zeros(gate.shape, bool), gate.affine))
    found = run("PropagateROIs", **scans, subject_id="01", space_files=template.space_files, in_gates=emptied, **common)
    rows = pd.read_csv(found.out_measures, sep="\t").query("method == 'alisa'").set_index(["bundle", "session_id"])
    assert rows.fa["ArcuateLeft", "ses-2"] - rows.fa["ArcuateLeft", "ses-1"] < -0.1
    assert rows.note["ArcuateRight"].str.contains("empty").all()
    name = next(Path(gate).name.split("_tract-")[1] for gate in template.out_gates if "ArcuateLeft_and" in gate)
    images = [nib.load(gate) for gate in found.out_gates if gate.endswith(name)]
    before, after = (transform(image.affine, np.argwhere(image.get_fdata()).mean(0)) for image in images)
    assert np.linalg.norm(transform(TURN, before) - after) < 2

    cohort = {"participants_file": bids / "participants.tsv", "bundles": ["ArcuateLeft"], "permutations": 100}
    profiles = tasks.TractProfiles(profile_files=[list(template.profile_files)], **cohort)(
        cache_root=tmp_path / "cache"
    )
    fa = pd.read_csv(profiles.out_profiles, sep="\t").pivot(index="node", columns="session_id", values="fa")
    assert (fa["ses-2"] - fa["ses-1"]).min() < -0.1


def test_lesions_drawn_on_a_t1w(tmp_path):
    plaques = [Plaque(site, 5, 0.3, 1.0) for site in PLAQUE_SITES]
    planted = simulate_lesions(Phantom(), Acquisition(single_shell(20), snr=60), plaques)
    write_volume(tmp_path / "T1w.nii.gz", planted.t1w)
    write_volume(tmp_path / "drawn.nii.gz", planted.mask)
    given = several(written(tmp_path / "dwi.nii.gz", planted.scan)) | {"subject_id": "01", "preprocessed": True}
    found = run("LesionProfiles", **given, in_lesions="drawn.nii.gz", in_t1ws="T1w.nii.gz", drawn_on="T1w")
    core = pd.read_csv(found.out_patient[0], sep="\t").query("position == 'core'").iloc[0]
    assert (core.lesions, core.axonal_loss) == (2, pytest.approx(30, abs=8))


def test_dispersion(tmp_path):
    scan = simulate(Phantom(), Acquisition(multi_shell({1000.0: 16, 2000.0: 24}, 2), head_grid(5.0)))
    given = several(written(tmp_path / "dwi.nii.gz", scan)) | {"subject_id": "01", "preprocessed": True}
    found = run("FibreDispersion", **given, ndtrack_seeds=200, tract_format="tck")
    odi = next(path for path in found.out_maps if "param-odi_" in path)
    assert at(odi, CALLOSUM) < 0.5 * np.median((values := nib.load(odi).get_fdata())[values > 0])
    assert len(read_tracts(Path(found.out_tracts[0]))) > 20


def test_reconstructions_stand_in_for_the_scans(bids, tmp_path, monkeypatch):
    images, shared = visits(bids), {"preprocessed": True}
    shared["space_files"] = run("RegisterVisits", **several(*images), **shared).space_files
    made = [run("QSDR", **one(image), space="subject", **shared).out_reconstruction for image in images]
    direct = run("TrackDifference", **several(*images), seeds=20000, **shared)
    expected = {name: Path(getattr(direct, name)).read_bytes() for name in ("out_summary", "out_sweep", "out_regions")}
    own_grid = run("QSDR", **one(images[1]), preprocessed=True).out_reconstruction
    monkeypatch.setattr(reading, "read_matched", lambda *_: pytest.fail("a raw scan was read"))
    found = run("TrackDifference", in_reconstructions=made, seeds=20000)
    assert found.verdict == "change"
    assert {name: Path(getattr(found, name)).read_bytes() for name in expected} == expected
    stored = store.load(Path(made[1]))
    elsewhere = dataclasses.replace(stored, space=dataclasses.replace(stored.space, dwi=stored.space.dwi * 1.01))
    store.save(tmp_path / "elsewhere.bin", elsewhere)
    wrong = {own_grid: "not lie in a subject space", "elsewhere.bin": "another subject space", images[1]: "is no recon"}
    for file, cause in wrong.items():
        with pytest.raises(InputError, match=cause):
            interfaces.ShamFDR(in_reconstructions=made, sham_reconstruction=file).run()
