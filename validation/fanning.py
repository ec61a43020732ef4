"""The ND-Track paper's comparison on the fanning phantom. With a file name, it also draws the figure there."""

import sys
import time
import warnings
from dataclasses import replace

from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, response_from_mask_ssst
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking

from tractlapse.dispersion.pico import pico_field
from tractlapse.dispersion.tracks import bingham_field
from tractlapse.models.noddi import fit_noddi
from tractlapse.report.drawing import COLOURS, panels
from tractlapse.settings.dispersion import Dispersion
from tractlapse.simulate import fan
from tractlapse.streamlines import Streamlines
from tractlapse.tracking.core import Walk
from tractlapse.tracking.ndtrack import PAPER_CANDIDATES, track_dispersion

SEEDS, WIDE_NECK_MM = fan.seeds(5000), 8.0
PRIORS = (0, 15, 30, 50, 100, 300, 1000)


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


def trackers(neck_mm):
    scan = fan.fan_scan(neck_mm)
    fit = fit_noddi(scan)
    field = bingham_field(fit, Dispersion().ndtrack_prior, grey=~scan.mask)
    return field, {
        "ND-Track": ours(field),
        "ND-Track, 500 candidates": ours(replace(field, candidates=PAPER_CANDIDATES)),
        "PICo-style": ours(pico_field(scan, fit.noise)),
        "CSD, dipy": csd(scan, fit),
    }


def draw(results, path):
    figure, axes = panels(1, len(results), 2.6)
    for panel, (name, lines) in zip(axes[0], results.items(), strict=True):
        for drawn, colour, count in ((fan.strands(300), COLOURS[5], 300), (lines, COLOURS[1], 150)):
            for line in drawn.keep(drawn.spread(count)):
                panel.plot(line[:, 0], line[:, 1], color=colour, linewidth=0.4)
        panel.set(title=name, xlim=(-36, 36), ylim=(-1, 41), aspect="equal", xlabel="mm")
    figure.savefig(path, dpi=90)


def main():
    warnings.simplefilter("ignore")  # dipy's notes on its own defaults
    (field, narrow), (wide_field, wide) = trackers(fan.VOXEL_MM), trackers(WIDE_NECK_MM)
    truth, results = fan.true_fan(), {}
    print("| Tracker | Coverage | Overreach | Coverage, 8 mm neck | Overreach | Million steps a second, one core |")
    print("|---|---|---|---|---|---|")
    for name, run in narrow.items():
        run(SEEDS[:2])
        start = time.process_time()
        results[name] = run(SEEDS)
        speed = len(results[name].points) / (time.process_time() - start) / 1e6
        harder = " | " if "500" in name else cells(wide[name](SEEDS), truth)  # the candidates are slow
        print(f"| {name} | {cells(results[name], truth)} | {harder} | {speed:.3g} |")
    print(f"| The true strands | {cells(fan.strands(len(SEEDS)), truth)} | | | |")
    print("\n| Prior | Coverage | Overreach | Coverage, 8 mm neck | Overreach |\n|---|---|---|---|---|")
    for prior in PRIORS:
        scores = (cells(ours(replace(one, prior=prior))(SEEDS), truth) for one in (field, wide_field))
        print(f"| {prior} | {' | '.join(scores)} |")
    if len(sys.argv) > 1:
        draw({name: lines for name, lines in results.items() if "500" not in name}, sys.argv[1])


def cells(lines, truth):
    score = fan.score(lines, truth)
    return f"{100 * score.coverage:.0f} % | {100 * score.overreach:.1f} %"


if __name__ == "__main__":
    main()
