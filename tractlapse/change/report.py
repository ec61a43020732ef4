"""The test on the page: the answer, the regions, and what could have been missed."""

from collections.abc import Sequence

import numpy as np

from tractlapse.change._limits import typical_limit
from tractlapse.change._outputs import warnings_of
from tractlapse.change._sentences import is_told_by_place, pathways_through
from tractlapse.change._wording import format_p, stretch
from tractlapse.change.conclusion import HEALTHY_PERCENT, Conclusion, _test_decides, has_moved
from tractlapse.change.evidence import Evidence
from tractlapse.change.files import bids_endings
from tractlapse.change.names import Names
from tractlapse.change.regions import Region
from tractlapse.core.arrays import FloatArray
from tractlapse.core.geometry import Volume
from tractlapse.differential import report as thresholds
from tractlapse.differential.outputs import PairIdentity
from tractlapse.differential.pathways import Pathway
from tractlapse.differential.pictures import VIEWS, anatomy_of, colour_bar
from tractlapse.differential.result import Result
from tractlapse.differential.wording import HEADLINES, millilitres, percent
from tractlapse.io.tabular.tables import Cell
from tractlapse.registration.space import SubjectSpace
from tractlapse.report.blocks import Block, Heading, Picture, Section, Table, Text, Widget
from tractlapse.report.drawing import (
    AXIAL,
    COLOURS,
    DIVERGING,
    colour_scale,
    draw_outline,
    draw_slice,
    literal,
    panels,
    picture,
)
from tractlapse.report.slices import overlays

MOST_PICTURED, MOST_PLOTTED = 3, 8
LIMITS = "Blues"  # no bright colour, which would pass for a lesion
METHODS = (
    "Change was tested in each fibre's anisotropy and each voxel's diffusivity, in both directions, after residual "
    "displacement was removed. Differences were weighted by a variance fitted to the scans and pooled in balls, in "
    "tubes along the fibres, and over named pathways. Falls were judged against the spread of the rises in the same "
    "scans, and rises against the falls, with Student's t.{} One family-wise p covers all pools, and a change was "
    "declared at p < 0.05."
)
KINDS = {"vanished": "Tissue vanished", "appeared": "Tissue appeared", "mass": "A mass"}
BASES = {"tracked": "Tracked", "expected": "Not tracked; tested at its expected place", "atlas": "From your atlas"}
AMONG = {
    "expected": "Region {}: its p allows for the pathways named beforehand, which had half of the 5 % to themselves.",
    "twin": "Region {}: its p allows only for this pathway, as the twin of one that changed on the other side.",
    "beyond": "Region {}: its p allows only for the pathways that run through a lesion found above.",
}


def banner(conclusion: Conclusion) -> Widget:
    evidence, headline, facts = conclusion.evidence, HEADLINES[conclusion.answer], []
    if evidence:
        loss, diffuse = f"{evidence.detectable_loss:.0f} %", evidence.diffuse
        missed = [f"under {loss}", f"loss of anisotropy over {stretch(evidence.scale)}"]
        if typical := typical_limit(evidence.pathways):
            untested = sum(bool(one.untested) for one in evidence.pathways)
            rest = f"{untested} of {len(evidence.pathways)} were not tested" if untested else "each has its own limit"
            missed = [f"under {typical:.0f} %", f"loss of a typical pathway's fibres; {rest}"]
        if conclusion.answer == "no-change":
            headline += f", down to a loss of about {f'{typical:.0f} % in a typical pathway' if typical else loss}"
        facts = [
            ["Whole-brain p", format_p(evidence.p), "allows for looking everywhere"],
            ["Could have missed", *missed],
            [
                "Diffuse change",
                percent(diffuse["anisotropy"], 1),
                f"diffusivity {percent(diffuse['diffusivity'], 1)}; healthy ±{HEALTHY_PERCENT:g} %",
            ],
            [
                "Tissue moved locally",
                f"{evidence.moved_mm['median']:.2g} mm",
                f"the median within the head, up to {evidence.moved_mm['largest']:.2g} mm; the test allows for it",
            ],
        ]
    data = {"answer": conclusion.answer, "headline": headline, "reason": conclusion.reason, "facts": facts}
    return Widget("verdict", data)


def region_table(conclusion: Conclusion) -> list[Block]:
    if not conclusion.evidence or not conclusion.names.regions:
        return []
    columns = ["Region", "Pathway", "Side", "Measure", "Change from baseline", "95 % interval", "Volume", "p"]
    rows: list[list[Cell]] = [
        [
            one.label,
            _pathways(one),
            one.side or "–",
            one.measure,
            percent(one.change),
            f"{percent(one.low)} to {percent(one.high)}".replace(" ", "\N{NO-BREAK SPACE}"),
            millilitres(one.volume_mm3),
            format_p(one.p),
        ]
        for one in conclusion.names.regions
    ]
    moved = [
        Text(f"Region {one.label} lies in tissue that also moved, by {one.moved_mm:.2g} mm.", "warning")
        for one in conclusion.names.regions
        if has_moved(one, conclusion.evidence)
    ]
    notes = [Text(AMONG[one.among].format(one.label), "note") for one in conclusion.names.regions if one.among in AMONG]
    caption = "Regions, strongest first. Click one to see it below. Names are matched automatically, so check them."
    return [Table(caption, columns, rows), *moved, *notes, *_scalar_table(conclusion.names.regions)]


def _pathways(region: Region) -> str:
    if is_told_by_place(region):
        what = f"{KINDS[region.kind]}: {region.place}" if region.kind in KINDS else region.place.capitalize()
        through = ", ".join(pathways_through(region))
        return f"{what} (through it: {through})".replace("_", " ") if through else what
    others = f" (also {', '.join(region.other_pathways)})" if region.other_pathways else ""
    return f"{region.pathway}{others}".replace("_", " ")


def _scalar_table(regions: Sequence[Region]) -> list[Block]:
    rows: list[list[Cell]] = [
        [
            f"{region.label}: {name}",
            ", ".join(f"{value:.3f}" for value in one.visits),
            f"{one.change:+.3f}".replace("-", "\N{MINUS SIGN}"),
            f"{one.low:+.3f} to {one.high:+.3f}".replace("-", "\N{MINUS SIGN}"),
        ]
        for region in regions[:MOST_PLOTTED]
        for name, one in region.scalars.items()
    ]
    caption = (
        "The same regions in the tensor's measures, with diffusivities in µm²/ms. These take in crossing fibres too, "
        "so FA usually changes less than the anisotropy above, and can rise where one of two pathways is lost."
    )
    return [Table(caption, ["Region and measure", "At each visit", "Change", "95 % interval"], rows)] if rows else []


def overlay(conclusion: Conclusion, name: str, visits: tuple[str, str]) -> list[Block]:
    """For the slice browser."""
    if not (evidence := conclusion.evidence):
        return []
    places = [_middle(evidence, region).tolist() for region in conclusion.names.regions]
    return [overlays(name, visits, evidence.labels(), evidence.volume(evidence.limit), _top(evidence), places)]


def _middle(evidence: Evidence, region: Region) -> FloatArray:
    """The region's own voxel nearest its centre, which for a curved one lies outside it."""
    points = evidence.grid.points(evidence.fibres[region.label - 1].mask)
    return np.asarray(points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()])


def _top(evidence: Evidence) -> float:
    return min(100, 2.5 * evidence.detectable_loss)


def pictures_section(evidence: Evidence | None, names: Names, space: SubjectSpace, title: str) -> Section:
    return Section(f"Pictures and detection limits: {title}", details(evidence, names, space), layout="still")


def details(evidence: Evidence | None, names: Names, space: SubjectSpace) -> list[Block]:
    if not evidence:
        return []
    blocks: list[Block] = [_region_views(one, evidence, space) for one in names.regions[:MOST_PICTURED]]
    blocks.append(_limit_map(evidence, space))
    if evidence.pathways:
        rows: list[list[Cell]] = [
            [
                one.pathway.replace("_", " ") + " (named beforehand)" * one.expected,
                one.detectable_loss and round(one.detectable_loss),
                one.detectable_fa_change,
                f"Not tested: {one.untested}" if one.untested else BASES[one.basis],
            ]
            for one in evidence.pathways
        ]
        caption = (
            "For each pathway, the loss of its own fibres, along its whole length and with crossing fibres spared, "
            "that would be found four times in five, and what that would do to its FA."
        )
        blocks.append(Table(caption, ["Pathway", "Detectable loss (%)", "As a change of FA", "Basis"], rows))
    return blocks


def _region_views(region: Region, evidence: Evidence, space: SubjectSpace) -> Picture:
    figure, axes = panels(1, 3, 3.0, dark=True)
    inside, z = Volume(evidence.fibres[region.label - 1].mask, evidence.grid.affine), evidence.z_map(region.measure)
    centre, top = _middle(evidence, region), 2 * evidence.critical_z[region.measure]
    shown = Volume(np.where(np.abs(z.data) > top / 4, z.data, np.nan), z.affine)
    for panel, view in zip(axes[0], VIEWS, strict=True):
        draw_slice(panel, anatomy_of(space), view, centre[view], vmax=3.2)
        draw_slice(panel, shown, view, centre[view], cmap=DIVERGING, vmin=-top, vmax=top, interpolation="nearest")
        draw_outline(panel, inside, view, centre[view], "#F0E442")
    colour_bar(figure, colour_scale(-top, top, DIVERGING), f"Z of {region.measure}")
    meaning = "The colour is the strength of the evidence (Z), which is smoothed and so spreads beyond the change."
    files = _outputs(f"z_{region.measure}.nii.gz", "regions.nii.gz")
    return picture(figure, f"Region {region.label}, outlined. {meaning}", files)


def _outputs(*names: str) -> list[str]:
    """Patterns for these files of a pair, and for the same of a follow-up or a trend."""
    endings = [bids_endings(kind)[name] for kind in ("", "trend") for name in names]
    return [*names, *(f"dwi/*_{ending}" for ending in endings)]


def _limit_map(evidence: Evidence, space: SubjectSpace) -> Picture:
    figure, axes = panels(1, 4, 2.9, dark=True)
    limit, top = evidence.volume(evidence.limit.astype(np.float32)), _top(evidence)
    shown = Volume(np.where(limit.data > 0, limit.data, np.nan), limit.affine)
    heights = np.percentile(evidence.grid.points(evidence.mask)[:, 2], [15, 40, 62, 85])
    for panel, height in zip(axes[0], heights, strict=True):
        draw_slice(panel, anatomy_of(space), AXIAL, height, vmax=3.2)
        scale = draw_slice(panel, shown, AXIAL, height, cmap=LIMITS, vmin=0, vmax=top, interpolation="nearest")
    colour_bar(figure, scale, "Detectable loss (%)")
    return picture(
        figure,
        f"Sensitivity, not findings: the loss of anisotropy over {stretch(evidence.scale)} that these scans would show "
        f"four times in five. The darkest blue is {top:.0f} % or more, and uncoloured tissue was not tested. "
        "For a rise of diffusivity the median limit is "
        f"{evidence.detectable_diffusivity:.0f} %.",
        _outputs("detectable_loss.nii.gz"),
    )


def courses(regions: Sequence[Region], times: Sequence[float], labels: Sequence[str], unit: str) -> Picture:
    figure, axes = panels(1, 1, 3.2)
    panel = axes[0, 0]
    panel.axhline(0, color="0.8", linewidth=0.8)
    for one, colour in zip(regions[:MOST_PLOTTED], COLOURS, strict=False):
        name = literal(f"{one.label}: {one.pathway.replace('_', ' ')}, {one.measure}")
        panel.plot(times, one.course, "o-", color=colour, label=name)
    panel.set(xlabel=unit, ylabel="Change from the first visit (%)")
    panel.secondary_xaxis("top").set_xticks(times, [literal(label) for label in labels], fontsize=8)
    panel.legend(fontsize=8, frameon=False)
    return picture(
        figure, "Each region's course. It was chosen for its trend, so a weak one looks straighter than it is."
    )


def answer_section(
    test: Conclusion, result: Result, pathways: Sequence[Pathway], space: SubjectSpace, identity: PairIdentity
) -> Section:
    """The test decides, except in the paper's recipe, where it follows the thresholds' verdict."""
    cautions = [Text(f"Caution. {warning}", "warning") for warning in warnings_of(result, identity, test)]
    doubt = space.template_doubt or (test.evidence.doubt if test.evidence else "")
    unnamed = [Text(f"Pathways are not named: {doubt}.", "note")] if doubt else []
    found = [*region_table(test), *unnamed]
    blocks: list[Block]
    if not _test_decides(identity.recipe):
        own = cautions[sum(check.status != "pass" for check in result.checks) :]
        blocks = [*thresholds.verdict_section(result, pathways, identity).blocks, *own, Heading("The test of change")]
        blocks += [Text(f"{HEADLINES[test.answer]}. {test.reason}"), *found]
    else:
        blocks = [banner(test), *found, *cautions]
        blocks += thresholds._at_thresholds(result, pathways)
    blocks += overlay(test, thresholds.pair_title(identity), (identity.baseline, identity.followup))
    named = ", ".join(one.pathway.lower() for one in (test.evidence.pathways if test.evidence else ()) if one.expected)
    expected = f" Half of the error went to the pathways named beforehand: {named}." if named else ""
    methods = thresholds._methods(result, identity, METHODS.format(expected))
    return Section(thresholds.pair_title(identity), blocks, methods, thresholds.REFERENCES)
