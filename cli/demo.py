"""`tractlapse demo`: simulate a small study, and run the real pipeline on it."""

import dataclasses
from pathlib import Path

from tractlapse.change._outputs import output_path
from tractlapse.cli.commands import run_level
from tractlapse.cli.values import settings_from
from tractlapse.core.errors import bad_file
from tractlapse.io.results.naming import Naming
from tractlapse.io.storage.files import read_record, write_text
from tractlapse.io.tabular.tables import read_table
from tractlapse.report.wording import format_cell
from tractlapse.settings import Settings
from tractlapse.settings.analysis import ANALYSES
from tractlapse.simulate.demo import CONTROL, DAYS, INJURY, PATIENT, PLAQUE, write_demo
from tractlapse.workflows.engine.reports import GROUP, report_path
from tractlapse.workflows.engine.resources import Resources

NOTICE = "This folder was made by `tractlapse demo`. The scans in it are simulated.\n"
# Few seeds, and only the bundles that the simulated head has.
OPTIONS = {
    "seeds": 100_000,
    "ndtrack_seeds": 3000,
    "tract_format": "trx",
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
        print(f"Simulating a patient and a control, with two visits each, in {bids}", flush=True)
        write_demo(bids, masks, Resources.of(given.running).cores)
    chosen = settings_from({"analyses": list(ANALYSES), "lesion_masks": masks, **OPTIONS})
    running = given.running if given.running.work_dir else dataclasses.replace(given.running, clean_workdir=True)
    settings = dataclasses.replace(chosen, running=running)
    status = run_level(bids, results, "participant", settings) or run_level(bids, results, "group", settings)
    if not status:
        print_truth(results)
        print(f"\nThe patient's report: {report_path(results, PATIENT)}")
        print(f"The group report:     {report_path(results, GROUP)}")
    return status


def print_truth(results: Path) -> None:
    def found(subject: str) -> str:
        path = output_path(results, Naming(subject, list(DAYS)[-1]), "summary.json")
        return str(read_record(path)["reason"])

    rows = read_table(results / "group/lesions.tsv")
    cores = [row["axonal_loss"] for row in rows if row["participant_id"] == PATIENT and row["position"] == "core"]
    length = INJURY.stop_mm - INJURY.start_mm
    injury = f"{100 * INJURY.loss:.0f} % of the left corticospinal tract's fibres over {length:g} mm"
    lesion = f"old lesion on the right has {100 * PLAQUE.loss:.0f} % axonal loss, and did not change"
    by_visit = " and ".join(f"{format_cell(one)} %" for one in cores)
    stories = {
        f"The patient lost {injury}.": found(PATIENT),
        f"The patient's {lesion}.": f"Axonal loss in its core, by visit: {by_visit}.",
        "The control did not change.": found(CONTROL),
    }
    for planted, result in stories.items():
        print(f"\nPlanted: {planted}\nFound:   {result}")
