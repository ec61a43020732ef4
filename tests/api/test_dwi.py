"""A scan in memory is read as the same scan in a file is."""

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table

from tractlapse import DWI, InputError, detect_change
from tractlapse.simulate.tiny import BVALS, BVECS, LAS, voxels, write_run

TILTED = nib.affines.from_matvec(2 * nib.eulerangles.euler2mat(0.3, 0.1, -0.2), [5, 6, 7])
IMAGE = nib.Nifti1Image(voxels(), LAS)


@pytest.mark.parametrize("affine", [LAS, TILTED, TILTED[:, [1, 0, 2, 3]]])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image, nib.MGHImage])
def test_arrays_and_a_gradient_table_mean_what_the_files_do(tmp_path, affine, kind):
    loaded, image = DWI.load(write_run(tmp_path / "a.nii.gz", affine=affine)), kind(voxels(), affine)
    for table in ((BVALS, BVECS), (BVALS.tolist(), BVECS.T), (gradient_table(BVALS, bvecs=BVECS),)):
        held = DWI(image, *table)
        np.testing.assert_allclose(held._gradients.directions, loaded._gradients.directions, atol=1e-5)
        np.testing.assert_allclose(held.bvecs, BVECS, atol=1e-5)
        np.testing.assert_allclose(held.image.affine, affine, atol=1e-5)
        np.testing.assert_array_equal(held.image.dataobj, voxels())


def test_what_is_assumed_is_said_and_the_callers_array_is_left_alone():
    data = voxels().astype(np.float32)
    data[0, 0, 0, 0] = np.nan
    with pytest.warns(UserWarning, match="NaN"):
        held = DWI(nib.Nifti1Image(data, LAS), BVALS, BVECS)
    assert np.isnan(data[0, 0, 0, 0]) and held.image.dataobj[0, 0, 0, 0] == 0


@pytest.mark.parametrize(
    ("cause", "arguments"),
    [
        ("Give a nibabel image", (voxels(), BVALS, BVECS)),
        ("left cannot be told from right", (nib.Nifti1Image(voxels(), None), BVALS, BVECS)),
        ("3-D image", (IMAGE.slicer[..., 0], BVALS, BVECS)),
        ("needs bvecs", (IMAGE, BVALS)),
        ("bvals: has the shape", (IMAGE, BVALS[1:], BVECS)),
        ("bvecs: has the shape", (IMAGE, BVALS, BVECS[:, :2])),
        ("no array of numbers", (IMAGE, "a.bval", "a.bvec")),
        ("in s/mm²", (IMAGE, BVALS / 1000, BVECS)),
        ("no b = 0 volume", (IMAGE.slicer[..., 1:], BVALS[1:], BVECS[1:])),
        ("too few diffusion directions", (IMAGE.slicer[..., :5], BVALS[:5], BVECS[:5])),
    ],
)
def test_bad_input_is_named(cause, arguments):
    with pytest.raises(InputError, match=cause):
        DWI(*arguments)


def test_mistaken_arguments_are_refused_before_any_work():
    scan = DWI(IMAGE, BVALS, BVECS)
    with pytest.raises(InputError, match=r"followup is a str.*DWI.load"):
        detect_change(scan, "b.nii.gz")
    for option in ({"registration": "affine"}, {"qc_policy": "go"}, {"threads": 0}):
        with pytest.raises(InputError, match=next(iter(option))):
            detect_change(scan, scan, **option)
