"""Distortion from field maps, other visits and a T1w, and gradient nonlinearity, against simulated truth."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from tests.io.test_other_tools import BACKWARD, FORWARD
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.masking import find_head, shrunk
from tractlapse.core.scan import Scan
from tractlapse.io.imaging._field_maps import describe_field_map, read_deviation, read_field_map
from tractlapse.io.imaging.gradients import bvec_to_world
from tractlapse.io.studies.discovery import find_study
from tractlapse.io.studies.pairs import find_pair
from tractlapse.preprocess._deviation import with_nominal_gradients
from tractlapse.preprocess._field_maps import unwrapped
from tractlapse.preprocess.correction import Correction
from tractlapse.registration._undistorting import Moved, from_each_other, with_anatomy, with_field_map
from tractlapse.settings import Settings
from tractlapse.simulate.acquisition import Acquisition, head_grid, pose
from tractlapse.simulate.artefacts import READOUT_TIME, Artefacts, simulate_artefacts, susceptibility
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.schemes import multi_shell, single_shell
from tractlapse.simulate.tiny import add_scan, voxels, write_run
from tractlapse.workflows.engine.preflight import plan_subject
from validation.distortion import gradient_echo

GRID, SIZE_MM = head_grid(4.5), 10
ECHOES = {"EchoTime1": 0.00492, "EchoTime2": 0.00738}


def scanned(artefacts, **acquisition):
    scan = simulate_artefacts(Phantom(), Acquisition(single_shell(6), GRID, snr=80, **acquisition), artefacts)
    return Moved.of(scan, Correction.none(scan.gradients), find_head(scan))


@pytest.fixture(scope="module")
def heads():
    return scanned(Artefacts()).head, scanned(Artefacts(distortion_mm=SIZE_MM))


def share_left(correction, true, sign=-1, move=None):
    move, points = np.eye(4) if move is None else move, GRID.points(shrunk(true.mask, GRID, 6))
    found = correction.distortion.field.sample(nib.affines.apply_affine(move, points))
    wanted = sign * susceptibility(points, SIZE_MM)
    return np.std(found * correction.distortion.directions[0, 1] - wanted) / np.std(wanted)


def test_a_phase_of_many_turns_is_unwrapped_around_a_hole():
    x, y, z = np.indices((24, 24, 12))
    true, tissue = 0.04 * (x - 5) ** 2 + 0.9 * y - z, np.hypot(x - 12, y - 12) > 4
    found = unwrapped(np.angle(np.exp(1j * true)), np.ones(true.shape), tissue)
    assert np.ptp((found - true)[tissue]) < 1e-4


def test_a_phase_difference_of_the_other_sign_gives_the_field_and_is_said(heads):
    true, scan = heads
    hertz = susceptibility(GRID.points(), SIZE_MM).reshape(GRID.shape) / (READOUT_TIME * 4.5)
    found = with_field_map(scan, gradient_echo(true, Volume(-hertz.astype(np.float32), GRID.affine)))
    assert share_left(found, true) < 0.35 and any("sign" in note for note in found.notes)


def test_opposite_visits_correct_each_other_unless_the_head_was_turned(heads):
    true, scan = heads
    move = pose((2, 0, -2), (5, -6, 4))
    other = scanned(Artefacts(distortion_mm=SIZE_MM, phase_sign=1), head_to_scanner=move, gain_ripple=0.15, seed=1)
    first, second = from_each_other(scan, other)
    assert share_left(first, true) < 0.55 and share_left(second, true, 1, move) < 0.55
    assert from_each_other(scan, replace(other, axis=0))[0].distortion is None


def test_a_t1w_removes_part_of_the_distortion(heads):
    true, scan = heads
    t1w = Volume(true.mask * true.dwi / np.maximum(true.b0, 1), pose((3, 0, 2), (4, 0, -5)) @ GRID.affine)
    assert share_left(with_anatomy(scan, t1w), true) < 0.8


@pytest.mark.parametrize(
    ("images", "turns"),
    [
        ({"phasediff": (4096 / np.pi, ECHOES)}, 1),
        ({"phase1": (0, {"EchoTime": 0.00492}), "phase2": (1, {"EchoTime": 0.00738})}, 1),
        ({"fieldmap": (1 / 0.00246, {"Units": "rad/s"})}, 0),
    ],
)
def test_each_bids_form_reads_as_the_same_field(tmp_path, images, turns):
    phase = np.linspace(-np.pi, np.pi, 60, dtype=np.float32).reshape(4, 5, 3)
    write_run(tmp_path / "a_magnitude1.nii", bvals=None)
    paths = [write_run(tmp_path / f"a_{name}.nii", None, data=k * phase, **own) for name, (k, own) in images.items()]
    found = read_field_map(describe_field_map(paths[0]))
    hertz = found.values.data / (2 * np.pi * found.echo_gap if turns else 1)
    np.testing.assert_allclose(hertz, phase / (2 * np.pi * 0.00246), atol=0.2)


def test_field_maps_are_used_only_if_every_visit_is_then_corrected(tmp_path):
    def add_map(session):
        add_scan(tmp_path, "sub-1", session, "", "fmap", "phasediff", bvals=None, data=voxels(1), **ECHOES)
        add_scan(tmp_path, "sub-1", session, "", "fmap", "magnitude1", bvals=None)

    def sources():
        plan = plan_subject(find_study(tmp_path, Settings()).subjects[0], Settings())
        assert not plan.refusal("ses-2", Settings())
        return ["map" if visit.field_map else visit.opposite for visit in plan.subject.visits]

    for session in ("ses-1", "ses-2"):
        add_scan(tmp_path, "sub-1", session, TotalReadoutTime=0.05, **FORWARD)
    add_map("ses-1")
    assert sources() == ["", ""]
    add_scan(tmp_path, "sub-1", "ses-2", TotalReadoutTime=0.05, **BACKWARD)
    assert sources() == ["ses-2", "ses-1"]
    add_map("ses-2")
    assert sources() == ["map", "map"]


def test_a_datasets_grad_dev_is_found_by_its_name_and_used_only_if_every_visit_has_one(tmp_path):
    def add(session, name, data=None):
        folder = tmp_path / "sub-1" / session / "dwi"
        return write_run(folder / f"{name}grad_dev.nii.gz", None, data=0 * voxels(9) if data is None else data)

    def planned():
        subject = plan_subject(find_study(tmp_path, Settings()).subjects[0], Settings()).subject
        return [one.grad_dev and one.grad_dev.path for one in subject.visits], [note.what for note in subject.skipped]

    for session in ("ses-1", "ses-2"):
        add_scan(tmp_path, "sub-1", session)
    first, another = add("ses-1", "sub-1_ses-1_"), add("ses-2", "sub-1_ses-2_acq-other_")
    assert planned() == ([None, None], [another.name, "grad_dev"])
    assert [first, add("ses-2", "")] == planned()[0]
    masked = np.zeros(voxels(9).shape, np.float32)
    masked[0, 0] = np.eye(3).ravel()
    with pytest.raises(InputError, match="without the identity"):
        read_deviation(add("ses-1", "masked_", masked))


@pytest.mark.parametrize("affine", [np.diag([-2.0, 2, 2, 1]), pose((20, 0, 30))])
def test_grad_dev_gives_the_signal_of_the_nominal_gradients(tmp_path, affine):
    """The truth follows the HCP's manual: L is stored by columns, and acts on the vectors of the bvec."""
    gradients, grid = multi_shell({1000: 30, 2000: 30}), Grid((3, 3, 3), affine)
    deviation = np.array([[0.05, 0.06, 0], [-0.02, -0.04, 0.03], [0.01, 0, 0.06]])
    stored = np.broadcast_to(deviation.ravel("F"), (*grid.shape, 9)).astype(np.float32)
    nib.save(nib.Nifti1Image(stored, affine), tmp_path / "grad_dev.nii.gz")

    def signal(vectors):
        spread = 0.3 * (vectors**2).sum(1) + 1.4 * (vectors @ [0.6, 0.8, 0]) ** 2
        return 1000 * np.exp(-gradients.bvals / 1000 * spread)

    axes = bvec_to_world(affine)
    true, wanted = (
        signal(gradients.directions @ axes @ (np.eye(3) + deviation).T @ axes.T),
        signal(gradients.directions),
    )
    scan = Scan(np.tile(true[:, None, None, None], (1, *grid.shape)).astype(np.float32), affine, gradients)
    image = write_run(tmp_path / "data.nii.gz", affine=affine)
    found = read_deviation(find_pair(image, image, None, Settings()).visits[0].grad_dev.path)
    error = np.abs(with_nominal_gradients(scan, found).data[:, 1, 1, 1] - wanted)
    assert error.max() < 0.1 * np.abs(true - wanted).max()
