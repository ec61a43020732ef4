"""Speed and accuracy of the lesion profiles, with real MS lesion shapes planted in a real scan."""

import time

import numpy as np

from tractlapse.lesions.analysis import measure_lesions
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.tables import tabulate
from validation.common.lesion_shapes import DAMAGE, fitted_scan, shapes_in, view_of
from validation.common.measuring import DATA


def main():
    real = fitted_scan(DATA / "awkward/philips_32dir")
    print("| Mask | ml | Lesions used | Fibres used | Core ΔAD, ΔRD | Uncorrected | Seconds, one core |")
    print("|---|---|---|---|---|---|---|")
    for number in range(1, 7):
        mask = shapes_in(real.head, number)
        view, start = view_of(real, mask, DAMAGE), time.process_time()
        found = measure_lesions({"": view})
        core, readings = tabulate(found, "", DamageModel()).patient[0], found[""].readings
        seconds, fibres = time.process_time() - start, sum(sum(reading.fates) for reading in readings)
        values = " | ".join(f"{core[f'delta_ad{end}']:.2f}, {core[f'delta_rd{end}']:.2f}" for end in ("", "_raw"))
        used = f"{core['lesions']} of {len(readings)} | {core['fibres']:,} of {fibres:,}"
        print(f"| {number} | {np.count_nonzero(mask.data) / 1000:.0f} | {used} | {values} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
