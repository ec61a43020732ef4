"""Errors of the Bingham-NODDI fit over a grid of simulated truths, with the ND-Track paper's protocol at SNR 20."""

import numpy as np

from tractlapse.models.noddi import fit_noddi
from tractlapse.simulate.neurites import Truths, degrees_between, noisy_scan, paper_protocol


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


if __name__ == "__main__":
    main()
