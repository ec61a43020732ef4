"""The correction of uneven weighting: what it finds on real scans, and whether it takes anything from an injury."""

import numpy as np

from tractlapse.core.masking import find_head
from tractlapse.preprocess.estimation import estimate_correction
from validation.common.measuring import DATA, print_table
from validation.common.simulated import real_scan, rescan
from validation.common.weighting import injuries, kept_of_injury


def main() -> None:
    path = rescan(DATA, "canon", 3)
    scan = real_scan(path)
    mask = find_head(scan).mask
    correction = estimate_correction(scan, scan.gradients, mask, ignore=["weighting"])
    rows: list[list[object]] = []
    for name, (data, region) in injuries(path).items():
        changes = kept_of_injury(scan, correction, mask, data, region)
        measure = int("whole hemisphere" in name)
        (true, found), elsewhere = changes[measure, 0], np.diff(changes[0, 1])[0]
        rows.append([name, f"{('FA', 'MD')[measure]} {true:+.4f}", f"{found / true:.1%}", f"{elsewhere:+.4f}"])
    print_table(["Injury", "True change", "Share that remains", "FA elsewhere moves by"], *rows)


if __name__ == "__main__":
    main()
