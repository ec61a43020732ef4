"""Bundles: each method's variation over real rescans, what it makes of a planted injury, and a planted slope."""

import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from tractlapse.bundles.summary import summarise
from validation.common.cohorts import slope_study
from validation.common.measuring import DATA, print_table
from validation.common.rescans import real_visits
from validation.common.running import tractlapse
from validation.common.tracked import injury_shares

SLOPE = -0.02
CASES = {"prisma": ("1", "2", "3", "4", "5"), "canon": ("3", "head_turned", "sagittal")}
FIGURES = (
    ("template", "fa"),
    ("alisa", "fa"),
    ("atlas", "fa"),
    ("template", "md"),
    ("alisa", "md"),
    ("alisa", "volume_mm3"),
)


def link_visits(bids: Path, images: Mapping[str, Path]) -> None:
    for number, image in enumerate(images.values(), 1):
        (home := bids / f"sub-1/ses-{number}/dwi").mkdir(parents=True, exist_ok=True)
        for ending in ("nii.gz", "bval", "bvec", "json"):
            if not (link := home / f"sub-1_ses-{number}_dwi.{ending}").exists():
                link.symlink_to(image.with_name(image.name.replace("nii.gz", ending)))
    (bids / "dataset_description.json").write_text('{"Name": "rescans", "BIDSVersion": "1.10.0"}')


def steadiness(folder: Path, subject: str, *options: str) -> list[str]:
    bids, out = folder / subject, folder / f"{subject}-out"
    link_visits(bids, {label: real_visits(subject)[label] for label in CASES[subject]})
    for level in ("participant", "group"):
        tractlapse(
            bids, out, level, "--analyses", "bundles", "profiles", "--nprocs", 1, "--tract-format", "tck", *options
        )
    table = pd.read_csv(out / "group/bundles_reliability.tsv", sep="\t").set_index(["method", "measure"]).sort_index()
    cells = [f"{table.cv[key].median():.2f} ({table.cv[key].mean():.2f})" for key in FIGURES]
    profiles = pd.read_csv(out / "group/profiles.tsv", sep="\t")
    curves = (
        own.pivot(index="node", columns="session_id", values="fa").dropna() for _, own in profiles.groupby("bundle")
    )
    pairs = np.triu_indices(len(CASES[subject]), 1)
    fa = pd.read_csv(out / "group/bundles.tsv", sep="\t").query("method == 'template'")
    visits = fa.pivot(index="bundle", columns="session_id", values="fa").to_numpy()
    changes = 100 * np.abs(visits[:, pairs[1]] / visits[:, pairs[0]] - 1)
    changes = changes[np.isfinite(changes).all(1)]
    cells += [f"{np.percentile(changes, 95):.1f}"]
    return [*cells, f"{np.median([one.corr().to_numpy()[pairs].mean() for one in curves if len(one) >= 10]):.3f}"]


def rescans(folder: Path) -> None:
    runs = [("prisma",), ("canon", "--ignore", "weighting"), ("canon",)]
    columns = [steadiness(folder, *run) for run in runs]
    names = [
        *(f"CV of {measure}, {method}" for method, measure in FIGURES),
        "95th percentile of template's change of FA",
        "Correlation of FA profiles",
    ]
    print_table(["Median (mean) over bundles", *map(" ".join, runs)], *map(list, zip(names, *columns, strict=True)))


def planted() -> None:
    rows: list[list[object]] = [
        [
            row["bundle"],
            row["group"],
            *(f"{row[name]:+.4f}" for name in ("estimate", "low", "high")),
            f"{row['p_bonferroni']:.2g}",
        ]
        for row in summarise(*slope_study(8, SLOPE)).change
        if (row["measure"], row["term"]) == ("fa", "time")
    ]
    print_table([f"Tube; {SLOPE} a year planted", "Group", "Estimate", "95 % from", "to", "Corrected p"], *rows)


def main() -> None:
    """A folder as the argument keeps the runs."""
    with tempfile.TemporaryDirectory() as folder:
        rescans(Path(sys.argv[1] if sys.argv[1:] else folder))
    print_table(["Bundle", "Anisotropy lost", "True change of FA", "template", "alisa"], *injury_shares(DATA))
    planted()


if __name__ == "__main__":
    main()
