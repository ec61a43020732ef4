"""The group report's part on lesions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tractlapse.io.tabular.tables import Row
from tractlapse.lesions.model import DamageModel
from tractlapse.lesions.profiles import POSITIONS
from tractlapse.lesions.report import REFERENCES, TITLE, listing
from tractlapse.lesions.statistics import Patient, one_visit_each, values
from tractlapse.report.blocks import Block, Picture, Section, Table, Text
from tractlapse.report.drawing import COLOURS, panels, picture
from tractlapse.report.effects import MODEL, SANDWICH, design_blocks, effect_blocks
from tractlapse.stats.cohort import Design

COURSE_FILE = "group/lesions_change.tsv"
NAMES = {
    "delta_ad": "ΔAD",
    "delta_rd": "ΔRD",
    "delta_rd_minus_ad": "ΔRD − ΔAD",
    "change_ad": "Change of ΔAD",
    "change_rd": "Change of ΔRD",
    "change_rd_myelin": "Change of ΔRD from demyelination",
    "delta_rd_myelin": "ΔRD from demyelination",
    "growth_mm": "Growth (mm)",
    "delta_ad_paper": "ΔAD as in the paper",
    "delta_rd_paper": "ΔRD as in the paper",
}
TESTS = {"position": "Position", "patients": "Patients", "mean": "Mean", "low": "95 % from", "high": "to", "p": "p"}
LINES = {
    "position": "Position",
    "patients": "Patients",
    "slope": "Slope for 1 %",
    "slope_low": "95 % from",
    "slope_high": "to",
    "intercept": "Intercept",
    "intercept_low": "95 % from",
    "intercept_high": "to",
    "r": "r",
    "p": "p",
}
METHODS = "Lesional and neighbouring fibres were compared by paired t-tests, with each patient's first usable visit."
_REGRESSED = "ΔAD, ΔRD and their difference were regressed on axonal loss from T1w hypointensity."


def group_section(
    rows: Sequence[Row],
    tests: Sequence[Row],
    lines: Sequence[Row],
    model: DamageModel,
    effects: Sequence[Row] = (),
    design: Design | None = None,
) -> Section:
    cores = [row for row in rows if row["position"] == "core"]
    first = {"participant_id": "Subject", "session_id": "Visit", "lesions": "Lesions"}
    # The notes stand below the table, which has no room for them.
    blocks: list[Block] = [listing("The lesions' core, in µm²/ms", first, [{**row, "note": ""} for row in cores])]
    blocks += _notes(cores)
    if design:
        blocks += [
            *design_blocks(design),
            *effect_blocks(effects, design, NAMES, {"position": "Position"}, COURSE_FILE),
        ]
    if patients := one_visit_each(rows):
        blocks += [_profiles(patients), _tests(tests)]
    on_loss = [line for line in lines if line["predictor"] == "axonal_loss_t1" and line.get("slope") is not None]
    if on_loss:
        blocks.append(_scatter(one_visit_each(rows, "axonal_loss_t1"), on_loss, model))
        blocks.append(_table("Regressions on axonal loss from the T1w, in µm²/ms", "outcome", LINES, on_loss))
    else:
        blocks.append(Text("The regressions on axonal loss need three patients with a profile and a T1w.", "note"))
    compared, modelled = (any(row.get("p") is not None for row in some) for some in (tests, effects))
    methods = [METHODS] * compared + [_REGRESSED] * bool(on_loss) + [MODEL] * modelled
    return Section(TITLE, blocks, " ".join(methods), REFERENCES + (SANDWICH,) * modelled)


def _notes(cores: Sequence[Row]) -> list[Block]:
    """Each note once, with the visits that it is about."""
    about: dict[str, list[str]] = {}
    for row in (row for row in cores if row.get("note")):
        visit = f"{row['participant_id']} {row.get('session_id') or ''}".strip()
        about.setdefault(str(row["note"]), []).append(visit)
    return [Text(f"{', '.join(visits)}: {note}", "note") for note, visits in about.items()]


def _tests(tests: Sequence[Row]) -> Table:
    if any(row.get("p") is not None for row in tests):
        return _table("Paired t-tests of all groups together, in µm²/ms; p is uncorrected", "measure", TESTS, tests)
    headings = {name: TESTS[name] for name in ("position", "patients", "mean")}
    means = _table("Means of all groups together, in µm²/ms", "measure", headings, tests)
    return replace(means, folded="Means at each position; the t-tests need three patients")


def _table(caption: str, key: str, headings: dict[str, str], rows: Sequence[Row]) -> Table:
    cells = [[NAMES[str(row[key])], *map(row.get, headings)] for row in rows if row[key] in NAMES]
    return Table(caption, ["Measure", *headings.values()], cells)


def _profiles(patients: Sequence[Patient]) -> Picture:
    figure, (axes,) = panels(1, 2, 2.8)
    for panel, measure, colour in zip(axes, ("delta_ad", "delta_rd"), COLOURS, strict=False):
        curves = np.array([values(patients, measure, position) for position in POSITIONS])
        panel.plot(POSITIONS, curves, color=colour, alpha=0.3, linewidth=0.8)
        panel.plot(POSITIONS, curves.mean(1), "o-", color=colour, linewidth=2)
        panel.axhline(0, color=COLOURS[-1], linewidth=0.5)
        panel.set_ylabel(f"{NAMES[measure]} (µm²/ms)")
    return picture(figure, "Each patient's profile from the core outwards, and their mean.")


def _scatter(patients: Sequence[Patient], lines: Sequence[Row], model: DamageModel) -> Picture:
    figure, (axes,) = panels(1, 3, 3.0)
    span = np.array([0, max(10.0, 1.1 * float(values(patients, "axonal_loss_t1", "core").max()))])
    ad, rd = np.array([model.forward(loss / 100) for loss in span]).T
    for panel, outcome, expected in zip(axes, NAMES, (ad, rd, rd - ad), strict=False):
        panel.plot(span, expected, "--", color=COLOURS[-1], linewidth=1, label="model")
        for line in (line for line in lines if line["outcome"] == outcome):
            position = str(line["position"])
            colour, fitted = COLOURS[POSITIONS.index(position)], np.array([line["slope"], line["intercept"]], float)
            points = values(patients, "axonal_loss_t1", position), values(patients, outcome, position)
            panel.plot(*points, "o", color=colour, markersize=4, label=position)
            panel.plot(span, np.polyval(fitted, span), color=colour, linewidth=1)
        panel.set(xlabel="Axonal loss from the T1w (%)", ylabel=f"{NAMES[outcome]} (µm²/ms)")
    axes[0].legend(fontsize=8, frameon=False)
    return picture(figure, "Diffusivity against axonal loss. ΔRD at zero loss is what demyelination alone adds.")
