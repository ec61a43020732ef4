"""The tables, maps and streamlines of the group's tests and of one scan against the controls."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from tractlapse.change._group.departure import Departure, summary_of
from tractlapse.change._group.effects import Answer, Asked, Effect
from tractlapse.change._group.places import Place, affected_lines, label_image
from tractlapse.change._group.pooling import MEASURES, Layout
from tractlapse.change._group.template import fibre_image
from tractlapse.change.files import REGION_COLUMNS, region_row
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.io.results.derivatives import FINDING_GAP, write_tracts, write_volume
from tractlapse.io.storage.files import write_json
from tractlapse.io.tabular.tables import Cell, Column, write_table
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import EFFECT_COLUMNS

SPACE, FOLDER = "space-MNI152NLin2009aSym", "differential"
TEST_COLUMNS = {
    "term": EFFECT_COLUMNS["term"],
    "measure": Column("anisotropy or diffusivity"),
    "group": EFFECT_COLUMNS["group"],
    "pathway": REGION_COLUMNS["pathway"],
    "estimate": Column("The effect on the region's mean. The region was chosen for it, so a weak one reads high", "%"),
    "low": EFFECT_COLUMNS["low"],
    "high": EFFECT_COLUMNS["high"],
    "p": Column("Family-wise over the whole brain, both measures and both directions; without a region, the smallest"),
    "volume_mm3": Column("Volume in MNI space", "mm^3"),
    "centre_mni": Column("Its middle, as [x, y, z]", "mm"),
    "label": Column("Its value in the image of regions; n/a if the term has no region"),
    "file": Column("That image, relative to group/"),
    "place": REGION_COLUMNS["place"],
    "other_pathways": REGION_COLUMNS["other_pathways"],
    **{name: EFFECT_COLUMNS[name] for name in ("reference", "score", "per", "subjects")},
    "p_terms": Column("p, also corrected for the number of terms tested"),
    "p_without_warned": Column("The least p at the region once the visits with a warning are left out, if any has one"),
    "note": Column("Why there is no test"),
}
PEOPLE_COLUMNS = {
    "participant_id": Column("Subject"),
    "session_id": Column("The visit that was tested"),
    "group": Column("Its group"),
    "control": Column("Whether it is one of the controls, and so was tested against the others"),
    "verdict": Column("change, no-change or inconclusive"),
    "p": REGION_COLUMNS["p"],
    "pathway": Column("Of its strongest region; its place if it matches no pathway"),
    "detectable_loss": Column("Loss of anisotropy over 40 mm that would be found four times in five", "%"),
    "note": Column("Warnings"),
}


def stems(answers: Sequence[Answer]) -> dict[Asked, str]:
    """A file name for each question. Groups whose names differ only in punctuation or case get a number."""
    found: dict[Asked, str] = {}
    for asked in (one.asked for one in answers):
        who = re.sub("[^A-Za-z0-9]", "", asked.group or asked.score)[:40]
        stem = f"term-{asked.term.replace(':', 'X')}" + f"_{'score' if asked.score else 'group'}-{who}" * bool(who)
        taken = {one.lower() for one in found.values()}
        found[asked] = next(
            one for n in range(1, len(taken) + 2) if (one := stem + f"{n}" * (n > 1)).lower() not in taken
        )
    return found


def labelled(answer: Answer) -> Iterator[tuple[int, Effect, str]]:
    """Each effect's label, and the image that holds it: one a measure, and one more for the whole white matter."""
    for label, effect in enumerate(answer.effects, 1):
        kind = "Whole" if effect.place.is_whole else "Regions"
        yield label, effect, f"desc-{effect.place.measure_name}{kind}_dseg"


def p_at_sites(layout: Layout, p: FloatArray) -> FloatArray:
    """Each site's least p over the pools in which it has half a share or more."""
    least, shares = np.ones(len(layout.template.sites)), layout.shares
    strong = shares.data >= 0.5
    np.minimum.at(least, shares.indices[strong], np.repeat(p[:-1], np.diff(shares.indptr))[strong])
    return least


def effect_rows(
    layout: Layout, answers: Sequence[Answer], design: Design, without_warned: Sequence[Answer] = ()
) -> list[dict[str, Cell]]:
    rows: list[dict[str, Cell]] = []
    names, tested = stems(answers), sum(one.p is not None for one in answers)
    stricter = {one.asked: one.p for one in without_warned}
    for answer in answers:
        asked, other = answer.asked, stricter.get(answer.asked)
        shared: dict[str, Cell] = {
            **vars(asked),
            "reference": design.compared[0] if asked.term.startswith("group") else None,
            "per": design.time_unit if "time" in asked.term else None,
            "subjects": answer.subjects,
            "note": answer.note,
        }
        if not answer.effects:
            least = None if answer.p is None else float(answer.p.min())
            measure = None if answer.p is None else MEASURES[int(answer.p.min(1).argmin())]
            figures: dict[str, Cell] = {"p": least, "p_without_warned": None if other is None else float(other.min())}
            rows.append(shared | {"measure": measure} | figures)
        for label, effect, image in labelled(answer):
            place = effect.place
            figures = {
                "measure": place.measure_name,
                "pathway": place.pathway,
                "estimate": effect.estimate,
                "low": effect.low,
                "high": effect.high,
                "p": place.p,
                "volume_mm3": place.volume_mm3,
                "centre_mni": str([round(mm) for mm in place.centre]),
                "label": label,
                "file": f"{FOLDER}/{names[asked]}_{SPACE}_{image}.nii.gz",
                "place": place.words,
                "other_pathways": "; ".join(place.other_pathways),
                "p_without_warned": _p_at(layout, other, place),
            }
            rows.append(shared | figures)
    for row in rows:
        row["p_terms"] = min(1.0, tested * p) if isinstance(p := row["p"], float) else None
    return rows


def _p_at(layout: Layout, p: FloatArray | None, place: Place) -> float | None:
    if p is None:
        return None
    return float(p[place.measure, -1] if place.is_whole else p_at_sites(layout, p[place.measure])[place.sites].min())


def images_of(layout: Layout, answer: Answer) -> dict[str, Volume]:
    """One question's maps, by the endings of their files. A voxel shows the strongest of its fibres."""
    if answer.estimate is None or answer.p is None:
        return {}
    template, images = layout.template, {}
    for measure, name in enumerate(MEASURES):
        images[f"desc-{name}_stat-effect_statmap"] = template.strongest(layout.at_sites(answer.estimate[measure]))
        sure = template.strongest(1 - p_at_sites(layout, answer.p[measure]))
        images[f"desc-{name}_stat-p_statmap"] = Volume(1 - sure.data, sure.affine)
    for image in dict.fromkeys(image for *_, image in labelled(answer)):
        images[image] = label_image(template, [(n, one.place) for n, one, own in labelled(answer) if own == image])
    return images


def write_answers(
    home: Path, layout: Layout, answers: Sequence[Answer], rows: Sequence[Mapping[str, Cell]], formats: Sequence[str]
) -> None:
    write_table(home / "differential_tests.tsv", TEST_COLUMNS, rows)
    if any(one.p is not None for one in answers):
        write_volume(home / FOLDER / f"{SPACE}_desc-fibres_peaks.nii.gz", fibre_image(layout.template), in_mni=True)
    for answer, stem in zip(answers, stems(answers).values(), strict=True):
        for ending, image in images_of(layout, answer).items():
            write_volume(home / FOLDER / f"{stem}_{SPACE}_{ending}.nii.gz", image, in_mni=True)
        places = [(label, one.place) for label, one, _ in labelled(answer)]
        _write_lines(home / FOLDER / f"{stem}_{SPACE}_desc-regions_tractogram", layout, places, formats)


def write_departure(folder: Path, label: str, layout: Layout, departure: Departure, formats: Sequence[str]) -> None:
    summary, template = summary_of(departure), layout.template
    write_json(folder / label / f"{label}_desc-controls_summary.json", summary)
    stem, places = f"{label}/dwi/{label}_{SPACE}_desc-controls", list(enumerate(departure.places, 1))
    write_table(folder / f"{stem}Regions_stats.tsv", REGION_COLUMNS, map(region_row, summary["test"]["regions"]))
    images = {
        "Regions_dseg": label_image(template, places),
        "Limit_statmap": template.strongest(departure.limit),
        **{
            f"{n.capitalize()}_stat-z_statmap": template.strongest(z)
            for n, z in zip(MEASURES, departure.z, strict=True)
        },
    }
    for ending, image in images.items():
        write_volume(folder / f"{stem}{ending}.nii.gz", image, in_mni=True)
    _write_lines(folder / f"{stem}Regions_tractogram", layout, places, formats)


def _write_lines(stem: Path, layout: Layout, places: Sequence[tuple[int, Place]], formats: Sequence[str]) -> None:
    if places:
        lines, labels = affected_lines(layout.template, places)
        write_tracts(stem, lines, layout.template.grid, formats, {"label": labels}, gap=FINDING_GAP)
