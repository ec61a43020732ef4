import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.bundles.gates import between_gates, match_protocols, place_protocols
from tractlapse.bundles.protocols import load_protocols, read_protocols
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import grid_around
from tractlapse.core.streamlines import Streamlines
from validation.common.named_bundles import score_protocols

OWN = """
[Own]
sides = true
and.back = { x = [10, 30], y = [-22, -18], z = [-10, 10] }
and.front = { shape = "ellipsoid", x = [10, 30], y = [16, 24], z = [-10, 10] }
not.wall = { mask = "wall.nii.gz" }
"""


def straight(x, z, start=-40, stop=40):
    return np.linspace((x, start, z), (x, stop, z), abs(stop - start) + 1)


@pytest.fixture
def own(tmp_path):
    wall = np.zeros((80, 1, 10), np.uint8)
    wall[24:50] = 1
    nib.save(
        nib.Nifti1Image(wall, np.array([[0.5, 0, 0, 10], [0, 0.5, 0, 0], [0, 0, 1, -5], [0, 0, 0, 1]])),
        tmp_path / "wall.nii.gz",
    )
    (path := tmp_path / "own.toml").write_text(OWN)
    return path


def test_shapes_masks_and_mirroring(own):
    lines = [straight(17, 0), straight(-17, 0), straight(25, 0), straight(-25, 0), straight(11, 9), straight(17, 0, 0)]
    passing = match_protocols(Streamlines.from_list(lines), read_protocols(own))
    assert {title: np.flatnonzero(chosen).tolist() for title, chosen in passing.items()} == {
        "Left Own": [1],
        "Right Own": [0],
    }


def test_clipping_runs_from_the_first_gate_to_the_last_whichever_way_it_was_tracked(own):
    grid = grid_around(np.array([[-40.0] * 3, [40] * 3]), 1.0, 0)
    gating = place_protocols(read_protocols(own), grid, lambda points: points)[1]
    there_and_back = np.r_[straight(19, 0), straight(19, 0, 39, 0)]
    clipped = between_gates(
        Streamlines.from_list([straight(19, 0), straight(19, 0, 40, -40), there_and_back]), gating, grid
    )
    for line in clipped:
        assert line[[0, -1], 1] == pytest.approx([-20, 20], abs=1) and (np.diff(line[:, 1]) == 1).all()


def test_users_protocols_extend_and_replace_the_built_in_ones(own):
    own.write_text(OWN + "[forcepsmajor]\nand.all = { z = [0, 4] }")
    assert len(load_protocols(own)) == len(load_protocols()) + 2
    chosen = load_protocols(own, ["own", "ForcepsMajor", "FornixLeft"])
    assert [(one.name, len(one.gates)) for one in chosen] == [
        ("forcepsmajor", 1),
        ("FornixLeft", 5),
        ("OwnLeft", 3),
        ("OwnRight", 3),
    ]
    with pytest.raises(InputError, match=r"no protocol named cst.*Corticospinal"):
        load_protocols(None, ["cst"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[A", "not valid TOML"),
        ("", "no protocol"),
        ("A = 1", "not a table"),
        ('["../up"]\nand.a = { x = [0, 4] }', "a name is a letter"),
        ("[A]\nnot.a = { x = [0, 4] }", "needs an `and` gate"),
        ("[A]\nclip = true\nand.a = { x = [0, 4] }", "two `and` gates"),
        ("[A]\nand.a = { x = [4, 0] }", "gate a needs x = "),
        ("[A]\nand.a = { x = [0, nan] }", "gate a needs x = "),
        ("[A]\nand.a = { X = [0, 4] }", "unknown key X"),
        ("[A]\nand.a = {}", "needs an extent"),
        ("[A]\nand.a = { shape = 'ellipsoid', x = [0, 4] }", "needs x, y and z"),
        ("[A]\nand.a = { mask = 'absent.nii' }", "absent.nii"),
        ("[A]\nsides = 'yes'\nand.a = { x = [0, 4] }", "takes a bool"),
        ("[A]\nand.a = { x = [0, 4] }\n[a]\nand.a = { x = [0, 4] }", "names a bundle twice"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{message}"):
        read_protocols(path)


@given(
    st.integers(0, len(OWN)), st.integers(0, 8), st.sampled_from(["", "[", "]", "1", "'x'", "[[]]", "true", "\n", "."])
)
def test_a_damaged_file_is_read_or_refused(tmp_path_factory, at, cut, put):
    (folder := tmp_path_factory.mktemp("toml")).joinpath("wall.nii.gz").touch()
    (path := folder / "own.toml").write_text(OWN[:at] + put + OWN[at + cut :])
    try:
        protocols = read_protocols(path)
    except InputError as error:
        assert "own.toml" in str(error)
    else:
        assert all(one.gates[0].required for one in protocols)


def test_each_protocol_keeps_its_own_atlas_bundle_and_rejects_the_others(data):
    for title, (own, other, name) in score_protocols(data / "atlas/bundles").items():
        # Part of the atlas's corticopontine tract ends in the motor cortex, and of its SLF 1 runs in the cingulum.
        allowed = 0.6 if name.startswith("CorticopontineTract") else 0.3 if name.endswith("Fasciculus1") else 0.12
        assert own > (0.4 if title == "Callosal body" else 0.65) and other < allowed, (title, own, other, name)
