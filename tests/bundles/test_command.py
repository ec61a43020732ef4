import nibabel as nib
import numpy as np
import pytest

from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.naming import Naming
from tractlapse.simulate.dataset import write_study, write_visit
from tractlapse.simulate.samples import small_scan
from validation.common.running import steps, table, tractlapse

pytestmark = pytest.mark.slow

OPTIONS = ("--analyses", "bundles", "--preprocessed", "--nprocs", 1, "--tract-format", "tck")
SOME = ("--bundles", "Corticospinal", "Arcuate", "FornixLeft")
# Where each bundle of the paper lies on average, in MNI mm.
CENTRES = {
    "Corticospinal": (17, -22, 10),
    "Uncinate": (28, 18, -12),
    "Cingulum": (8, -10, 34),
    "ForcepsMajor": (0, -65, 12),
}


def rows_of(out):
    return {
        (r["session_id"], r["bundle"], r["method"]): r for r in table(next(out.rglob("*_desc-bundles_measures.tsv")))
    }


def test_redrawn_and_manual_gates_rerun_only_the_selection(tmp_path):
    bids, out, rois = tmp_path / "bids", tmp_path / "out", tmp_path / "rois"
    write_visit(bids, Naming("sub-1", "ses-1"), small_scan(0))
    write_visit(bids, Naming("sub-1", "ses-2"), small_scan(1, injured=True))
    write_study(bids, {"sub-1": "patient"}, {"ses-1": 0, "ses-2": 300})
    tractlapse(bids, out, "participant", *OPTIONS, *SOME)
    first = rows_of(out)
    assert len(first) == 2 * 5 * 3
    assert first["ses-1", "FornixLeft", "alisa"]["fa"] == "n/a" != first["ses-1", "FornixLeft", "alisa"]["note"]
    left, right = (
        float(first["ses-2", name, "alisa"]["fa"]) - float(first["ses-1", name, "alisa"]["fa"])
        for name in ("ArcuateLeft", "ArcuateRight")
    )
    assert left < -0.1 and abs(right) < 0.02
    lines = read_tracts(next(out.rglob("*ses-1*ArcuateLeft_desc-alisa_tractogram.tck")))
    assert len(lines) == int(first["ses-1", "ArcuateLeft", "alisa"]["streamlines"])

    rois.mkdir()
    for path in out.glob("sub-1/gates/*CorticospinalLeft*"):
        (rois / path.name.replace("sub-1", "sub-1_ses-1")).write_bytes(path.read_bytes())
    gate = next(out.glob("sub-1/gates/*ArcuateRight_not-medial*"))
    nib.save(nib.Nifti1Image(np.ones(nib.load(gate).shape, np.uint8), nib.load(gate).affine), rois / gate.name)
    tractlapse(bids, out, "participant", *OPTIONS, *SOME, "--rois", rois)
    assert all(
        name.endswith(("_gates", "select_bundles", "estimate_changes", "report_bundles", "report_template"))
        and "place" not in name
        for name in steps(out)
    )
    second = rows_of(out)
    assert second["ses-1", "ArcuateRight", "alisa"]["note"].startswith("no streamline passes the gates")
    assert second["ses-1", "ArcuateRight", "atlas"] == first["ses-1", "ArcuateRight", "atlas"]
    assert second["ses-1", "CorticospinalLeft", "manual"] == first["ses-1", "CorticospinalLeft", "alisa"] | {
        "method": "manual",
        "note": "n/a",  # the user's gates do not rest on MNI space, which the phantom matches poorly
    }
    assert second["ses-2", "CorticospinalLeft", "manual"]["note"] == "no AND gate was drawn for this visit"

    tractlapse(bids, out, "group", *OPTIONS)
    assert table(out / "group/bundles.tsv") == list(second.values())
    assert all(row["p"] == "n/a" and "not computed" in row["note"] for row in table(out / "group/bundles_change.tsv"))


def test_every_bundle_is_found_on_a_real_scan_and_the_papers_on_their_sides(data, tmp_path):
    (home := tmp_path / "bids/sub-1/dwi").mkdir(parents=True)
    for ending in ("nii.gz", "bval", "bvec", "json"):
        (home / f"sub-1_dwi.{ending}").symlink_to(data / f"awkward/philips_32dir.{ending}")
    (tmp_path / "bids/dataset_description.json").write_text('{"Name": "one", "BIDSVersion": "1.10.0"}')
    tractlapse(
        tmp_path / "bids", out := tmp_path / "out", "participant", "--analyses", "bundles", "--tract-format", "tck"
    )
    for key, row in rows_of(out).items():
        assert (0.25 if "Fornix" in key[1] else 0.3) < float(row["fa"]) < 0.65, key  # the fornix lies in fluid
    to_scan = np.loadtxt(next(out.rglob("*to-scan_mode-points_xfm.txt")))
    native = nib.load(next(out.rglob("sub-1_model-tensor_param-fa_dwimap.nii.gz")))
    middle = nib.affines.apply_affine(native.affine, np.argwhere(native.get_fdata() > 0)).mean(0)
    for stem, (x, y, z) in CENTRES.items():
        for side, sign in (("Left", -1), ("Right", 1)) if x else (("", 0),):
            points = read_tracts(next(out.rglob(f"*tract-{stem}{side}_desc-alisa_tractogram.tck"))).points
            assert points.mean(0) == pytest.approx([sign * x, y, z], abs=15), stem
            # The side is judged in the scanner's own coordinates, which no registration can have mirrored.
            assert sign * (nib.affines.apply_affine(to_scan, points)[:, 0].mean() - middle[0]) >= 4 * abs(sign)
