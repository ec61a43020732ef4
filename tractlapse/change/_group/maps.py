"""One visit on the common fibres: its values, its change since the baseline, their variances, and their file."""

import itertools
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tractlapse.anatomy._pathways import FIBRE_DEGREES, Anatomy
from tractlapse.anatomy._tracing import COASTING
from tractlapse.change._group.template import Template
from tractlapse.change._sites import unmixing_readers
from tractlapse.change.channels import reduce_scans
from tractlapse.core._gathering import rows_of
from tractlapse.core.arrays import Array, BoolArray, FloatArray, IntArray, unit
from tractlapse.core.errors import bad_file
from tractlapse.core.geometry import Volume
from tractlapse.core.scan import AlignedScan
from tractlapse.io.storage.files import atomic

ENDING = "space-MNI152NLin2009aSym_desc-fibres_maps.npz"
FORMAT_VERSION = 1
RERUN = "Run the participant level again"
UNIT, MOST_TURN = 127, 4  # the length of a stored direction, and the most that a component may differ: about 2°
LEAST_MATCHED = 0.999  # of the fibres; rounding may decide a few otherwise on another machine
LEAST_SIGNAL = 0.2  # of the brain's median; less is outside the head, or a void
NOISE_BLUR = 0.15  # of a voxel's noise variance, what the blur leaves


@dataclass(frozen=True)
class FibreMaps:
    """Arrays are (2, sites), anisotropy and then diffusivity, with NaN where the visit does not show a site."""

    value: FloatArray  # the fibre's amplitude over the mean signal; µm²/ms
    variance: FloatArray  # from the scan's noise alone
    change: FloatArray | None  # since the baseline, in percent of the two visits' mean; None at the baseline
    change_variance: FloatArray | None
    bval: float  # s/mm², the mean of the shells that the values rest on
    noise: float  # as a share of the signal


def map_visit(
    template: Template, scan: AlignedScan, anatomy: Anatomy, measured: tuple[IntArray, FloatArray] | None = None
) -> FibreMaps:
    """Carry each common fibre into the subject, and read the scan there. `measured` is `Evidence.by_fibre`.

    A value is read along the subject's own fibre that runs the common one's way, or along the common one where the
    subject has none, so that a lost fibre reads low and not as missing.
    """
    assert anatomy.mni
    sites, peaks, warp = template.sites, anatomy.peaks, anatomy.mni.warp
    points = warp.apply(template.points)
    expected = np.einsum("vij,vkj->vki", warp.jacobians(template.points), template.anatomy.peaks.directions)
    expected = np.asarray(expected / (np.linalg.norm(expected, axis=2, keepdims=True) + 1e-12), np.float32)

    sums: FloatArray = np.zeros((2, 2, peaks.amounts.size), np.float32)
    if measured:
        sums[..., measured[0]] = measured[1]
    sums = sums.reshape(2, 2, -1, 3)
    pull, carried = COASTING * expected, np.zeros((2, 2, *expected.shape[:2]), np.float32)
    voxels, table = peaks.grid.to_voxel(points), rows_of(peaks.mask)
    for corner in itertools.product((0, 1), repeat=3):
        at = np.floor(voxels).astype(int) + corner
        rows = table.ravel()[np.ravel_multi_index(at.T, table.shape, mode="clip")]
        nearness = (np.prod(1 - np.abs(at - voxels), axis=1) * (rows >= 0)).astype(np.float32)
        cosines = expected @ peaks.directions[rows].mT  # (voxels, common, own)
        degrees = np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))
        agreement = np.where(expected.any(2, keepdims=True), np.exp(-((degrees / FIBRE_DEGREES) ** 2) / 2), 1)
        shares = nearness[:, None, None] * agreement
        pull += (shares * np.sign(cosines) * peaks.amounts[rows][:, None]) @ peaks.directions[rows]
        carried[0] += np.einsum("vco,svo->svc", shares, sums[0][:, rows])
        carried[1] += (nearness * sums[1][:, rows].sum(2))[..., None]

    (channels,) = reduce_scans([scan])
    look = channels.look(points, float(peaks.grid.voxel_mm[0]))
    shape, rank = look.shape[:, :5], sites.sources % 3
    guided = np.where(expected.any(2, keepdims=True), unit(pull + 1e-12), 0)
    readers = unmixing_readers(guided)[sites.homes, rank]
    directed = sites.directions.any(1)
    amplitude = np.where(directed, (readers * shape[sites.homes]).sum(1), np.linalg.norm(shape, axis=1)[sites.homes])
    seen = (Volume(scan.mask, scan.grid.affine).sample(points) > 0.9) & (look.signal > LEAST_SIGNAL)
    value = np.where(seen[sites.homes], np.stack([amplitude, look.diffusivity[sites.homes]]), np.nan)

    darkness = NOISE_BLUR / look.signal[sites.homes] ** 2
    weighted, unweighted = scan.gradients.weighted.sum(), (~scan.gradients.weighted).sum()
    attenuation = np.exp(-2 * channels.low_bval * value[1])
    of_diffusivity = (channels.noise / channels.low_bval) ** 2 * (1 / weighted + attenuation / unweighted)
    of_amplitude = channels.variance / 5 * np.where(directed, (readers**2).sum(1), 1)
    variance = darkness * np.stack([of_amplitude, of_diffusivity])
    facts = 1000 * channels.low_bval, channels.noise
    if not measured:
        return FibreMaps(value, variance, None, None, *facts)
    score, information = carried[:, :, sites.homes, rank].swapaxes(0, 1)
    information = np.where(information > 1, information, np.nan)  # with less, the SD is above 100 %
    return FibreMaps(value, variance, 100 * score / information, 1e4 / information, *facts)


def write_maps(path: Path, maps: FibreMaps, template: Template) -> None:
    arrays = {name: np.asarray(value, np.float32) for name, value in vars(maps).items() if value is not None}
    write_arrays(path, {**fibre_arrays(template), **arrays})


def read_maps(path: Path, template: Template) -> FibreMaps:
    stored = read_arrays(path, ("fibre", "direction", "value", "variance", "bval", "noise"), RERUN)
    place, same = _matched_fibres(stored, template)
    if same.mean() < LEAST_MATCHED:
        raise bad_file(path, "was made by a version of tractlapse whose common fibres are not this one's", RERUN)
    known = np.where(same, np.float32(1), np.float32(np.nan))
    value, variance = (stored[name][:, place] * known for name in ("value", "variance"))
    change, spread = (stored[n][:, place] * known if n in stored else None for n in ("change", "change_variance"))
    return FibreMaps(value, variance, change, spread, float(stored["bval"]), float(stored["noise"]))


def fibre_arrays(template: Template) -> dict[str, Array]:
    """What a file says of its fibres. Their numbers alone would not do: they stay when a pathway's course turns."""
    return {"fibre": template.numbers, "direction": np.rint(UNIT * template.sites.directions).astype(np.int8)}


def _matched_fibres(stored: dict[str, Array], template: Template) -> tuple[IntArray, BoolArray]:
    """Each site's place in the file, and whether the fibre there is the same one."""
    own = fibre_arrays(template)
    place = np.minimum(np.searchsorted(stored["fibre"], own["fibre"]), len(stored["fibre"]) - 1)
    turned = np.abs(stored["direction"][place].astype(np.int16) - own["direction"]).max(1)
    return place, (stored["fibre"][place] == own["fibre"]) & (turned <= MOST_TURN)


def write_arrays(path: Path, arrays: dict[str, Array]) -> None:
    """As numpy's savez, but without the time of day, so that the same result is the same file."""
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        for name, values in {"format_version": np.array(FORMAT_VERSION), **arrays}.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED
            with archive.open(entry, "w") as file:
                np.lib.format.write_array(file, values, allow_pickle=False)


def read_arrays(path: Path, needed: tuple[str, ...], remedy: str) -> dict[str, Array]:
    try:
        with zipfile.ZipFile(path) as archive:
            stored = {name.removesuffix(".npy"): _entry(archive, name) for name in archive.namelist()}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise bad_file(path, f"cannot be read ({error})", remedy) from error
    if lacking := [name for name in ("format_version", *needed) if name not in stored]:
        raise bad_file(path, f"has no array named {lacking[0]}", remedy)
    if stored["format_version"] > FORMAT_VERSION:
        raise bad_file(path, "was written by a later tractlapse", "Upgrade tractlapse")
    return stored


def _entry(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
