"""Bundles: template gates against MNI gates on five real rescans, and a planted slope in a simulated cohort."""

import tempfile
from pathlib import Path

import numpy as np

from tractlapse.bundles.summary import summarise
from validation.common.cohorts import slope_study
from validation.common.measuring import DATA
from validation.common.running import table, tractlapse

SLOPE = -0.02


def rescans(out):
    for level in ("participant", "group"):
        tractlapse(DATA / "rescans", out, level, "--analyses", "bundles", "--participant-label", "prisma")
    rows = table(out / "group/bundles_reliability.tsv")
    print("| CV (%) | alisa, median | atlas, median | alisa, mean | atlas, mean | alisa lower | atlas lower |")
    print("|---|---|---|---|---|---|---|")
    for measure in ("fa", "md", "volume_mm3"):
        cv = {
            (row["bundle"], row["method"]): float(row["cv"])
            for row in rows
            if row["measure"] == measure and row["cv"] != "n/a"
        }
        both = np.array(
            [
                (cv[name, "alisa"], cv[name, method])
                for name, method in cv
                if method == "atlas" and (name, "alisa") in cv
            ]
        )
        figures = " | ".join(f"{value:.2f}" for value in (*np.median(both, 0), *both.mean(0)))
        lower = (both < both[:, ::-1]).sum(0)
        print(f"| {measure} | {figures} | {lower[0]} of {len(both)} | {lower[1]} of {len(both)} |")
    tests = [
        float(row["p_bonferroni"]) for row in table(out / "group/bundles_methods.tsv") if row["p_bonferroni"] != "n/a"
    ]
    moved = [row["median_mm"][:4] for row in table(next(out.rglob("*_deformation.tsv")))]
    print(
        f"\n{sum(p < 0.05 for p in tests)} of {len(tests)} tests between the methods are significant after correction."
    )
    print(f"Median deformation on the skeleton, in mm: {', '.join(moved)}.\n")


def planted():
    print(f"| Tube; {SLOPE} a year planted | Group | Estimate | 95 % interval | Corrected p |\n|---|---|---|---|---|")
    for row in summarise(*slope_study(8, SLOPE)).change:
        if (row["measure"], row["term"]) == ("fa", "time"):
            interval, p = f"{row['low']:+.4f} to {row['high']:+.4f}", row["p_bonferroni"]
            print(f"| {row['bundle']} | {row['group']} | {row['estimate']:+.4f} | {interval} | {p:.2g} |")


def main():
    with tempfile.TemporaryDirectory() as folder:
        rescans(Path(folder) / "out")
    planted()


if __name__ == "__main__":
    main()
