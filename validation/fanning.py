"""The ND-Track paper's comparison on the fanning phantom. With a file name, it also draws the figure there."""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking

from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.dispersion.pico import pico_field
from tractlapse.dispersion.tracks import bingham_field
from tractlapse.models.bingham import bingham_matrices
from tractlapse.models.noddi import fit_noddi
from tractlapse.report.drawing import COLOURS, panels
from tractlapse.settings.dispersion import Dispersion
from tractlapse.simulate import fan
from tractlapse.simulate.neurites import degrees_between
from tractlapse.tracking.core import Walk
from tractlapse.tracking.ndtrack import PAPER_CANDIDATES, BinghamField, track_dispersion

SEEDS = fan.seeds(5000)
PHANTOMS = {"Fan": (2.0, None), "Wide neck": (8.0, None), "Crossed at 90°": (2.0, 90.0), "Crossed at 60°": (2.0, 60.0)}


def ours(field):
    return lambda seeds: track_dispersion(field, seeds, Walk())


def csd(scan, fit):
    """dipy's probabilistic tracker at 30°, on order-8 deconvolution of the outer shell."""
    used = scan.gradients.bvals != 1000
    table = gradient_table(scan.gradients.bvals[used], bvecs=scan.gradients.directions[used])
    signal = scan.signal()[:, used].reshape(*scan.grid.shape, -1)
    response, _ = response_from_mask_ssst(table, signal, (fit.odi < 0.02).reshape(scan.grid.shape))
    odfs = ConstrainedSphericalDeconvModel(table, response).fit(signal).odf(default_sphere).clip(0)
    inside = BinaryStoppingCriterion(scan.mask.astype(float))
    options = {"sphere": default_sphere, "step_size": 1.0, "max_angle": 30, "nbr_threads": 1, "random_seed": 1}

    def run(seeds):
        lines = probabilistic_tracking(seeds, inside, scan.grid.affine, sf=odfs, min_len=10, **options)
        return Streamlines.from_list(list(lines))

    return run


Tracker = Callable[[FloatArray], Streamlines]


def trackers(neck_mm: float, crossing_degrees: float | None) -> dict[str, Tracker]:
    scan = fan.fan_scan(neck_mm, crossing_degrees=crossing_degrees)
    fit, prior = fit_noddi(scan), Dispersion().ndtrack_prior
    return {
        "ND-Track": ours(bingham_field(fit, prior, ~scan.mask)),
        "One population": ours(bingham_field(replace(fit, crossings=None), prior, ~scan.mask)),
        "Paper's step, drawn directly": ours(
            replace(bingham_field(fit, prior, ~scan.mask, published=True), candidates=0)
        ),
        "PICo-style": ours(pico_field(scan, fit.noise)),
        "CSD, dipy": csd(scan, fit),
    }


def sharp_turns() -> None:
    """A track meets a voxel whose density lies at an angle to its heading, where few candidates are near that."""
    print("\n| The density turns by | First turn, direct draw | With 500 candidates |\n|---|---|---|")
    grid, count, prior = Grid((3, 2, 3), np.diag([40.0, 2, 40, 1])), 2000, Dispersion().ndtrack_prior
    for degrees in (0, 20, 40, 60, 80):
        main = np.array([[0, 1, 0], [np.sin(np.radians(degrees)), np.cos(np.radians(degrees)), 0]])
        rows = bingham_matrices(np.array([1e4, 20]), np.zeros(2), main, main)[np.indices(grid.shape)[1].ravel()]
        turns = []
        for candidates in (0, PAPER_CANDIDATES):
            field = BinghamField(grid, np.ones(grid.shape, bool), rows, prior, candidates)
            lines = track_dispersion(field, np.tile([40, 0.5, 40], (count, 1)), Walk(1, 1, 4))
            ordered = (line if line[0, 1] < line[-1, 1] else line[::-1] for line in lines)
            steps = [np.diff(line, axis=0)[np.argmax(line[:-1, 1] > 1)] for line in ordered if (line[:-1, 1] > 1).any()]
            turns.append(f"{np.median(degrees_between(np.array(steps), main[0])):.0f}°")
        print(f"| {degrees}° | {' | '.join(turns)} |")


def draw(results, path):
    figure, axes = panels(1, len(results), 2.6)
    for panel, (name, lines) in zip(axes[0], results.items(), strict=True):
        for drawn, colour, count in ((fan.strands(300), COLOURS[5], 300), (lines, COLOURS[1], 150)):
            for line in drawn.keep(drawn.spread(count)):
                panel.plot(line[:, 0], line[:, 1], color=colour, linewidth=0.4)
        panel.set(title=name, xlim=(-36, 36), ylim=(-1, 41), aspect="equal", xlabel="mm")
    figure.savefig(path, dpi=90)


def main() -> None:
    warnings.simplefilter("ignore")  # dipy's notes on its own defaults
    truth, phantoms = fan.true_fan(), [trackers(*phantom) for phantom in PHANTOMS.values()]
    print(f"| Coverage / overreach | {' | '.join(PHANTOMS)} |\n{'|---' * (1 + len(PHANTOMS))}|")
    for name in phantoms[0]:
        print(f"| {name} | {' | '.join(cells(phantom[name](SEEDS), truth) for phantom in phantoms)} |", flush=True)
    print(f"| The true strands | {cells(fan.strands(len(SEEDS)), truth)} | | | |")
    scan = fan.fan_scan(crossing_degrees=90)
    paper = bingham_field(fit_noddi(scan, crossings=False), Dispersion().ndtrack_prior, ~scan.mask, published=True)
    print()
    for name, field in (("500 candidates", paper), ("The direct draw", replace(paper, candidates=0))):
        ours(field)(SEEDS[:2])
        start, lines = time.process_time(), ours(field)(SEEDS)
        print(f"{name}, crossed at 90°: {cells(lines, truth)}, in {time.process_time() - start:.2f} CPU seconds.")
    sharp_turns()
    if len(sys.argv) > 1:
        shown = ("ND-Track", "One population", "PICo-style", "CSD, dipy")
        draw({name: phantoms[-1][name](SEEDS) for name in shown}, sys.argv[1])


def cells(lines, truth):
    score = fan.score(lines, truth)
    return f"{100 * score.coverage:.0f} / {100 * score.overreach:.1f} %"


if __name__ == "__main__":
    main()
