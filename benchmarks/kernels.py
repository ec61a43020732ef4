"""GQI beside dipy and the bare matrix product, and how the differential kernels scale."""

import multiprocessing

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.direction import peaks_from_model
from dipy.reconst.gqi import GeneralizedQSamplingModel

from tractlapse.core.compiled import chunks, map_threads
from tractlapse.differential.change import fibre_change
from tractlapse.differential.sweep import sweep
from tractlapse.models.gqi import VOXELS_A_BLOCK, SpinModel, find_peaks
from tractlapse.models.sphere import half_sphere
from tractlapse.preprocess.correction import Correction
from tractlapse.preprocess.resample import Target, resample_to
from tractlapse.simulate.acquisition import head_grid
from tractlapse.simulate.phantom import Phantom
from tractlapse.simulate.samples import ARCUATE, scan_of
from tractlapse.simulate.schemes import q_space_grid
from validation.common.measuring import print_table, seconds


def on_grid(scan, voxel_mm, threads=2):
    grid = head_grid(voxel_mm)
    target = Target.own(grid, Phantom().depth(grid.points()).reshape(grid.shape) > 0)
    return resample_to(scan, Correction.none(scan.gradients), target, threads)


def gqi(scan, threads=1):
    sphere = half_sphere()
    model, rows = SpinModel.of(scan, sphere, balanced=False), np.arange(len(scan.packed))
    blocks = [rows[part] for part in chunks(len(rows), VOXELS_A_BLOCK)]
    map_threads(lambda block: find_peaks(model.anisotropy(block, np.ones(len(block))), sphere), blocks, threads)


def beside_dipy(scan):
    sphere, signal, few = half_sphere(), scan.signal(), 10_000
    table = gradient_table(scan.gradients.bvals, bvecs=scan.gradients.directions)
    model = GeneralizedQSamplingModel(table, method="standard", sampling_length=1.25)
    matrix = SpinModel.of(scan, sphere, balanced=False).matrix
    speeds = {
        "dipy": few
        / seconds(
            lambda: peaks_from_model(model, signal[:few], HemiSphere(xyz=sphere.axes), 0, 0, npeaks=3, return_sh=False)
        ),
        "tractlapse": len(signal) / seconds(lambda: gqi(scan)),
        "The matrix product alone": len(signal) / seconds(lambda: signal @ matrix.T),
    }
    rows = [[name, f"{speed:,.0f}", f"{speed / speeds['dipy']:.0f}"] for name, speed in speeds.items()]
    print_table(["GQI with peaks, 258 volumes, one thread", "Voxels a second", "Times dipy"], *rows)


def in_two_processes(work):
    """Twice the work with nothing shared, which shows what the machine's second core can add."""
    processes = [multiprocessing.get_context("fork").Process(target=work, args=(1,)) for _ in range(2)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()


def speed_ups(work):
    """In turn, so that a busy moment of the machine costs all alike."""
    ways = (lambda: work(1), lambda: work(2), lambda: in_two_processes(work))
    one, two, apart = np.min([[seconds(way, 1) for way in ways] for _ in range(5)], 0)
    return f"{one / two:.2f}", f"{2 * one / apart:.2f}"


def main():
    scans = scan_of(gradients=q_space_grid()), scan_of(Phantom(injuries=(ARCUATE,)), q_space_grid(), seed=1)
    pair = [on_grid(scan, 2.0) for scan in scans]
    beside_dipy(pair[0])
    change = fibre_change(*pair, "default")
    unmoved, target = Correction.none(scans[0].gradients), Target.own(pair[0].grid, pair[0].mask)
    threaded = {
        "Resampling": lambda threads: resample_to(scans[0], unmoved, target, threads),
        "GQI with peaks": lambda threads: gqi(pair[0], threads),
        "The sweep": lambda threads: sweep(change, None, 1_000_000, 0, threads),
    }
    rows = [[name, *speed_ups(work)] for name, work in threaded.items()]
    print_table(["Kernel", "Speed on two threads over one", "Of two separate processes"], *rows)
    few, many = (seconds(lambda n=seeds: sweep(change, None, n, 0, 2), 1) for seeds in (500_000, 5_000_000))
    coarse, fine = (
        seconds(lambda mm=size: fibre_change(*(on_grid(scan, mm) for scan in scans), "default", 2), 1)
        for size in (3.0, 3.0 / 10 ** (1 / 3))
    )
    rows = [
        ["Seeds, in the sweep", f"{many / few:.1f}"],
        ["Voxels, in resampling and reconstruction", f"{fine / coarse:.1f}"],
    ]
    print_table(["Ten times the", "Times the time"], *rows)


if __name__ == "__main__":
    main()
