"""Accuracy of the lesion profiles: a simulated cohort, a crossing bundle, and real lesion shapes in real rescans."""

from dataclasses import replace

import numpy as np

from tractlapse.geometry import Volume
from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.statistics import regressions
from tractlapse.lesions.tables import tabulate
from tractlapse.registration.heads import Likeness, register_heads
from tractlapse.registration.space import Placement
from tractlapse.simulate.block import Block, patient
from tractlapse.simulate.lesions import Plaque
from validation.common.lesion_shapes import DAMAGE, fitted_scan, shapes_in, view_of
from validation.common.measuring import DATA

PATIENTS = 30
MODEL = DamageModel()


def profile(block):
    return tabulate(measure_lesions({"": block.view()}), "", MODEL).patient


def cohorts():
    print("| Voxels | Error of axonal loss from ΔAD: mean, worst | From the T1w | ΔAD intercept | ΔRD intercept |")
    print("|---|---|---|---|---|")
    for voxel_mm in (2.0, 3.0):
        blocks = [patient(number, voxel_mm) for number in range(PATIENTS)]
        profiles, truth = [profile(block) for block in blocks], [100 * block.plaques[0].loss for block in blocks]
        errors = (np.array([rows[0][name] for rows in profiles]) - truth for name in ("axonal_loss", "axonal_loss_t1"))
        cells = " | ".join(f"{error.mean():+.1f}, {np.abs(error).max():.1f} points" for error in errors)
        named = [row | {"participant_id": n, "session_id": ""} for n, rows in enumerate(profiles) for row in rows]
        ad, rd = regressions(named)[:2]
        print(f"| {voxel_mm:g} mm | {cells} | {ad['intercept']:.3f} | {rd['intercept']:.3f} |")


def crossing():
    block = Block([Plaque((0.3, 0.2, 0.6), 6)])
    plain, crossed = profile(block)[0], profile(replace(block, crossing=0.3))[0]
    print("\n| Bias from a 30 % crossing bundle | Without the correction | With it |\n|---|---|---|")
    for name in ("delta_ad", "delta_rd"):
        raw = (crossed[f"{name}_raw"] / crossed["contrast"]) - (plain[f"{name}_raw"] / plain["contrast"])
        print(f"| {name} | {raw:+.3f} | {crossed[name] - plain[name]:+.3f} |")


def rescans():
    scans = [fitted_scan(DATA / f"rescans/sub-prisma/ses-{n}/dwi/sub-prisma_ses-{n}_dwi") for n in (1, 3)]
    motion = register_heads(*(Likeness.of(one.head) for one in scans))
    mask = shapes_in(scans[0].head, 4)
    views = {
        "first": view_of(scans[0], mask, DAMAGE),
        "second": replace(
            view_of(scans[1], Volume(mask.data, motion @ mask.affine), DAMAGE), placement=Placement(motion)
        ),
    }
    tables = tabulate(measure_lesions(views), "second", MODEL)
    followed = [row for row in tables.lesions if "change_rd" in row]
    print(
        f"\n| Change between 3 mm rescans | Patient | Each of {len(followed)} lesions, RMS | Within twice its noise |"
    )
    print("|---|---|---|---|")
    for name in ("change_ad", "change_rd", "change_rd_myelin"):
        change, noise = np.array([(row[name], row["change_noise"]) for row in followed]).T
        rms, within = np.sqrt(np.mean(change**2)), (np.abs(change) < 2 * noise).sum()
        print(f"| {name} | {tables.patient[0][name]:+.3f} | {rms:.3f} | {within} |")


if __name__ == "__main__":
    cohorts()
    crossing()
    rescans()
