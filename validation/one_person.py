"""One person against the controls on real FA profiles, beside a plain t on bundle means.

The argument is the folder `afqinsight/data` of the package AFQ-Insight, which holds the ALS cohort of Sarica et al.
(2017) and the healthy people of Yeatman et al. (2014). Without it, only the multiple sclerosis cohort is tested.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from tractlapse.core.arrays import BoolArray, FloatArray
from tractlapse.stats.norms import against_controls
from validation.common.cohorts import design_of
from validation.common.measuring import DATA, print_table

Bundles = dict[str, FloatArray]  # (people, nodes)
DRAWS, STRANGERS, INJURED = 50, 15, 5
LOSS = 0.25  # of FA, over half of one bundle or of both sides


def ours(bundles: Bundles, control: BoolArray, tested: Sequence[int], named: Sequence[str] = ()) -> BoolArray:
    labels = [f"sub-{n:03}" for n in range(len(control))]
    design = design_of(
        {who: "control" if is_one else "patient" for who, is_one in zip(labels, control, strict=True)}, (0,)
    )
    curves = {
        name: {who: {"ses-1": row} for who, row in zip(labels, values, strict=True)} for name, values in bundles.items()
    }
    found = against_controls(curves, design, -1, only=[labels[n] for n in tested], expected=named)
    flagged = {one.subject for one in found if one.p is not None and one.p <= 0.05}
    return np.array([labels[n] in flagged for n in tested])


def plain_t(bundles: Bundles, control: BoolArray, tested: Sequence[int]) -> BoolArray:
    """The t of a single case on each bundle's mean, one-sided, with Bonferroni's correction."""
    means = np.column_stack([pd.DataFrame(values).mean(axis=1) for values in bundles.values()])
    flagged = []
    for person in tested:
        others = means[control & (np.arange(len(means)) != person)]
        count = np.isfinite(others).sum(0)
        t = (means[person] - np.nanmean(others, 0)) / (np.nanstd(others, 0, ddof=1) * np.sqrt(1 + 1 / count))
        flagged.append(np.nanmin(stats.t.cdf(t, count - 1)) * len(bundles) <= 0.05)
    return np.array(flagged)


def read_afq(folder: Path) -> tuple[Bundles, pd.DataFrame]:
    people = pd.read_csv(folder / "subjects.csv").set_index("subjectID")
    tracts = pd.read_csv(folder / "nodes.csv").groupby("tractID")
    wide = {str(name): own.pivot(index="subjectID", columns="nodeID", values="fa") for name, own in tracts}
    return {name: own.reindex(people.index).to_numpy() for name, own in wide.items()}, people


def counts(title: str, bundles: Bundles, control: BoolArray, named: Sequence[str] = ()) -> list[object]:
    everyone, row = range(len(control)), [title]
    for flagged in (
        ours(bundles, control, everyone, named),
        plain_t({name: bundles[name] for name in named or bundles}, control, everyone),
    ):
        row += [f"{flagged[side].sum()} of {side.sum()}" for side in (~control, control)]
    return [*row]


def planted(bundles: Bundles, controls: int) -> list[object]:
    """Healthy strangers as they are, and with a loss. Each draw has other controls and another place."""
    random, names, found = np.random.default_rng(controls), list(bundles), []
    tested = range(controls, controls + STRANGERS + INJURED)
    control = np.arange(tested.stop) < controls
    for _ in range(DRAWS):
        people = random.permutation(len(bundles[names[0]]))[: tested.stop]
        own = {name: values[people] for name, values in bundles.items()}
        for row in tested[:INJURED]:
            name, start = random.choice(names), random.integers(51)
            for side in {name, name.replace("Left", "Right")} if row % 2 else {name}:
                own[side][row, start : start + 50] *= 1 - LOSS
        found.append([ours(own, control, tested), plain_t(own, control, tested)])
    rates = [100 * part.mean() for test in np.swapaxes(found, 0, 1) for part in np.split(test, [INJURED], 1)]
    return [f"Healthy, against {controls}", *(f"{one:.1f} %" for one in rates)]


def main() -> None:
    wide = pd.read_csv(DATA / "ms_cohort/callosum.tsv", sep="\t").query("days == 0")
    callosum = {"Callosum": wide.filter(regex=r"^fa_\d").to_numpy()}
    rows = [counts("Multiple sclerosis", callosum, (wide.group == "control").to_numpy())]
    for folder in map(Path, sys.argv[1:2]):
        als, people = read_afq(folder / "classification_data")
        control, named = (people["class"] != "ALS").to_numpy(), [name for name in als if "Corticospinal" in name]
        rows += [counts("ALS", als, control), counts("ALS, corticospinal tracts expected", als, control, named)]
        rows.append(counts("ALS, only those tracts", {name: als[name] for name in named}, control))
        rows += [planted(read_afq(folder / "regression_data")[0], controls) for controls in (12, 24)]
    print_table(["Flagged", "Ill", "Healthy", "Ill, by a plain t", "Healthy, by a plain t"], *rows)


if __name__ == "__main__":
    main()
