"""The mildest loss of each length that the test finds, beside the fixed thresholds. Give a file name to draw it."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import disease
import numpy as np
import scans as plain

from tractlapse.core.masking import find_head
from tractlapse.core.scan import AlignedScan
from tractlapse.differential.change import fibre_change
from tractlapse.differential.verdict import judge
from tractlapse.report.drawing import COLOURS, panels
from validation.common.measuring import print_table
from validation.common.volunteers import HELD_OUT, Pair, region_at, tested, volumes_first

LOSSES, LENGTHS, SITES = (10, 15, 20, 30, 40, 50, 60), (10, 20, 40, 80), (1, 2)
PROTOCOLS = {
    "canon": "12 directions, b 1500, 3 mm",
    "prisma": "20 directions, b 2000, 3 mm",
    "philips": "16 directions, b 1000, 2 mm",
    "sherbrooke": "32 directions, b 1000, 1.8 mm",
}
THRESHOLDS = {"Thresholds 20 %, 30 mm": (20, 30), "Thresholds 30 %, 40 mm": (30, 40)}
METHODS = ("The test", *THRESHOLDS)


def mildest(found: Callable[[int], bool]) -> float:
    """By bisection, which takes it that a greater loss is never harder to find."""
    low, high = 0, len(LOSSES)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if found(LOSSES[middle]) else (middle + 1, high)
    return LOSSES[low] if low < len(LOSSES) else np.nan


def at_site(pair: Pair, axis: int, length: int) -> list[float]:
    # The choice of a site takes muscle for a pathway, so it is shown only the brain.
    brain = find_head(pair.visits.scans[pair.followup], None).mask
    region = disease.stretch(replace(pair.plain, data=pair.plain.data * brain[..., None]), axis, length)

    @cache
    def scans(loss: int) -> list[AlignedScan]:
        return pair.scans(volumes_first(plain.injured(pair.plain, region, loss / 100)))

    change = cache(lambda loss: fibre_change(*scans(loss), "default"))
    test = mildest(lambda loss: region_at(tested(pair.visits, scans(loss)), pair.in_space(region)) is not None)
    return [test] + [
        mildest(lambda loss, setting=setting: judge(change(loss), None, *setting).answer == "change")
        for setting in THRESHOLDS.values()
    ]


def draw(results: dict[str, np.ndarray], path: str) -> None:
    figure, axes = panels(1, len(results), 2.9)
    for panel, (volunteer, found) in zip(axes[0], results.items(), strict=True):
        for method, (name, colour) in enumerate(zip(METHODS, COLOURS, strict=False)):
            panel.plot(LENGTHS, found[..., method].max(1) + 0.5 * method, "o-", color=colour, label=name)
        panel.set(xlabel="Length of the injury (mm)", xlim=(5, 85), ylim=(0, 65))
        panel.set_title(f"{volunteer}{', held out' * (volunteer in HELD_OUT)}\n{PROTOCOLS[volunteer]}", fontsize=8)
    axes[0, 0].set_ylabel("Mildest loss found (%)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)


def main() -> None:
    results = {}
    for volunteer in PROTOCOLS:
        pair = Pair.of(volunteer)
        results[volunteer] = np.array([[at_site(pair, axis, length) for axis in SITES] for length in LENGTHS])
    rows = [
        [volunteer, name, *(" / ".join(f"{loss:g}".replace("nan", "–") for loss in sites) for sites in found[..., n])]
        for volunteer, found in results.items()
        for n, name in enumerate(METHODS)
    ]
    print_table(["Volunteer", "Method", *(f"{mm} mm" for mm in LENGTHS)], *rows)
    if sys.argv[1:]:
        draw(results, sys.argv[1])


if __name__ == "__main__":
    main()
