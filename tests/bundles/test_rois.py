import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.rois import cover, find_drawn_gates, manual_gatings, redrawn
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume, transform
from tractlapse.io.results.derivatives import write_volume
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.neighbours import phantom_grid
from tractlapse.simulate.tubes import TUBES

GRID = phantom_grid()
PLACED = place_protocols(TUBES, GRID, lambda points: points)
SLICE = np.isclose(GRID.points()[:, 1], 10).reshape(GRID.shape)


def drawn(folder, *names, visits=("ses-1", "ses-2")):
    for name in names:
        write_volume(folder / "rois" / f"{name}_mask.nii.gz", Volume(SLICE, GRID.affine))
    return find_drawn_gates(folder / "rois", folder / "out", "sub-1", visits)


def test_a_redrawn_gate_replaces_its_namesake_and_new_names_add(tmp_path):
    names = ("tract-left_and-back", "tract-Left_not-wall", "tract-New_and-a")
    gates = drawn(
        tmp_path, *(f"sub-1_space-subject_{name}" for name in names), "sub-2_space-subject_tract-Right_and-back"
    )
    left, right, new = redrawn(PLACED, gates, GRID)
    assert [(gate.label, gate.drawn) for gate in left.gates] == [
        ("and-back", True),
        ("and-front", False),
        ("not-wall", True),
    ]
    assert np.array_equal(left.gates[0].mask(GRID), SLICE) and not left.note
    assert not any(gate.drawn for gate in right.gates) and new.name == "New"


def test_manual_gates_stand_alone_and_come_from_the_scan(tmp_path):
    gates = drawn(tmp_path, "sub-1_ses-1_tract-Left_and-front")
    (first,), (second,) = (
        manual_gatings(PLACED, gates, visit, GRID, lambda p: p + np.array([0, 4, 0])) for visit in ("ses-1", "ses-2")
    )
    assert len(first.gates) == 1 and np.array_equal(first.gates[0].mask(GRID), np.roll(SLICE, 2, 1))
    assert second.obstacle(GRID, np.ones(GRID.shape, bool)) == "no AND gate was drawn for this visit"


@given(st.floats(0.5, 3), st.floats(-25, 25), st.floats(-25, 25))
def test_an_oblique_gate_of_one_slice_has_no_holes(thickness, tilt, turn):
    affine = np.diag([2, thickness, 2, 1.0])
    affine[:3, :3] = pose((tilt, 0, turn))[:3, :3] @ affine[:3, :3]
    affine[:3, 3] = -transform(affine, np.array([40, 0, 40]))
    assert cover(Volume(np.ones((80, 1, 80)), affine), GRID).any(1).all()


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["sub-1_space-subject_tract-Left_AND-back"], "not named like a gate"),
        (["sub-1_tract-Left_and-back"], "neither a visit nor the space"),
        (["sub-1_ses-9_tract-Left_and-back"], "ses-9, which the subject does not have"),
        (["a/sub-1_ses-1_tract-Left_and-back", "b/sub-1_ses-1_space-subject_tract-left_and-back"], "the same gate"),
        ([], "not a folder"),
    ],
)
def test_a_gate_is_never_ignored_silently(tmp_path, names, message):
    with pytest.raises(InputError, match=message):
        drawn(tmp_path, *names)


@pytest.mark.parametrize("given", ["out/sub-1/gates", "out", "", "link"])
def test_gates_among_the_outputs_are_refused(tmp_path, given):
    write_volume(
        tmp_path / "out/sub-1/gates/sub-1_space-subject_tract-Left_and-back_mask.nii.gz", Volume(SLICE, GRID.affine)
    )
    (tmp_path / "link").symlink_to(tmp_path / "out/sub-1/gates")
    with pytest.raises(InputError, match="which a run overwrites"):
        find_drawn_gates(tmp_path / given, tmp_path / "out", "sub-1", None)
