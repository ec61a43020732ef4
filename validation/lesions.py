"""Accuracy of the lesion profiles, on cases that break the method's assumptions. Give names to run only those parts."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.cohort_model import course
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.statistics import regressions
from tractlapse.lesions.tables import tabulate
from tractlapse.lesions.visit import Masks, View
from tractlapse.registration.heads import Likeness, register_heads
from tractlapse.registration.space import Placement
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate.block import Block, patient
from tractlapse.simulate.lesions import Plaque
from tractlapse.stats.cohort import resolve_design
from validation.common.lesion_rims import Host, real_shapes
from validation.common.lesion_shapes import DAMAGE, balls, fitted_scan, shapes_in, sites, view_of
from validation.common.measuring import DATA

Rows = Sequence[dict[str, Any]]

PATIENTS, REPEATS, LOSS, SITES, COHORTS = 20, 5, 0.3, 20, 400
MODEL = DamageModel()
CASES: dict[str, dict[str, Any]] = {
    "As the method assumes": {},
    "Outline 1 mm too tight": {"outline_mm": -1},
    "Outline 0.5 mm too generous": {"outline_mm": 0.5},
    "Outline 1 mm too generous": {"outline_mm": 1},
    "Rim with 19 % loss": {"rim_share": 0.19 / LOSS},
    "30 % crossing all along the fibres": {"crossing": 0.3},
    "30 % crossing in the lesion alone": {"crossing": 0.3, "crossed_mm": (0, 6)},
    "The same at 60°": {"crossing": 0.3, "crossed_mm": (0, 6), "crossing_degrees": 60},
    "30 % crossing just outside it": {"crossing": 0.3, "crossed_mm": (7, 10)},
}
# The intervals' constants were set on awkward/philips_32dir.
OTHER_SCANS = ("clinical/elition_dwi", "clinical/sherbrooke_64dir")


def measured(view: View, *, widen: bool = True) -> tuple[Rows, Rows]:
    tables = tabulate(measure_lesions({"": view}, widen=widen), "", MODEL)
    return tables.patient, [row for row in tables.lesions if "delta_ad" in row]


def column(rows: Rows, name: str) -> FloatArray:
    return np.array([row[name] for row in rows if name in row], float)


def rms(rows: Rows, name: str, truth: float) -> str:
    return f"{np.sqrt(np.mean((column(rows, name) - truth) ** 2)):.2f}" if rows else "n/a"


def covered(rows: Rows, truths: dict[str, float]) -> str:
    hits = [(column(rows, f"{name}_low") <= at) & (at <= column(rows, f"{name}_high")) for name, at in truths.items()]
    return ", ".join(f"{hit.sum()} of {len(hit)}" for hit in hits)


def head(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")


def line(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def cohorts() -> None:
    head("Voxels", "Error of axonal loss: mean, worst", "From the T1w", "Intercepts", "The paper's loss over the true")
    for voxel_mm in (2.0, 3.0):
        blocks = [patient(number, voxel_mm) for number in range(PATIENTS)]
        profiles, truth = [measured(one.view())[0] for one in blocks], [100 * one.plaques[0].loss for one in blocks]
        cores = [rows[0] for rows in profiles]
        errors = (column(cores, name) - truth for name in ("axonal_loss", "axonal_loss_t1"))
        named = [row | {"participant_id": n, "session_id": ""} for n, rows in enumerate(profiles) for row in rows]
        ad, rd = regressions(named)[:2]
        cells = (f"{error.mean():+.1f}, {np.abs(error).max():.1f} points" for error in errors)
        paper = column(cores, "axonal_loss_paper").sum() / sum(truth)
        line(f"{voxel_mm:g} mm", *cells, f"{ad['intercept']:.3f}, {rd['intercept']:.3f}", f"{paper:.2f}")


def cases() -> None:
    head("Case", "Core loss", "Rim loss", "Myelin", "Covered: core loss, myelin", "Rim loss", "Flagged")
    for name, case in CASES.items():
        centres = np.random.default_rng(5).uniform(-1, 1, (REPEATS, 3))
        blocks = [Block([Plaque(tuple(at), 6, LOSS)], seed=100 + seed, **case) for seed, at in enumerate(centres)]
        cores, rims = zip(*(measured(block.view())[0][:2] for block in blocks), strict=True)
        means = [f"{column(rows, 'axonal_loss').mean():.0f} %" for rows in (cores, rims)]
        core = covered(cores, {"axonal_loss": 100 * LOSS, "delta_rd_myelin": MODEL.demyelinated_rd * (1 - LOSS)})
        rim, myelin = covered(rims, {"axonal_loss": 100 * LOSS * blocks[0].rim_share}), column(cores, "delta_rd_myelin")
        line(name, *means, f"{myelin.mean():.2f}", core, rim, sum("crossing" in row["note"] for row in cores))


def rims() -> None:
    """The rim's constants were set at 2 mm with a T1w of 1 mm. These shapes, sites and other voxels set none."""

    def show(name: str, truth: float, views: Sequence[View]) -> None:
        sharp, plain = ([measured(replace(one, t1w=one.t1w if own else None))[0] for one in views] for own in (1, 0))
        cores, with_t1w, without = [rows[0] for rows in sharp], [rows[1] for rows in sharp], [rows[1] for rows in plain]
        means = [column(rows, "axonal_loss").mean() for rows in (cores, with_t1w, without)]
        means += [column(without, "axonal_loss_outlined").mean(), 100 * column(with_t1w, "rim_by_t1w").mean()]
        held = (covered(rows, {"axonal_loss": 100 * LOSS * truth}) for rows in (with_t1w, without))
        line(name, f"{100 * LOSS * truth:.0f}", *(f"{mean:.0f}" for mean in means), *held)

    def stepped(share: float) -> Any:
        return lambda depth: np.where(depth > 1, 1, share) * (depth > 0)

    head(
        "Case", "True rim", "Core", "Rim", "Without the T1w", "If outlined exactly", "By the T1w", "Covered", "Without"
    )
    host, shapes, pale = Host.load(SITES, seed=2), real_shapes(SITES), 0.19 / LOSS
    for name, truth, damage, options in (
        ("Real shapes, even", 1, stepped(1), {}),
        ("Pale rim", pale, stepped(pale), {}),
        ("Paler rim", 0.4, stepped(0.4), {}),
        ("Fading over 1.25 mm", 0.4, lambda depth: np.clip(depth / 1.25, 0, 1), {}),
        ("Pale, rough outline", pale, stepped(pale), {"rough_mm": 0.4}),
        ("Even, outline 0.5 mm generous", 1, stepped(1), {"generous_mm": 0.5}),
        ("Pale, T1w of 1.3 mm", pale, stepped(pale), {"t1_mm": 1.3}),
        ("Even, T1w of 1.3 mm", 1, stepped(1), {"t1_mm": 1.3}),
        ("Even, blurred T1w", 1, stepped(1), {"t1_blur": 0.6}),
    ):
        show(name, truth, [host.view(shapes, LOSS, damage, **options)])
    for voxel_mm in (1.5, 3.0):
        plaques = [Plaque(tuple(np.random.default_rng(radius).uniform(-1, 1, 3)), radius, LOSS) for radius in (4, 5, 8)]
        blocks = [Block([plaque], voxel_mm, seed=seed, rim_share=pale) for seed, plaque in enumerate(plaques)]
        show(f"Pale, simulated at {voxel_mm:g} mm", pale, [block.view() for block in blocks])


def outlines() -> None:
    head("Scan", "Outline", "Patient's ΔAD, ΔRD", "Single lesions' RMS error", "Covered", "Half interval", "Flagged")
    truths = dict(zip(("delta_ad", "delta_rd"), DAMAGE, strict=True))
    for stem in OTHER_SCANS:
        real = fitted_scan(DATA / stem)
        view = view_of(real, balls(centres := sites(real, SITES), 5.5), DAMAGE)
        for error in (0, -1, 1):
            (core, *_), each = measured(View.of(view.tensors, Masks(balls(centres, 5.5 + error)), view.placement))
            means, errors = (f"{core[name]:.2f}" for name in truths), (rms(each, *truth) for truth in truths.items())
            halves = (f"{np.median(column(each, f'{name}_high') - column(each, name)):.2f}" for name in truths)
            flagged = sum("crossing" in row["note"] for row in each)
            line(
                stem,
                f"{error:+} mm",
                ", ".join(means),
                ", ".join(errors),
                covered(each, truths),
                ", ".join(halves),
                flagged,
            )


def load() -> None:
    real, every, pairs = fitted_scan(DATA / OTHER_SCANS[0]), [], []
    head("Mask", "ml", "Fibres used", "Patient's ΔAD, ΔRD", "The paper's")
    for number in range(1, 7):
        view = view_of(real, mask := shapes_in(real.head, number), DAMAGE)
        (core, *_), each = measured(view)
        total = (
            sum(value for row in each for name, value in row.items() if name.startswith("excluded")) + core["fibres"]
        )
        values = (f"{core[f'delta_ad{end}']:.2f}, {core[f'delta_rd{end}']:.2f}" for end in ("", "_paper"))
        line(number, round(np.count_nonzero(mask.data) / 1000), f"{100 * core['fibres'] / total:.1f} %", *values)
        every += each
        if widened := [row for row in each if "second lesion" in row["note"]]:
            strict = {row["lesion"]: row for row in measured(view, widen=False)[1]}
            pairs += [(strict.get(row["lesion"]), row) for row in widened]
    groups = {
        f"{low} to {high} fibres": [row for row in every if low <= row["fibres"] <= high]
        for low, high in ((1, 49), (50, 199), (200, 99999))
    }
    groups["Before widening"] = [before for before, _ in pairs if before]
    groups["The same, widened"] = [after for before, after in pairs if before]
    groups["Measurable only when widened"] = [after for before, after in pairs if not before]
    head("Lesions", "Count", "RMS error of ΔAD", "Of ΔRD", "Covered")
    for name, rows in groups.items():
        truths = {"delta_ad": DAMAGE[0], "delta_rd": DAMAGE[1]}
        line(name, len(rows), *(rms(rows, *truth) for truth in truths.items()), covered(rows, truths))


def rescans() -> None:
    head(
        "Person",
        "Case",
        "Patient's change of ΔRD",
        "Of myelin",
        "Growth",
        "Lesions' RMS error: myelin, growth",
        "Covered",
    )
    for person, visits in (("prisma", (1, 3)), ("canon", (1, 2))):
        then, now = (fitted_scan(DATA / f"rescans/sub-{person}/ses-{n}/dwi/sub-{person}_ses-{n}_dwi") for n in visits)
        motion, centres = register_heads(Likeness.of(then.head), Likeness.of(now.head)), sites(then, SITES)
        first = view_of(then, balls(centres, 5.5), DAMAGE)
        for name, grown, drawn, repair in (
            ("Unchanged", 0, 0, 0.0),
            ("1 mm wider, outlined anew", 1, 1, 0.0),
            ("1 mm wider, old outline", 1, 0, 0.0),
            ("Remyelinated by 0.10", 0, 0, -0.1),
        ):
            true, mask = (
                Volume(one.data, motion @ one.affine) for one in (balls(centres, 5.5 + mm) for mm in (grown, drawn))
            )
            later = View.of(view_of(now, true, (DAMAGE[0], DAMAGE[1] + repair)).tensors, Masks(mask), Placement(motion))
            tables = tabulate(measure_lesions({"then": first, "now": later}), "now", MODEL)
            truths = {"change_rd_myelin": repair, "growth_mm": grown}
            means = (f"{tables.patient[0][column]:+.2f}" for column in ("change_rd", *truths))
            errors = ", ".join(rms(tables.lesions, *truth) for truth in truths.items())
            line(person, name, *means, errors, covered(tables.lesions, truths))


def growth_test() -> None:
    """Growth is zero at the first visit by definition, unlike any other measure that the model is given."""
    random, rejected = np.random.default_rng(0), 0
    for _ in range(COHORTS):
        groups = {f"sub-{n}": {"group": "ab"[n < 8]} for n in range(24)}
        days, rows = {}, []
        for name, own in groups.items():
            small = own["group"] == "b"  # followed for less long, and more variable
            times = np.r_[0, np.cumsum(random.uniform(60, 200 if small else 500, random.integers(1, 4)))]
            days[name] = {str(visit): float(day) for visit, day in enumerate(times)}
            edge = (1 + small) * (
                random.normal(0, 0.15) * times / 365 + random.normal(0, 0.1, len(times))
            ) + times / 1500
            place = {"participant_id": name, "position": "core", "delta_ad": 0.3}
            rows += [
                place | {"session_id": str(n), "growth_mm": mm if n else None} for n, mm in enumerate(edge - edge[0])
            ]
        effects = course(rows, resolve_design(groups, days, Grouping()))
        (p,) = (row["p"] for row in effects if (row["measure"], row["term"]) == ("growth_mm", "group:time"))
        rejected += isinstance(p, float) and p < 0.05
    print(f"\nGroups that grow alike were told apart in {100 * rejected / COHORTS:.1f} % of {COHORTS} cohorts.")


if __name__ == "__main__":
    for part in (cohorts, cases, rims, outlines, load, rescans, growth_test):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
