"""`tractlapse demo`: simulate a small study, and run the real pipeline on it."""

import dataclasses
from pathlib import Path

from tractlapse.cli.commands import run_level
from tractlapse.cli.values import settings_from
from tractlapse.errors import bad_file
from tractlapse.io.files import write_text
from tractlapse.settings import Settings
from tractlapse.settings.analysis import ANALYSES
from tractlapse.simulate.demo import write_demo
from tractlapse.workflows.engine.reports import GROUP, report_path
from tractlapse.workflows.engine.resources import Resources

NOTICE = "This folder was made by `tractlapse demo`. The scans in it are simulated.\n"
# Few seeds, and only the bundles that the simulated head has.
OPTIONS = {
    "seeds": 200_000,
    "ndtrack_seeds": 10_000,
    "bundles": "Corticospinal Cingulum Arcuate InferiorLongitudinal ForcepsMajor ForcepsMinor",
}


def run_demo(out: Path, given: Settings) -> int:
    bids, masks, results, notice = out / "bids", out / "lesion-masks", out / "results", out / "DEMO.txt"
    if not notice.exists() and any(folder.exists() for folder in (bids, masks, results)):
        raise bad_file(out, "holds files that the demo would overwrite", "Give a new folder")
    if given.running.dry_run:
        print(f"The demo would simulate a study in {bids} and write its results to {results}.")
        return 0
    write_text(notice, NOTICE)
    if not (bids / "participants.tsv").exists():
        print(f"Simulating four subjects with two visits each in {bids}", flush=True)
        write_demo(bids, masks, Resources.of(given.running).cores)
    chosen = settings_from({"analyses": list(ANALYSES), "lesion_masks": masks, **OPTIONS})
    settings = dataclasses.replace(chosen, running=given.running)
    status = run_level(bids, results, "participant", settings) or run_level(bids, results, "group", settings)
    if not status:
        print("\nThe heads are simple phantoms, so the reports warn that they match MNI space poorly.")
        print(f"A patient's report: {report_path(results, 'sub-01')}")
        print(f"The group report:   {report_path(results, GROUP)}")
    return status
