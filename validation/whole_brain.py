"""The whole-brain tests on simulated maps. Arguments choose among: groups, people, mrtrix, thousand."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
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
from tractlapse.io.results.derivatives import write_volume
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import Design, resolve_design
from validation.common.heads import Heads
from validation.common.measuring import print_table

COHORTS, BANK, FLIPS = 300, 200, 499
VISITS = ("ses-1", "ses-2", "ses-3")
ARM, PEER_BANK, LOSSES = 12, 60, (3, 5)
PATHWAYS = ("ArcuateLeft", "CorticospinalRight", "UncinateLeft", "CingulumRight")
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


class Peer:
    """MRtrix's mrclusterstats: TFCE in both directions on the change of anisotropy, smoothed by 7 mm FWHM."""

    def __init__(self, layout: Layout, home: Path) -> None:
        self.sites, self.home = layout.template.sites, home
        write_volume(home / "mask.nii.gz", self.sites.lattice.volume(np.ones(len(self.sites.lattice.voxels), bool)))
        (home / "design.txt").write_text("1 0\n" * ARM + "1 1\n" * ARM)
        (home / "contrast.txt").write_text("0 1\n0 -1\n")

    def add(self, who: str, change: FloatArray) -> None:
        """A voxel's change is the mean of its fibres'. It is weighted by its precision, and the drift is taken off."""
        sites, lattice = self.sites, self.sites.lattice
        voxels = sites.sums(np.nan_to_num(change - np.nanmedian(change))) / np.bincount(sites.homes)
        weights = sites.amounts[sites.first]
        smooth = lattice.smoothed(voxels * weights, 1.0) / lattice.smoothed(weights, 1.0)
        write_volume(self.home / f"{who}.nii.gz", lattice.volume(smooth.astype(np.float32)))

    def _run(self, people: Sequence[str], *options: str) -> None:
        (self.home / "files.txt").write_text("".join(f"{who}.nii.gz\n" for who in people))
        command = "mrclusterstats files.txt design.txt contrast.txt mask.nii.gz out_ -force -quiet -nthreads 0"
        subprocess.run([*command.split(), *options], cwd=self.home, check=True)

    def largest(self, people: Sequence[str]) -> float:
        self._run(people, "-notest")
        words = [["mrstats", "-quiet", "-output", "max", path] for path in self.home.glob("out_tfce*.mif")]
        return max(float(subprocess.run(one, capture_output=True, check=True).stdout) for one in words)

    def shuffled(self, people: Sequence[str], shuffles: int) -> FloatArray:
        """The largest statistic of each shuffle."""
        self._run(people, "-strong", "-nshuffles", str(shuffles))
        return np.loadtxt(next(self.home.glob("out_null_dist*.txt"))).ravel()


def mrtrix(layout: Layout, cohorts: int = 8, flips: int = 199) -> None:
    """Twelve of 24 subjects lose some of one pathway's anisotropy between two visits.

    The peer's threshold comes from its shuffles of healthy cohorts, so no injury raises it. It is given one measure,
    and ours must search both.
    """
    heads, random = Heads(layout), np.random.default_rng(0)
    bank = {str(n): heads.visits(random, 2) for n in range(PEER_BANK)}
    healthy = pool_cohort(layout, dict.fromkeys(bank, VISITS[:2]), lambda who, at: bank[who][VISITS.index(at)])
    changes = {who: layout.change(own[1]) for who, own in bank.items()}

    def ours(people: Sequence[str], loss: FloatArray, seed: int) -> bool:
        pooled = replace(healthy, rows={who: healthy.rows[who] for who in people}, changes=healthy.changes.copy())
        for who in people[ARM:]:
            pooled.changes[pooled.rows[who][VISITS[1]]] = layout.pooled(changes[who][0] - loss, changes[who][1])[0]
        design = design_of({who: {"ses-1": 0, "ses-2": 365} for who in people}, ARM)
        p = answer(layout, pooled, design, TRIAL, flips, seed).p
        return bool(p is not None and p.min() < 0.05)

    def drawn() -> list[str]:
        return [str(who) for who in random.choice(list(bank), 2 * ARM, replace=False)]

    with tempfile.TemporaryDirectory() as scratch:
        peer, rows = Peer(layout, Path(scratch)), []
        for who, (change, _) in changes.items():
            peer.add(who, change[0])
        start = os.times().children_user
        threshold = np.quantile([peer.shuffled(drawn(), (flips + 1) // 2) for _ in range(4)], 0.95)
        peer_seconds = (os.times().children_user - start) / 2
        for percent in LOSSES:
            found = []
            for seed, name in enumerate(PATHWAYS * cohorts):
                people, loss = drawn(), np.outer([percent, 0], heads.pathway(name))
                for who in people[ARM:]:
                    peer.add(f"{who}-hurt", changes[who][0][0] - loss[0])
                other = peer.largest([*people[:ARM], *(f"{who}-hurt" for who in people[ARM:])]) > threshold
                found.append((ours(people, loss, seed), other))
            rows.append([f"Found at a loss of {percent} %, %", *(f"{100 * one:.0f}" for one in np.mean(found, 0))])
    start, people = time.process_time(), drawn()
    pool_cohort(layout, dict.fromkeys(people, VISITS[:2]), lambda who, at: bank[who][VISITS.index(at)])
    ours(people, np.zeros((2, 1)), 0)
    rows.append([f"CPU seconds for {flips + 1} shuffles", f"{time.process_time() - start:.1f}", f"{peer_seconds:.1f}"])
    print_table([f"{cohorts * len(PATHWAYS)} cohorts", "tractlapse", "mrclusterstats"], *rows)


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
