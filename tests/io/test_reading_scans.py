import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tractlapse.core.errors import InputError
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.scans import inspect_scan, read_scan, write_scan
from tractlapse.io.imaging.sidecars import run_beside
from tractlapse.settings.inputs import Reading
from tractlapse.simulate.acquisition import pose
from tractlapse.simulate.tiny import BVALS, BVECS, LAS, beside, files, voxels, write_run


def as_nibabel_reads(path):
    return np.moveaxis(nib.load(path).get_fdata(), -1, 0)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize(
    ("stored", "factor", "slope", "kept"),
    [
        ("<i2", 1, None, np.int16),
        (">i2", 1, None, np.int16),
        ("<u2", 1, None, np.int16),
        ("<u2", 20, None, np.float32),
        ("<i2", 1, 0.37, np.float32),
        (">f8", 0.1, None, np.float32),
    ],
)
def test_voxels_are_nibabels(tmp_path, kind, name, stored, factor, slope, kept):
    header = kind.header_class(endianness=stored[0])
    image = kind((voxels() * float(factor)).astype(stored), LAS, header, dtype=stored)
    image.header.set_slope_inter(slope, slope and 12)
    scan = read_scan(files(tmp_path / name, data=image), Reading())
    assert scan.data.dtype == kept and scan.data.flags.c_contiguous
    np.testing.assert_allclose(scan.data, as_nibabel_reads(tmp_path / name), rtol=1e-6)
    np.testing.assert_array_equal(scan.affine, LAS)


def test_every_real_scan_reads_as_nibabel_reads_it(data):
    for path in [*data.glob("awkward/[hsp]*[dlb].nii.gz"), data / "multishell/b1k_b2k.nii.gz"]:
        scan = read_scan([run_beside(path)], Reading())
        np.testing.assert_allclose(scan.data, as_nibabel_reads(path), rtol=1e-6)
    assert (~inspect_scan([run_beside(data / "awkward/philips_slab.nii.gz")], Reading()).gradients.weighted).sum() == 5


def test_values_that_are_not_finite_become_zero(tmp_path):
    values = voxels().astype(np.float32)
    values[0, 0, 0, :2] = np.nan, np.inf
    scan = read_scan(files(tmp_path / "a.nii", data=values), Reading())
    assert scan.data[:2, 0, 0, 0].tolist() == [0, 0] and "2 values" in scan.notes[0]
    nib.save(nib.Nifti1Image(values[..., :1], LAS), tmp_path / "mask.nii.gz")
    np.testing.assert_array_equal(read_volume(tmp_path / "mask.nii.gz").data, np.nan_to_num(values[..., 0]))


@pytest.mark.parametrize(("sform_code", "note"), [(1, "mirror images"), (0, None)])
def test_the_sform_wins_when_it_is_set(tmp_path, sform_code, note):
    image, qform = nib.Nifti1Image(voxels(), None), np.diag([2.0, 2, 2, 1])
    image.set_qform(qform, 1)
    image.set_sform(LAS, sform_code)
    scan = read_scan(files(tmp_path / "a.nii", data=image), Reading())
    np.testing.assert_array_equal(scan.affine, LAS if sform_code else qform)
    assert note in scan.notes[0] if note else not scan.notes


def test_a_written_scan_reads_back(tmp_path):
    scan = read_scan(files(tmp_path / "a.nii", affine=pose((10, 20, 5)) @ np.diag([2, 2, 3, 1])), Reading())
    write_scan(tmp_path / "b.nii.gz", scan)
    np.testing.assert_array_equal(as_nibabel_reads(tmp_path / "b.nii.gz"), scan.data)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "b.bvec"), BVECS.T, atol=1e-5)


def test_every_volume_is_accounted_for(tmp_path):
    bvals, bvecs = np.r_[BVALS, 3000, 1000], np.r_[BVECS, [[1, 0, 0], [0, 0, 0]]]
    runs = files(tmp_path / "a.nii", bvals=bvals, bvecs=bvecs) + files(tmp_path / "b.nii", PhaseEncodingDirection="j")
    scan = read_scan(runs, Reading(max_bval=2000))
    np.testing.assert_array_equal(scan.data, np.moveaxis(np.r_["3", voxels(11)[..., :9], voxels()], -1, 0))
    assert [(run.volumes, run.phase_sign) for run in scan.runs] == [(9, 0), (9, 1)]
    assert all(part in " ".join(scan.notes) for part in ("volume 11", "1 volumes above b = 2000", "9 + 9"))


def test_directions_of_a_replanned_run_stay_with_its_voxels(tmp_path):
    runs = files(tmp_path / "a.nii") + files(tmp_path / "b.nii", affine=pose((0, 0, 5)) @ LAS)
    directions = inspect_scan(runs, Reading()).gradients.directions
    np.testing.assert_allclose(directions[9:], directions[:9], atol=1e-5)


FAULTS = {
    "3-D image": {"data": voxels()[..., 0]},
    "has 8 volumes, but a.bval lists 9": {"data": voxels(8)},
    "trace or ADC": {"data": voxels(10)},
    "no b = 0 volume": {"bvals": BVALS[1:], "bvecs": BVECS[1:]},
    "too few diffusion directions: 4": {
        "bvecs": BVECS[[0, 1, 2, 3, 4, 1, 2, 3, 4]] * np.repeat([1, -1], [5, 4])[:, None]
    },
    "one plane": {"bvecs": np.c_[np.cos(np.arange(9) / 3), np.sin(np.arange(9) / 3), np.zeros(9)]},
    "no gradient table": {"bvals": None},
    "left cannot be told from right": {"affine": None},
    "complex": {"data": voxels().astype(np.complex64)},
    "more than four dimensions": {"data": voxels().reshape(4, 5, 3, 3, 3)},
    "PhaseEncodingDirection as 'ap'": {"PhaseEncodingDirection": "AP"},
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_are_found_from_headers_and_tables(tmp_path, cause):
    with pytest.raises(InputError, match=f"a.nii.gz: .*{cause}"):
        inspect_scan(files(tmp_path / "a.nii.gz", **FAULTS[cause]), Reading())


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("share", [0, 0.01, 0.2, 0.6, 0.999])
def test_truncation_is_found_before_reading(tmp_path, name, share):
    runs, path = files(tmp_path / name), tmp_path / name
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        inspect_scan(runs, Reading())


def test_gzip_files_of_several_members_are_whole(tmp_path):
    runs, path = files(tmp_path / "a.nii.gz"), tmp_path / "a.nii.gz"
    content = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress(content[:500]) + gzip.compress(content[500:]))
    np.testing.assert_array_equal(read_scan(runs, Reading()).data, np.moveaxis(voxels(), -1, 0))


def test_a_changed_byte_fails_the_checksum(tmp_path):
    runs, path = files(tmp_path / "a.nii.gz"), tmp_path / "a.nii.gz"
    content = bytearray(gzip.compress(gzip.decompress(path.read_bytes()), 0))
    content[800] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_scan(runs, Reading())


@pytest.mark.parametrize(("shape", "cause"), [((30000, 30000, 30000, 9), "limits"), ((500, 500, 500, 9), "truncated")])
def test_a_huge_header_allocates_nothing(tmp_path, shape, cause):
    runs, header = files(tmp_path / "a.nii.gz"), nib.load(tmp_path / "a.nii.gz").header
    header.set_data_shape(shape)
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_scan(runs, Reading())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_a_scan_is_read_in_about_one_copy(tmp_path):
    bvals, bvecs = np.tile(BVALS, 20), np.tile(BVECS, (20, 1))
    runs = files(tmp_path / "a.nii.gz", bvals=bvals, bvecs=bvecs, data=np.ones((64, 64, 32, 180), np.int16))
    tracemalloc.start()
    scan = read_scan(runs, Reading())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * scan.data.nbytes


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    image = write_run(tmp_path_factory.mktemp("damage") / "a.nii")
    return image, image.read_bytes()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(st.dictionaries(st.integers(0, 347), st.integers(0, 255), min_size=1, max_size=25))
def test_a_damaged_header_gives_a_scan_or_a_message(whole, changes):
    image, content = whole
    image.write_bytes(bytes(changes.get(index, byte) for index, byte in enumerate(content)))
    try:
        scan = read_scan([run_beside(image)], Reading())
    except InputError as error:
        assert "a.nii" in str(error)
    else:
        assert np.isfinite(scan.data).all() and np.isfinite(scan.affine).all()


@pytest.mark.parametrize(("shape", "axis"), [((6, 4, 6), 1), ((4, 6, 6), 0), ((6, 8, 6), 2)])
def test_an_unrecorded_slice_axis_is_the_short_side_of_a_square(tmp_path, shape, axis):
    assert inspect_scan(files(tmp_path / "a.nii", data=voxels(9, shape)), Reading()).slice_axis == axis


def test_half_a_table_is_not_replaced_by_the_folders(tmp_path):
    image = write_run(tmp_path / "a.nii")
    np.savetxt(tmp_path / "b_table.txt", np.c_[BVALS, BVECS])
    beside(image, ".bvec").unlink()
    with pytest.raises(InputError, match="half of its gradient table"):
        run_beside(image)
    beside(image, ".bval").unlink()
    assert run_beside(image).gradients[0].path.name == "b_table.txt"
