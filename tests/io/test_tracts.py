import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging.tracts import find_tracts, read_tracts
from tractlapse.io.results.derivatives import write_tracts

OBLIQUE = Grid((30, 40, 20), np.array([[0, -2, 0.2, 50], [1.5, 0, 0, -20], [0, 0.2, 3, -9], [0, 0, 0, 1.0]]))
FORMATS = ["tck", "trk", "trx"]


def lines(counts):
    return Streamlines.from_counts(np.random.default_rng(0).uniform(-20, 20, (sum(counts), 3)), np.array(counts, int))


@pytest.mark.parametrize("ending", FORMATS)
@given(counts=st.lists(st.integers(2, 9), max_size=5))
def test_world_points_survive_each_format(tmp_path_factory, ending, counts):
    folder = tmp_path_factory.mktemp("tracts")
    write_tracts(folder / "a", lines(counts), OBLIQUE, [ending])
    read = read_tracts(folder / f"a.{ending}")
    assert read.counts.tolist() == counts
    np.testing.assert_allclose(read.points, lines(counts).points, atol=1e-4)


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("share", [0, 0.05, 0.7])
def test_a_cut_file_is_named(tmp_path, ending, share):
    write_tracts(tmp_path / "cut", lines([200, 300]), OBLIQUE, [ending])
    path = tmp_path / f"cut.{ending}"
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"cut.{ending}"):
        read_tracts(path)


def test_a_trk_without_its_affine_is_refused(tmp_path):
    write_tracts(tmp_path / "old", lines([5]), OBLIQUE, ["trk"])
    content = bytearray((tmp_path / "old.trk").read_bytes())
    start = nib.streamlines.trk.header_2_dtype.fields["voxel_to_rasmm"][1]
    content[start : start + 64] = bytes(64)
    (tmp_path / "old.trk").write_bytes(content)
    with pytest.raises(InputError, match="vox_to_ras"):
        read_tracts(tmp_path / "old.trk")


def test_a_tractseg_folder_gives_each_bundle_once(tmp_path):
    names = ["TOM/CST_left.tck", "TOM/CST_left.trk", "TOM/OR.trk", "FOD/OR.tck", "TOM/._CST_left.tck", "seg/OR.nii.gz"]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    found = {name: path.relative_to(tmp_path).as_posix() for name, path in find_tracts(tmp_path).items()}
    assert found == {"CST_left": names[0], "TOM/OR": names[2], "FOD/OR": names[3]}
    with pytest.raises(InputError, match="holds no"):
        find_tracts(tmp_path / "seg")
