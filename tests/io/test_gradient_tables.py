import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from tractlapse.core.errors import InputError
from tractlapse.core.scan import Gradients
from tractlapse.io.imaging.gradients import read_gradients, write_gradients
from tractlapse.io.storage.text import read_text
from tractlapse.simulate.tiny import BVALS, BVECS, LAS

WORLD = BVECS * [-1, 1, 1]  # what BVECS means for an image stored right to left
ORDERS = ["LAS", "RAS", "LPS", "PSR", "ASL", "IRA"]


def stored(order, degrees=(0, 0, 0)):
    """The affine of an oblique image whose voxels are stored in this order."""
    change = nib.orientations.ornt_transform(
        nib.orientations.axcodes2ornt("LAS"), nib.orientations.axcodes2ornt(tuple(order))
    )
    tilt = np.eye(4)
    tilt[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    return tilt @ np.diag([-2.0, 2.5, 3, 1]) @ nib.orientations.inv_ornt_aff(change, (4, 5, 3))


def spelled(rows, separator=" ", mark=".", form="{:.6f}", newline="\n"):
    return "".join(separator.join(form.format(x).replace(".", mark) for x in row) + newline for row in rows)


def read(folder, bval=None, bvec=None, affine=LAS, encoding="utf-8"):
    paths = folder / "a.bval", folder / "a.bvec"
    paths[0].write_bytes((bval or spelled([BVALS])).encode(encoding))
    paths[1].write_bytes((bvec or spelled(BVECS.T)).encode(encoding))
    return read_gradients(paths, affine, 50)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@given(
    st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), (" ", ","), ("\t", ",")]
    ),
    st.sampled_from(["{:.6f}", "{:.8e}", "{:+.5f}", '"{:.6f}"', "{:g}"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["", "\n\n", "# from the scanner\n", "sep=;\n"]),
    st.booleans(),
)
def test_every_spelling_reads_the_same(folder, marks, form, newline, encoding, opening, columns):
    texts = [
        opening + spelled(rows.T if columns else rows, *marks, form, newline) for rows in (BVALS[None] * 1.0, BVECS.T)
    ]
    table = read(folder, *texts, encoding=encoding).gradients
    np.testing.assert_array_equal(table.bvals, BVALS)
    np.testing.assert_allclose(table.directions, WORLD, atol=1e-4)


@given(st.text("0123456789 .,;-e\nna#", max_size=60))
def test_any_text_gives_a_table_or_a_message(folder, text):
    try:
        table = read(folder, text or " ").gradients
    except InputError as error:
        assert "a.bv" in str(error)
    else:
        assert len(table) == len(BVALS)


@pytest.mark.parametrize("order", ["LAS", "RAS"])
def test_fsl_vectors_are_radiological_whichever_way_the_image_is_stored(tmp_path, order):
    np.testing.assert_allclose(read(tmp_path, affine=stored(order)).gradients.directions, WORLD, atol=1e-5)


@given(st.sampled_from(ORDERS), st.tuples(*[st.floats(-20, 20)] * 3))
def test_the_three_formats_agree_for_any_storage(folder, order, degrees):
    affine, tilt = stored(order, degrees), Rotation.from_euler("xyz", degrees, degrees=True).as_matrix()
    truth = WORLD @ tilt.T
    write_gradients(folder / "a.bval", folder / "a.bvec", Gradients(BVALS, truth), affine)
    np.savetxt(folder / "a.b", np.c_[truth, BVALS], header="command_history: mrconvert")
    np.savetxt(folder / "b_table.txt", np.c_[BVALS, WORLD * [-1, -1, 1]])
    for names in (["a.bval", "a.bvec"], ["a.b"], ["b_table.txt"]):
        found = read_gradients([folder / name for name in names], affine, 50).gradients
        np.testing.assert_allclose(found.directions, truth, atol=1e-5)


def test_baselines_may_have_a_small_b_and_any_vector(tmp_path):
    bvecs = np.r_[[[np.nan] * 3, [0.6, 0.8, 0]], BVECS]
    table = read(tmp_path, spelled([np.r_[0, 5, BVALS]]), spelled(bvecs))
    assert table.usable.all() and not table.gradients.bvals[:3].any() and not table.gradients.directions[:3].any()
    assert "b up to 5" in table.notes[0]


def test_a_trace_volume_is_marked(tmp_path):
    table = read(tmp_path, spelled([np.r_[BVALS, 1000]]), spelled(np.r_[BVECS, [[0, 0, 0]]]))
    assert table.usable.tolist() == [True] * 9 + [False]


def test_shortened_vectors_lower_one_nominal_b_value(tmp_path):
    lengths = np.array([0, 1, 1, 1, 1, 0.5, 0.5, 0.5, 0.5])
    table = read(tmp_path, bvec=spelled(BVECS * lengths[:, None]))
    np.testing.assert_allclose(table.gradients.bvals, 1000 * lengths**2, atol=0.1)
    already = read(tmp_path, spelled([1000 * lengths**2]), spelled(BVECS * lengths[:, None]))
    np.testing.assert_allclose(already.gradients.bvals, 1000 * lengths**2)


def test_other_lengths_are_only_normalised(tmp_path):
    table = read(tmp_path, bvec=spelled(BVECS * np.linspace(0.5, 3, 9)[:, None]))
    np.testing.assert_array_equal(table.gradients.bvals, BVALS)
    np.testing.assert_allclose(table.gradients.directions, WORLD, atol=1e-5)
    assert "scaled to length 1" in table.notes[0]


@pytest.mark.parametrize(
    ("bval", "cause"),
    [
        ("0 500 500 500 500 1,000 1,000 1,000 1,000", "thousands separator"),
        ("0 500 500 500 500 1.000 1.000 1.000 1.000", "thousands separator"),
        ("0 1 1 1 1 2 2 2 2", "s/mm²"),
        ("0" + " 1e9" * 8, "s/mm²"),
        ("0 1000 1000", "9 directions, but a.bval has 3"),
        ("0 1000 1OOO", "'1OOO'"),
        ("0 -1000" + " 1000" * 7, "b-value 2 is -1000"),
        ("0 nan" + " 1000" * 7, "b-value 2 is nan"),
        ("0 1000 1000\n1000", "line 2 holds 1"),
        ("\n", "no numbers"),
    ],
)
def test_a_faulty_table_names_its_cause(tmp_path, bval, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, bval)


def test_a_table_in_the_other_column_order_is_refused(tmp_path):
    np.savetxt(tmp_path / "a.b", np.c_[BVALS, BVECS])
    with pytest.raises(InputError, match="b-values in column 1"):
        read_gradients([tmp_path / "a.b"], LAS, 50)


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a.tsv").write_bytes("a\ncafé".encode("cp1252"))
    with pytest.raises(InputError, match="line 2 is not UTF-8"):
        read_text(tmp_path / "a.tsv")


def test_real_tables_read_as_dipy_reads_them(data):
    from dipy.io.gradients import read_bvals_bvecs

    paths = sorted((data / "layouts").rglob("*.bval"))
    assert len(paths) > 60
    for path in paths:
        bvals, bvecs = read_bvals_bvecs(str(path), str(path.with_suffix(".bvec")))
        table = read_gradients([path, path.with_suffix(".bvec")], LAS, 50)
        weighted = bvals > 50
        assert table.usable.all()
        np.testing.assert_allclose(table.gradients.bvals, bvals * weighted)
        np.testing.assert_allclose(table.gradients.directions[weighted], bvecs[weighted] * [-1, 1, 1], atol=2e-3)
    grid = read_gradients([data / "layouts/dipy/dsi515_b_table.txt"], LAS, 50).gradients
    assert len(grid) == 515 and grid.directions[1].tolist() == [1, 0, 0]
