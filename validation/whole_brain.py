"""The whole-brain tests on simulated maps. Arguments choose among: groups, people, mrtrix, thousand."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from tractlapse.change._group.departure import from_norms, whole_brain_p
from tractlapse.change._group.effects import Asked, answer
from tractlapse.change._group.maps import FibreMaps
from tractlapse.change._group.norms import fit_norms
from tractlapse.change._group.pooling import Layout, Pooled, common_layout, pool_cohort
from tractlapse.change._limits import STRETCH_FILLS
from tractlapse.core.arrays import FloatArray
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.results.derivatives import write_volume
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import Design, resolve_design
from validation.common.heads import Heads
from validation.common.measuring import print_table

COHORTS, BANK, FLIPS = 300, 200, 499
VISITS = ("ses-1", "ses-2", "ses-3")
TRIAL = Asked("group:time", "treated")


def design_of(days: dict[str, dict[str, float | None]], controls: int, scanners: list[str] | None = None) -> Design:
    rows = {who: {"group": "control" if n < controls else "treated"} for n, who in enumerate(days)}
    rows = {who: row | {"scanner": (scanners or ["a"] * len(rows))[n]} for n, (who, row) in enumerate(rows.items())}
    return resolve_design(rows, days, Grouping(covariates=("scanner",) * bool(scanners)))


def bank_of(layout: Layout, count: int) -> Pooled:
    heads, held = Heads(layout), dict[str, list[FibreMaps]]()

    def read(who: str, visit: str) -> FibreMaps:
        if who not in held:
            held.clear()
            held[who] = heads.visits(np.random.default_rng(int(who)), len(VISITS))
        return held[who][VISITS.index(visit)]

    return pool_cohort(layout, {str(n): VISITS for n in range(count)}, read)


def null_cohort(
    layout: Layout, bank: Pooled, sizes: tuple[int, int], random: np.random.Generator
) -> tuple[Pooled, Design]:
    """The treated vary 1.5 times as much, drop out more, and are mostly on the second scanner, which drifts."""
    people = random.choice(list(bank.rows), sum(sizes), replace=False)
    treated = np.arange(len(people)) >= sizes[0]
    second = random.random(len(people)) < np.where(treated, 0.7, 0.3)
    drift = layout.pooled(2 * Heads(layout).field(random, 5) + 1, layout.weights)[0]
    rows, days, levels, changes = {}, {}, [], []
    for who, is_treated, on_second in zip(people, treated, second, strict=True):
        count = random.choice([1, 2, 3], p=[0.15, 0.3, 0.55] if is_treated else [0.05, 0.15, 0.8])
        years = np.arange(count) + np.r_[0, random.uniform(-0.2, 0.2, count - 1)]
        days[who] = dict(zip(VISITS, (365.25 * years).tolist(), strict=False))
        rows[who] = dict(zip(VISITS, range(len(levels), len(levels) + count), strict=False))
        for visit, year in zip(VISITS, years, strict=False):
            row, spread = bank.rows[who][visit], 1.5 if is_treated else 1
            levels.append(spread * bank.levels[row] + 2 * on_second * drift)
            changes.append(spread * bank.changes[row] + on_second * year * drift)
    cohort = replace(bank, rows=rows, levels=np.array(levels), changes=np.array(changes))
    return cohort, design_of(days, sizes[0], ["b" if one else "a" for one in second])


def groups(layout: Layout) -> None:
    bank, rows = bank_of(layout, BANK), []
    for sizes in ((20, 20), (28, 12)):
        found = []
        for seed in range(COHORTS):
            cohort, design = null_cohort(layout, bank, sizes, np.random.default_rng([*sizes, seed]))
            answers = (answer(layout, cohort, design, one, FLIPS, seed) for one in (TRIAL, Asked("group", "treated")))
            found.append([np.nan if one.p is None else one.p.min() < 0.05 for one in answers])
        rows.append([f"{sizes[0]} and {sizes[1]}", *(f"{100 * one:.1f}" for one in np.nanmean(found, axis=0))])
        print_table(["Cohorts with a finding, %", "`group:time`", "`group`"], *rows)


def people(layout: Layout) -> None:
    """New controls for every ten strangers. A loss at the stated limit is planted in one tube of each stranger."""
    heads, random, rows = Heads(layout), np.random.default_rng(0), []
    for count in (12, 30):
        found = []
        for _ in range(10):
            controls = {str(n): heads.visits(random, 1)[0] for n in range(count)}
            blank: dict[str, dict[str, str]] = {who: {} for who in controls}
            fitted = fit_norms(layout, dict.fromkeys(controls, ""), blank, (), lambda who, _: controls[who])  # noqa: B023
            assert fitted
            for (maps,) in (heads.visits(random, 1) for _ in range(10)):
                _, p, needed = whole_brain_p(
                    layout, fitted[0], from_norms(layout, fitted[0], maps, {}), (), is_control=False
                )
                tube = random.choice([one for one in layout.families["tube"] if np.isfinite(needed[0, one])])
                loss, value = min(needed[0, tube] / STRETCH_FILLS, 100), maps.value.copy()
                value[0, layout.shares[[tube]].toarray()[0] > 0.3] *= 1 - loss / 100
                hurt = from_norms(layout, fitted[0], replace(maps, value=value), {})
                after = whole_brain_p(layout, fitted[0], hurt, (), is_control=False)[1]
                found.append((100 * (p.min() < 0.05), loss, 100 * (after.min() < 0.05)))
        rows.append([count, *(f"{one:.1f}" for one in np.mean(found, axis=0))])
    print_table(["Controls", "Healthy strangers flagged, %", "Limit, %", "Found at the limit, %"], *rows)


def mrclusterstats(layout: Layout, changes: list[FloatArray], flips: int) -> tuple[float, float]:
    """Its least family-wise p and its CPU seconds: TFCE, both directions, on anisotropy smoothed by 7 mm FWHM."""
    sites, half = layout.template.sites, len(changes) // 2
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        for number, change in enumerate(changes):
            voxels = sites.sums(np.nan_to_num(change[0])) / np.bincount(sites.homes)
            write_volume(home / f"{number}.nii.gz", sites.lattice.volume(sites.lattice.smoothed(voxels, 1.0)))
        write_volume(home / "mask.nii.gz", sites.lattice.volume(np.ones(len(sites.lattice.voxels), bool)))
        (home / "files.txt").write_text("".join(f"{number}.nii.gz\n" for number in range(len(changes))))
        (home / "design.txt").write_text("1 0\n" * half + "1 1\n" * half)
        (home / "contrast.txt").write_text("0 1\n0 -1\n")
        command = f"mrclusterstats files.txt design.txt contrast.txt mask.nii.gz out_ -strong -nshuffles {flips + 1}"
        start = os.times().children_user
        subprocess.run([*command.split(), "-nthreads", "0", "-quiet"], cwd=home, check=True)
        seconds = os.times().children_user - start
        for path in home.glob("out_fwe_1mpvalue*.mif"):
            subprocess.run(["mrconvert", "-quiet", path, path.with_suffix(".nii")], check=True)
        return 1 - max(float(read_volume(path).data.max()) for path in home.glob("out_fwe*.nii")), seconds


def mrtrix(layout: Layout, cohorts: int = 20, flips: int = 199) -> None:
    """Twelve of 24 subjects lose 3 % of one pathway's anisotropy between two visits."""
    heads, found = Heads(layout), []
    names = ("ArcuateLeft", "CorticospinalRight", "UncinateLeft", "CingulumRight")
    for seed in range(cohorts):
        random, injured = np.random.default_rng(seed), heads.pathway(names[seed % len(names)])
        maps = {str(n): heads.visits(random, 2) for n in range(24)}
        changes = [own[1].change for own in maps.values() if own[1].change is not None]
        for change in changes[12:]:
            change[0, injured] -= 3
        start = time.process_time()
        pooled = pool_cohort(layout, dict.fromkeys(maps, VISITS[:2]), lambda who, at: maps[who][VISITS.index(at)])  # noqa: B023
        design = design_of({who: {"ses-1": 0, "ses-2": 365} for who in maps}, 12)
        p, seconds = answer(layout, pooled, design, TRIAL, flips, seed).p, time.process_time() - start
        assert p is not None
        other, other_seconds = mrclusterstats(layout, changes, flips)
        found.append((100 * (p.min() < 0.05), seconds, 100 * (other < 0.05), other_seconds))
        means = [f"{one:.1f}" for one in np.mean(found, axis=0)]
    print_table(["", "Found, %", "CPU seconds"], ["tractlapse", *means[:2]], ["mrclusterstats", *means[2:]])


def thousand(layout: Layout) -> None:
    heads, random = Heads(layout), np.random.default_rng(0)
    maps, start = [heads.visits(random, 3) for _ in range(31)], time.process_time()
    days: dict[str, dict[str, float | None]] = {
        str(n): dict(zip(VISITS, (0, 365, 730), strict=True)) for n in range(1000)
    }
    pooled = pool_cohort(layout, dict.fromkeys(days, VISITS), lambda who, at: maps[int(who) % 31][VISITS.index(at)])
    answer(layout, pooled, design_of(days, 500, ["a", "b"] * 500), TRIAL, 10_000)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print_table(["Subjects", "CPU seconds", "Peak GB"], [1000, f"{time.process_time() - start:.0f}", f"{peak_gb:.1f}"])


def main() -> None:
    layout = common_layout()
    for part in (groups, people, mrtrix, thousand):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(layout)


if __name__ == "__main__":
    main()
