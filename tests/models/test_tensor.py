import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.transform import Rotation

from tractlapse.core.geometry import Grid
from tractlapse.models import tensor
from tractlapse.models.tensor import COLUMNS, ROWS, SQUARE, TensorField
from tractlapse.registration.tensor_files import read_tensors, write_tensors
from tractlapse.tracking.tensor import principal_projector


def turned(values, seed):
    rotation = Rotation.random(rng=seed).as_matrix()
    return (rotation @ np.diag(values) @ rotation.T)[ROWS, COLUMNS][None].astype(np.float32), rotation


def random_field(seed, share=0.7):
    random = np.random.default_rng(seed)
    mask = random.random((5, 6, 7)) < share
    axes = Rotation.random(mask.sum(), rng=seed).as_matrix()
    components = tensor.composed(random.uniform(0.2, 2, (mask.sum(), 3)), axes)
    return TensorField.rounded(Grid(mask.shape, np.diag([2.0, 2, 2, 1])), mask, components)


@given(st.lists(st.sampled_from([-0.3, 0.0, 0.4, 0.401, 1.7, 3.0]), min_size=3, max_size=3), st.integers(0, 99))
def test_eigenvalues_are_found_even_when_they_repeat(values, seed):
    components, _ = turned(values, seed)
    found, vectors = tensor.eigen(components)
    assert found[0] == pytest.approx(sorted(values, reverse=True), abs=1e-5)
    assert tensor.composed(found, vectors) == pytest.approx(components, abs=1e-5)


@given(st.floats(0.3, 0.98), st.floats(0.05, 1), st.integers(0, 99))
def test_the_closed_form_gives_the_principal_direction(second, third, seed):
    values = np.array([1, second, second * third])
    components, axes = turned(values - values.mean(), seed)
    projector = np.array(principal_projector(*components[0].astype(float)))[SQUARE]
    assert projector / np.trace(projector) == pytest.approx(np.outer(axes[:, 0], axes[:, 0]), abs=1e-3)


def test_measures_agree_with_dipy():
    from dipy.reconst import dti

    field = random_field(0)
    square = field.components[:, SQUARE].astype(float)
    values = np.linalg.eigvalsh(square)[:, ::-1]
    expected = {"fa": dti.fractional_anisotropy(values), "md": values.mean(1), "ad": values[:, 0]}
    expected |= {"rd": dti.radial_diffusivity(values), "mode": dti.mode(square), "norm": dti.norm(square)}
    for name, truth in expected.items():
        assert getattr(field, name).data[field.mask] == pytest.approx(truth, abs=1e-4), name


def test_the_logarithm_is_scipys_and_the_exponential_undoes_it():
    components, _ = turned([1.7, 0.5, 0.2], 3)
    assert tensor.logarithm(components)[0, SQUARE] == pytest.approx(
        linalg.logm(components[0, SQUARE].astype(float)), abs=1e-5
    )
    assert tensor.exponential(tensor.logarithm(components)) == pytest.approx(components, abs=1e-5)


def test_a_shear_turns_a_fibre_that_crosses_it_and_leaves_one_along_it():
    along_x, along_y = np.array([[1.7, 0.3, 0.2, 0, 0, 0], [0.3, 1.7, 0.2, 0, 0, 0]], np.float32)
    sheared = tensor.reoriented(np.stack([along_x, along_y]), np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]]))
    assert sheared == pytest.approx(np.array([along_x, [1, 1, 0.2, 0.7, 0, 0]]), abs=1e-5)


def test_the_mean_ignores_order_and_absent_voxels():
    fields = [random_field(seed) for seed in range(4)]
    mean = tensor.mean_field(fields)
    assert np.array_equal(mean.components, tensor.mean_field(fields[::-1]).components)
    alone = fields[0].mask & ~np.any([field.mask for field in fields[1:]], 0)
    assert alone.any()
    assert np.array_equal(mean.volume.data[alone], fields[0].volume.data[alone])


def test_files_hold_the_upper_triangle_by_rows_and_come_back_exactly(tmp_path):
    import nibabel as nib

    field = random_field(1)
    write_tensors(path := tmp_path / "tensor.nii.gz", field)
    assert np.array_equal(nib.load(path).get_fdata()[field.mask], field.components[:, SQUARE[np.triu_indices(3)]])
    assert np.array_equal(read_tensors(path).components, field.components)


def test_the_closed_form_gives_numpys_eigenvalues_also_where_they_coincide():
    components = np.r_[
        np.random.default_rng(0).normal(size=(200, 6)), [[1, 1, 1, 0, 0, 0], [2, 1, 1, 0, 0, 0], [0] * 6]
    ]
    matrices = np.zeros((len(components), 3, 3))
    matrices[:, ROWS, COLUMNS] = matrices[:, COLUMNS, ROWS] = components
    np.testing.assert_allclose(tensor.eigenvalues(components).T, np.linalg.eigvalsh(matrices)[:, ::-1], atol=1e-3)
