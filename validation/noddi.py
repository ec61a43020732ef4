"""Errors of the Bingham-NODDI fit over a grid of simulated truths, with the ND-Track paper's protocol at SNR 20."""

import itertools
from dataclasses import replace

import numpy as np

from tractlapse.models.noddi import Noddi, fit_noddi
from tractlapse.simulate.neurites import Truths, crossing_scan, degrees_between, noisy_scan, paper_protocol


def main():
    truths = Truths.grid(40)
    fit = fit_noddi(noisy_scan(truths.signal(paper_protocol()), paper_protocol(), 20))
    fanning, share = degrees_between(fit.fanning, truths.fanning), truths.beta / truths.kappa
    errors = {name: np.abs(getattr(fit, name) - getattr(truths, name)) for name in ("ndi", "odi", "fwf")}
    errors["main direction (°)"] = degrees_between(fit.main, truths.main)
    errors |= {f"fanning axis (°), β = {part} κ": fanning[np.isclose(share, part)] for part in (0.4, 0.8)}
    print(f"| Error over {len(share)} voxels | Median | 90th percentile |\n|---|---|---|")
    for name, error in errors.items():
        print(f"| {name} | {np.median(error):.3g} | {np.percentile(error, 90):.3g} |")
    anisotropy(truths, fit)
    print(
        f"\nA second population was claimed in {100 * fit.maps()['crossing'].data.astype(bool).mean():.1f} % of them."
    )
    crossings()


def anisotropy(truths: Truths, fit: Noddi) -> None:
    plain, tested = (one.maps()["dai"].data.ravel() for one in (replace(fit, anisotropic=None), fit))
    print("\n| κ | True dai | Median, untested | Median | Told from 0 |\n|---|---|---|---|---|")
    for kappa, share in itertools.product((4, 16, 32), (0, 0.8)):
        these, truth = (truths.kappa == kappa) & np.isclose(truths.beta, share * kappa), np.arctan2(share, 1 - share)
        cells = (
            f"{np.median(plain[these]):.2f} | {np.median(tested[these]):.2f} | {100 * np.mean(tested[these] > 0):.0f} %"
        )
        print(f"| {kappa} | {2 / np.pi * truth:.2f} | {cells} |")


def crossings() -> None:
    print("\n| Crossing | Smaller share | Found | Median error of its axis |\n|---|---|---|---|")
    for degrees, share in itertools.product((90, 60, 45), (0.5, 0.3)):
        scan, axes = crossing_scan(degrees, share)
        pairs = fit_noddi(scan).crossings
        assert pairs
        errors = degrees_between(pairs.axes, axes[pairs.found, 1:]).min(1)
        error = f"{np.median(errors):.0f}°" if len(errors) else "n/a"
        print(f"| {degrees}° | {share} | {100 * pairs.found.mean():.0f} % | {error} |")


if __name__ == "__main__":
    main()
