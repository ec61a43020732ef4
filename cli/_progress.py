"""One line that shows how far a run is, redrawn in place. It has no thread of its own, since workers are forked."""

import shutil
import sys
import time

BAR = 24  # characters
FEWEST_STEPS, LEAST_SECONDS = 5, 3.0  # before the pace means anything


class Bar:
    def __init__(self) -> None:
        self._started, self._ran, self._shown = time.monotonic(), 0, False

    def draw(self, done: int, total: int, doing: str, *, ran: bool) -> None:
        """Only steps that ran set the pace, since cached ones take no time."""
        self._ran += ran
        elapsed, share = time.monotonic() - self._started, min(done / max(total, 1), 1)
        known = self._ran >= FEWEST_STEPS and elapsed >= LEAST_SECONDS and done < total
        left = f", about {_duration(elapsed / self._ran * (total - done))} left" if known else ""
        filled = round(BAR * share)
        line = f"[{'#' * filled}{'-' * (BAR - filled)}] {share:.0%}{left}  {doing}"
        sys.stdout.write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K")
        sys.stdout.flush()
        self._shown = True

    def clear(self) -> None:
        if self._shown:
            sys.stdout.write("\r\x1b[K")
            sys.stdout.flush()
        self._shown = False


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
