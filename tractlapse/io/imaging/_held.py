"""Images and gradient tables that are already in memory. They pass the same checks as files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Grid, Volume
from tractlapse.core.scan import Scan
from tractlapse.io.imaging.gradients import _bvalues, _table_of, bvec_to_world
from tractlapse.io.imaging.images import ImageHeader, _dimensions, _placement
from tractlapse.io.imaging.scans import _load, _part_of, _table, _usable
from tractlapse.io.imaging.sidecars import describe_run
from tractlapse.settings.inputs import Reading


def scan_of(image: Any, bvals: Any, bvecs: Any, sidecar: Mapping[str, Any], reading: Reading) -> Scan:
    """`bvecs` is (3, volumes) or (volumes, 3), in FSL's convention."""
    header = _header(image, "image")
    if header.volumes == 1:
        raise bad_file("image", "is a 3-D image, not a series of diffusion volumes", "Give the 4-D scan")
    values, vectors = np.squeeze(_numbers(bvals, "bvals")), _numbers(bvecs, "bvecs")
    if values.shape != (header.volumes,):
        raise bad_file("bvals", f"has the shape {values.shape}", f"Give one for each of {header.volumes} volumes")
    if vectors.shape not in ((3, header.volumes), (header.volumes, 3)):
        raise bad_file("bvecs", f"has the shape {vectors.shape}", f"Give one of ({header.volumes}, 3)")
    # As words, in the way of a file, but with no decimal mark that could be taken for a separator.
    words = np.array([f"{value:.17e}" for value in values])
    table = _table_of(
        _bvalues(Path("bvals"), words),
        vectors.T if len(vectors) == 3 else vectors,
        bvec_to_world(header.grid.affine),
        reading.b0_threshold,
    )
    return _load(_usable([_part_of(describe_run(header.path, (), sidecar), header, table, reading)], reading))


def b0s_of(image: Any, name: str) -> Scan:
    """An image whose volumes all have b = 0."""
    header, reading = _header(image, name), Reading()
    run = describe_run(header.path, (), {})
    return _load([_part_of(run, header, _table(run, header, reading, needs_table=False), reading)])


def volume_of(image: Any, name: str) -> Volume:
    """A 3-D image as float32, with zero for values that are not finite."""
    header = _header(image, name)
    if header.volumes > 1:
        raise bad_file(name, f"holds {header.volumes} volumes", "Give a 3-D image")
    data = np.array(header._held, np.float32, order="C")[..., 0]
    return Volume(np.nan_to_num(data, copy=False, posinf=0, neginf=0), header.grid.affine)


def _header(image: Any, name: str) -> ImageHeader:
    if not isinstance(image, nib.spatialimages.SpatialImage):
        raise bad_file(name, f"is a {type(image).__name__}", "Give a nibabel image, as nib.Nifti1Image(array, affine)")
    data, path = np.asanyarray(image.dataobj), Path(name)
    if data.dtype.kind not in "biuf":
        raise bad_file(name, "holds complex or colour values", "Give the magnitude image")
    is_nifti = isinstance(image.header, nib.Nifti1Header)
    nifti: Any = image.header.copy() if is_nifti else nib.Nifti1Header()
    nifti.set_data_shape(data.shape)
    # nibabel, too, writes the image's affine where the header has another.
    if image.affine is not None and not (is_nifti and np.allclose(image.affine, nifti.get_best_affine())):
        nifti.set_sform(image.affine, "aligned")
        nifti["qform_code"] = 0
    shape, volumes = _dimensions(path, nifti)
    affine, notes = _placement(path, nifti)
    _, phase_axis, slice_axis = nifti.get_dim_info()
    held = data.reshape(*shape, volumes)
    return ImageHeader(path, Grid(shape, affine), volumes, data.dtype, 0, 1.0, 0.0, phase_axis, slice_axis, notes, held)


def _numbers(values: Any, name: str) -> FloatArray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError) as error:
        raise bad_file(name, "is no array of numbers", "Give the numbers, or read files with DWI.load") from error
