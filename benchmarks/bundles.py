"""The bundles analysis on the five real visits of one subject, from the scans as acquired."""

import tempfile

from validation.common.measuring import DATA, measured, print_table

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as out:
        options = ("--analyses", "bundles", "--participant-label", "prisma", "--nprocs", 2)
        usage = measured(DATA / "rescans", out, "participant", *options)
    print_table(
        ["Bundles", "Seconds", "GB"], ["`sub-prisma`, five visits", f"{usage.seconds:.0f}", f"{usage.peak_gb:.1f}"]
    )
