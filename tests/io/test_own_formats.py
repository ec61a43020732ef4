import os
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy.spatial import cKDTree
from trx import trx_file_memmap

from tractlapse.core.arrays import unit
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.dataset import describe_dataset, describe_subject_space
from tractlapse.io.results.derivatives import write_tracts, write_volume
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage import store
from tractlapse.io.storage.files import atomic, content_digest
from tractlapse.io.tabular.tables import Column, read_table, write_table
from tractlapse.simulate.acquisition import pose

OBLIQUE = Grid((20, 30, 25), pose((20, -10, 95), (5, -40, 12)) @ np.diag([-2.0, 1.5, 3, 1]))


@given(
    arrays.arrays(
        st.sampled_from([bool, np.uint16, np.float16, np.float64]), arrays.array_shapes(min_side=0, min_dims=0)
    )
)
def test_any_array_comes_back_from_the_store(tmp_path_factory, array):
    path = tmp_path_factory.getbasetemp() / "stored"
    store.save(path, {("a", 1): [Volume(array.T, np.eye(4)), None, 0.1]})
    volume, *rest = store.load(path)["a", 1]
    np.testing.assert_array_equal(volume.data, array.T, strict=True)
    assert rest == [None, 0.1]


def test_writing_to_a_mapped_array_leaves_its_file_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "WIDE_MAPPED_BYTES", 8)
    store.save(tmp_path / "stored", [np.arange(3, dtype=np.uint8), np.arange(10.0)])
    store.load(tmp_path / "stored")[1][:] = 0
    np.testing.assert_array_equal(store.load(tmp_path / "stored")[1], np.arange(10.0))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(OSError, match="full"), atomic(tmp_path / "result") as partial:
        partial.write_text("half")
        raise OSError("full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_edit_that_keeps_size_and_time_still_changes_the_digest(tmp_path):
    path, memo = tmp_path / "scan", tmp_path / "memo"
    digests = []
    for text in ("one", "two", "six"):
        path.write_text(text)
        os.utime(path, (1, 1))
        digests.append(content_digest(path, memo))
    assert len(set(digests)) == 3


def test_users_text_stays_text_in_tables(tmp_path):
    texts = ["=1+1", "@x", "-a", "'quoted", 'say "hi"', "<b>é</b>"]
    rows = [
        {"name": text, "value": value} for text, value in zip(texts, [-1.5, 2, None, np.nan, True, 1e-9], strict=True)
    ]
    write_table(tmp_path / "table.tsv", {"name": Column(""), "value": Column("")}, rows)
    assert not any(line[0] in "=@-+" for line in (tmp_path / "table.tsv").read_text().splitlines())
    back = read_table(tmp_path / "table.tsv")
    assert [row["name"] for row in back] == texts
    assert [row["value"] for row in back] == [-1.5, 2, None, None, True, 1e-9]


@pytest.fixture(params=[0, 1, 2500])
def written(request, tmp_path):
    random = np.random.default_rng(0)
    starts = OBLIQUE.points()[random.integers(0, 15000, request.param)]
    lines = Streamlines.from_list([start + random.uniform(-0.4, 0.4, (random.integers(2, 9), 3)) for start in starts])
    write_tracts(tmp_path / "lines", lines, OBLIQUE, ("tck", "trk", "trx"), {"change": lines.points[:, 0]})
    return lines, tmp_path


@pytest.mark.parametrize("ending", ["tck", "trk", "trx"])
def test_streamlines_are_read_back_in_place(written, ending):
    lines, folder = written
    read = (trx_file_memmap.load if ending == "trx" else nib.streamlines.load)(str(folder / f"lines.{ending}"))
    assert [len(line) for line in read.streamlines] == lines.counts.tolist()
    if len(lines):
        np.testing.assert_allclose(read.streamlines.get_data(), lines.points, atol=1e-3)
    if len(lines) and ending == "trx":
        np.testing.assert_array_equal(read.data_per_vertex["change"].get_data().ravel(), lines.points[:, 0])


@pytest.mark.skipif(not shutil.which("tckmap") and not os.environ.get("CI"), reason="needs MRtrix")
def test_mrtrix_puts_the_streamlines_on_the_same_voxels(written):
    lines, folder = written
    write_volume(folder / "density.nii.gz", lines.density(OBLIQUE))
    options = ["-quiet", "-upsample", "1", "-template", "density.nii.gz"]
    subprocess.run(["tckmap", *options, "lines.tck", "mrtrix.nii"], cwd=folder, check=True)
    ours, theirs = (nib.as_closest_canonical(nib.load(folder / name)) for name in ("density.nii.gz", "mrtrix.nii"))
    np.testing.assert_array_equal(theirs.get_fdata(), ours.get_fdata())


@pytest.mark.parametrize("gap", [2, 3])
@pytest.mark.parametrize("origin", [0, 600])
def test_compact_streamlines_stay_within_the_stated_error_in_every_format(tmp_path, origin, gap):
    random, grid = np.random.default_rng(0), Grid((9, 9, 9), np.diag([2.0, 2, 2, 1]))
    turns = [random.normal(0, bend, (random.integers(2, 80), 3)) for bend in np.geomspace(0.005, 0.1, 200)]
    lines = Streamlines.from_list([origin + np.cumsum(unit(1 + np.cumsum(turn, 0)), 0) for turn in turns])
    for name, steps in (("full", 1), ("compact", gap)):
        write_tracts(tmp_path / name, lines, grid, ("tck", "trk", "trx"), {"x": lines.points[:, 0]}, gap=steps)
    tck, trk, trx = (read_tracts(tmp_path / f"compact.{ending}") for ending in ("tck", "trk", "trx"))
    np.testing.assert_array_equal(tck.points, trx.points)
    np.testing.assert_allclose(tck.points, trk.points, atol=1e-3)
    for line, short in zip(lines, tck, strict=True):
        dense = np.linspace(short[:-1], short[1:], 201).reshape(-1, 3)
        assert cKDTree(dense).query(line)[0].max() < 0.1 + np.sqrt(3) * 2 / 32
        assert np.linalg.norm(np.diff(short, axis=0), axis=1).max() < gap + 0.1
        np.testing.assert_allclose(short[[0, -1]], line[[0, -1]], atol=2 / 32)
    values = trx_file_memmap.load(str(tmp_path / "compact.trx")).data_per_vertex["x"].get_data()
    np.testing.assert_allclose(values.ravel(), tck.points[:, 0], rtol=1e-3, atol=1e-3)
    sizes = {
        name: sum(path.stat().st_size for path in tmp_path.glob(f"{name}.t[cr][kx]")) for name in ("full", "compact")
    }
    assert sizes["compact"] < 1.2 / gap * sizes["full"]


def test_the_validator_sees_what_the_standard_covers_and_the_subject_space_has_its_reference(tmp_path):
    describe_dataset(tmp_path)
    describe_subject_space(tmp_path, Naming("sub-1"), "fa.nii.gz")
    subprocess.run(["git", "init", "-q"], cwd=tmp_path, check=True)  # .bidsignore follows git's rules
    seen = ["space-subject_desc-fov_mask.nii.gz", "desc-regions_dseg.nii.gz", "desc-preproc_dwi.bvec"]
    names = [f"sub-1/dwi/sub-1_{name}" for name in (*seen, "desc-regions_stats.tsv", "desc-regions_tractogram.trx")]
    asking = ["git", "-c", "core.excludesFile=.bidsignore", "check-ignore", *names]
    assert subprocess.check_output(asking, cwd=tmp_path, text=True).split() == names[3:]
    sidecar = (tmp_path / "sub-1/sub-1_space-subject_mask.json").read_text()
    assert '"SpatialReference": "bids::sub-1/dwi/sub-1_fa.nii.gz"' in sidecar


def test_a_step_that_changes_what_it_loaded_does_not_change_what_the_next_one_loads(tmp_path):
    values = np.arange(1 << 20, dtype=np.int32) // 1000
    store.save(tmp_path / "result", values)
    store.load(tmp_path / "result")[:] = 0
    np.testing.assert_array_equal(store.load(tmp_path / "result"), values)
