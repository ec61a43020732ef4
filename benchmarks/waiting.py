"""What someone at a prompt waits for: `--help`, and a second `detect_change` of a real pair in one process."""

import subprocess

import tractlapse
from validation.common.measuring import DATA, print_table, seconds
from validation.common.running import command
from validation.common.simulated import rescan


def main() -> None:
    def detect() -> None:
        tractlapse.detect_change(*(tractlapse.DWI.load(rescan(DATA, "prisma", visit)) for visit in (1, 3)), threads=2)

    detect()
    helping = seconds(lambda: subprocess.run(command("--help"), stdout=subprocess.DEVNULL, check=True))
    print_table(["Wait", "Seconds"], ["`--help`", f"{helping:.2f}"], ["`detect_change`", f"{seconds(detect):.1f}"])


if __name__ == "__main__":
    main()
