"""Profiles: kernel matching on a phantom and on five real heads, and the error rate of the corrected tests."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from tractlapse.bundles.protocols import load_protocols
from tractlapse.core.subjects import Source
from tractlapse.io.tabular.tables import read_table
from tractlapse.profiles.centreline import find_tracts
from tractlapse.profiles.files import BrainFiles, find_atlas
from tractlapse.profiles.sampling import SubjectProfiles, sample_profiles
from tractlapse.profiles.tables import spread_rows
from tractlapse.registration.warp import Warp
from validation.common.cohorts import matching_study, null_rejections
from validation.common.measuring import DATA
from validation.common.running import tractlapse as run

HEADS = {
    "philips": "awkward/philips_32dir",
    "slab": "awkward/philips_slab",
    "distorted": "awkward/distorted_AP",
    "prisma": "rescans/sub-prisma/ses-1/dwi/sub-prisma_ses-1_dwi",
    "canon": "rescans/sub-canon/ses-1/dwi/sub-canon_ses-1_dwi",
}
MEASURES = ("fa", "mode", "norm")


def phantom():
    distances, profiles = matching_study(40)
    print("| Phantom, 40 subjects | Before matching | After |\n|---|---|---|")
    for name, values in (("Mean", distances.mean((0, 2))), ("Largest", distances.max((0, 2)))):
        print(f"| {name} distance of the centres from the true axis (mm) | {values[0]:.2f} | {values[1]:.2f} |")
    for name in MEASURES:
        before, after = np.std([[one.unmatched[name], one.matched[name]] for one in profiles], 0, ddof=1).mean(1)
        print(f"| Between-subject SD of {name} | {before:.4f} | {after:.4f} |")


def real_heads(folder):
    for name, stem in HEADS.items():
        (home := folder / f"bids/sub-{name}/dwi").mkdir(parents=True)
        for ending in ("nii.gz", "bval", "bvec", "json"):
            shutil.copyfile(DATA / f"{stem}.{ending}", home / f"sub-{name}_dwi.{ending}")
    shutil.copyfile(DATA / "rescans/dataset_description.json", folder / "bids/dataset_description.json")
    for level in ("participant", "group"):
        run(folder / "bids", folder / "out", level, "--analyses", "profiles")
    show_spread("nonlinear", read_table(folder / "out/group/profiles_matching.tsv"))
    show_spread("affine", affine_only(folder / "out"))


def affine_only(out):
    """The same atlas and subjects, without the nonlinear part of their registration."""
    atlas, subjects = find_atlas(out / "group/atlas", out / "elsewhere").read(), {}
    tracts = find_tracts(atlas, load_protocols())
    for name in HEADS:
        endings = ("tensor_desc-template_dwimap.nii.gz", "fov_mask.nii.gz", "velocity_xfm.nii.gz", "velocity_xfm.json")
        brain = BrainFiles(*(Source(next(out.glob(f"sub-{name}/dwi/*{ending}"))) for ending in endings)).read()
        warp = Warp.linear(brain.mni.warp.affine @ np.linalg.inv(atlas.mni.warp.affine))
        visits = {"": lambda field=brain.field: (field, None)}
        subjects[name] = SubjectProfiles({}, sample_profiles(tracts, atlas, brain, warp, visits))
    return spread_rows(subjects)


def show_spread(registration, rows):
    rows = [row for row in rows if row.get("sd_after")]
    print(
        f"\n| SD of five heads, {registration} | Before matching | After | Bundles with a lower SD |\n|---|---|---|---|"
    )
    for part, name in ((part, name) for part in ("", "Cingulum") for name in MEASURES):
        own = [row for row in rows if row["measure"] == name and row["bundle"].startswith(part)]
        before, after = np.array([[row["sd_before"], row["sd_after"]] for row in own], float).T
        lower = f"{(after < before).sum()} of {len(own)}"
        print(f"| {name}, {part or 'all'} | {before.mean():.4f} | {after.mean():.4f} | {lower} |")
    print(f"\nThe median shift is {np.median([float(row['shift_mm']) for row in rows]):.2f} mm.")


def main():
    phantom()
    print("\n| Test | Rejections in 1,000 null studies |\n|---|---|")
    for (term, group), rate in null_rejections(1000, 1000).items():
        print(f"| {term}, {group} | {rate:.1%} |")
    with tempfile.TemporaryDirectory() as folder:
        real_heads(Path(folder))


if __name__ == "__main__":
    main()
