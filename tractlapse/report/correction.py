"""The report's section on how one visit was read and corrected."""

from collections.abc import Collection

import numpy as np

from tractlapse.core.geometry import Volume
from tractlapse.core.masking import brain_scale
from tractlapse.core.scan import Head, Scan
from tractlapse.preprocess.confounds import Confounds, confounds
from tractlapse.preprocess.correction import Correction, Distortion
from tractlapse.report._methods import cite
from tractlapse.report.blocks import Block, Picture, Section, Table, Text
from tractlapse.report.drawing import AXIAL, COLOURS, DIVERGING, SAGITTAL, draw_outline, draw_slice, panels, picture

RESTLESS_MM = 1.5  # mean framewise displacement
SIGNAL_RANGE = 50  # percent, on the colour scale

METHODS = {
    "preprocessed": ("The scans had been corrected beforehand.", ()),
    "denoise": (
        "Images were denoised with MP-PCA (Veraart et al. 2016).",
        (cite("veraart2016"),),
    ),
    "unring": (
        "Gibbs ringing was removed by subvoxel shifts (Kellner et al. 2016).",
        (cite("kellner2016"),),
    ),
    "motion": (
        "Head motion and linear eddy currents were estimated by registering each volume to a Gaussian-process "
        "prediction from the others (after Andersson and Sotiropoulos 2016), and the b-vectors were rotated.",
        (cite("andersson2016"),),
    ),
    "dropout": ("Slices that had lost signal were replaced by their prediction.", ()),
    "distortion": ("Susceptibility distortion was estimated from images of reversed phase encoding.", ()),
    "drift": ("Signal drift was estimated from the b = 0 volumes and removed.", ()),
    "weighting": ("Uneven weighting of the gradient directions was estimated in grey matter and removed.", ()),
}
_SOURCES = {
    "field map": "a gradient-echo field map",
    "other visit": "the mean weighted image of another visit, of opposite phase encoding",
    "T1w": "the T1w, by registration along the phase-encoding axis",
}


def correction_section(
    scan: Scan, correction: Correction, before: Head, after: Head, label: str, cleaning: Collection[str] = ()
) -> Section:
    """`cleaning` names the settings, of preprocessed, denoise and unring, that were on."""
    weighted, size = scan.gradients.weighted, " × ".join(f"{side:.3g}" for side in scan.grid.voxel_mm)
    summary = (
        f"{weighted.sum()} weighted volumes up to b = {scan.gradients.bvals.max():.0f} s/mm² and {(~weighted).sum()} "
        f"at b = 0, in {' × '.join(map(str, scan.grid.shape))} voxels of {size} mm."
    )
    if "preprocessed" in cleaning:
        summary += " The scan was taken as already corrected."
    blocks: list[Block] = [Text(summary), *(Text(note, "note") for note in scan.notes + correction.notes)]
    if (scale := brain_scale(before.mask, before.grid)) != 1:
        note = (
            f"The brain is {scale:.2g} of an adult's length, so built-in lengths, grids and volumes were scaled to it."
        )
        blocks.append(Text(f"{note} Options that you gave, and all results, are in true mm.", "note"))
    if correction.applied:
        found = confounds(correction, after)
        if (restless := float(np.nanmean(found.framewise))) > RESTLESS_MM:
            warning = (
                f"The head moved {restless:.1f} mm a volume on average. Movement within a volume is not corrected."
            )
            blocks.append(Text(warning, "warning"))
        blocks.append(_figures(correction, found))
        if {"motion", "dropout"} & set(correction.applied):
            blocks.append(_course(correction, found, label))
    if correction.distortion is not None:
        blocks.append(_distortion(correction.distortion, before, after))
    done = {*cleaning, *correction.applied}
    if "dropout" in done and not confounds(correction, after).repaired.any():
        done.remove("dropout")
    sentences = dict(METHODS)
    if correction.distortion and (source := correction.distortion.source) in _SOURCES:
        sentences["distortion"] = f"Susceptibility distortion was estimated from {_SOURCES[source]}.", ()
    used = [sentences[name] for name in METHODS if name in done]
    references = tuple(reference for _, cited in used for reference in cited)
    title = f"Reading and correction: {label}" if label else "Reading and correction"
    return Section(title, blocks, " ".join(sentence for sentence, _ in used), references)


def _figures(correction: Correction, found: Confounds) -> Table:
    figures: dict[str, float] = {}
    if "motion" in correction.applied:
        figures["Mean framewise displacement (mm)"] = round(float(np.nanmean(found.framewise)), 2)
        figures["Largest (mm)"] = round(float(np.nanmax(found.framewise)), 2)
        figures["Largest eddy-current displacement (mm)"] = round(float(found.eddy.max()), 2)
    if "dropout" in correction.applied:
        figures["Slices replaced"] = int(found.repaired.sum())
    if {"drift", "gain"} & set(correction.applied):
        figures["Range of gain (%)"] = float(100 * np.ptp(correction.gains))
    if correction.distortion is not None:
        source = correction.distortion.source
        title = "Opposite images' r" if source == "reversed image" else f"r with the {source}"
        figures[f"{title}, before"], figures["After"] = correction.distortion.agreement
    if correction.weighting is not None:
        figures["Unevenness of the directions' weighting (%)"] = round(100 * correction.weighting.unevenness, 1)
    return Table("What was corrected", list(figures), [list(figures.values())])


def _course(correction: Correction, found: Confounds, label: str) -> Picture:
    figure, axes = panels(2, 2, 2.1)
    figure.set_layout_engine(None)  # the labels are known, and measuring them takes as long as drawing
    figure.subplots_adjust(0.07, 0.11, 0.985, 0.98, 0.17, 0.17)
    numbers = np.arange(1, len(found.shifts) + 1)
    curves = (
        ("Shift (mm)", found.shifts, ("right", "front", "up")),
        ("Turn (°)", np.degrees(found.rotations), ("pitch", "roll", "yaw")),
        ("Displacement (mm)", np.c_[found.framewise, found.eddy], ("framewise", "eddy currents")),
    )
    for panel, (title, values, names) in zip(axes.flat, curves, strict=False):
        for column, name, colour in zip(values.T, names, COLOURS, strict=False):
            panel.plot(numbers, column, color=colour, linewidth=1, label=name)
        reach = 1.45 * max(float(np.nanmax(np.abs(values))), 0.5)
        panel.set(ylim=(0 if len(names) == 2 else -reach / 1.3, reach), ylabel=title)
        panel.legend(fontsize=8, ncols=3, frameon=False, loc="upper right", borderpad=0)
    if (signal := correction.repairs.signal) is None:
        axes[1, 1].set_axis_off()
    else:
        extent = 0.5, len(signal) + 0.5, 0.5, signal.shape[1] + 0.5
        style = {"cmap": DIVERGING, "vmin": -SIGNAL_RANGE, "vmax": SIGNAL_RANGE, "interpolation": "nearest"}
        image = axes[1, 1].imshow(100 * (signal.T - 1), origin="lower", aspect="auto", extent=extent, **style)
        axes[1, 1].plot(*(correction.repairs.places.T + 1), "o", color="black", fillstyle="none", markersize=6)
        axes[1, 1].set_ylabel("Slice")
        figure.colorbar(image, pad=0.03, label="Signal − prediction (%)").ax.tick_params(labelsize=8)
    for panel in axes.flat:
        panel.locator_params("x", integer=True)
    for panel in axes[1]:
        panel.set_xlabel("Volume")
    caption = "The head's course about its mean position, and each slice against its prediction; circles were replaced."
    return picture(figure, caption, ["dwi/*_desc-confounds_timeseries.tsv", f"{label}_desc-confounds_timeseries.tsv"])


def _distortion(distortion: Distortion, before: Head, after: Head) -> Picture:
    figure, axes = panels(2, 3, dark=True)
    points = after.grid.points(after.mask)
    shifts = distortion.field.sample(points)
    worst = points[np.abs(shifts) >= np.percentile(np.abs(shifts), 98)]
    reach, brain = max(float(np.percentile(np.abs(shifts), 99.5)), 1.0), Volume(after.mask, after.affine)
    field = Volume(np.where(after.mask, distortion.field.resampled(after.grid).data, np.nan), after.affine)
    cuts = (AXIAL, float(np.median(worst[:, 2]))), (SAGITTAL, float(points[:, 0].mean()) + 8)
    for row, (view, position) in zip(axes, cuts, strict=True):
        draw_slice(row[0], Volume(before.b0, before.affine), view, position, "as acquired")
        draw_slice(row[1], Volume(after.b0, after.affine), view, position, "corrected")
        draw_slice(row[2], field, view, position, cmap=DIVERGING, vmin=-reach, vmax=reach)
        for panel in row[:2]:
            draw_outline(panel, brain, view, position, COLOURS[4])
    caption = (
        "The mean b = 0 image before and after correction, with the corrected brain's outline, and the displacement "
        f"along the phase-encoding axis from −{reach:.0f} mm (red) to +{reach:.0f} mm (blue)."
    )
    return picture(figure, caption)
