"""The named pathways on real scans: how many are found, how alike between rescans, and how near to an outside atlas.

The atlas (HCP1065; Yeh 2022) is carried into each scan by dipy's registration, and is only checked against.
Give a folder as the argument for a picture of every pathway.
"""

import logging
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import anatomy as atlas
import names
import numpy as np
import scans as plain
from dipy.segment.bundles import RecoBundles
from dipy.tracking.streamline import Streamlines as Sequence
from scipy.spatial.transform import Rotation

from tractlapse.anatomy._disconnection import _whole_brain
from tractlapse.anatomy._locating import find_anatomy
from tractlapse.anatomy._naming import best_names, matches
from tractlapse.anatomy._pathways import FEWEST_STREAMLINES, KEPT_STREAMLINES, find_pathways
from tractlapse.core.geometry import Volume, grid_around
from tractlapse.core.streamlines import Streamlines
from tractlapse.registration.space import _field_of_view
from tractlapse.report.drawing import draw_slice, draw_streamlines, panels
from validation.common.measuring import DATA, print_table
from validation.common.rescans import Rescans
from validation.common.simulated import real_scan, rescan

# The courses were written with the first three in view, and the others were not looked at.
HEADS = {
    "prisma": (rescan(DATA, "prisma", 1), rescan(DATA, "prisma", 3)),
    "canon": (rescan(DATA, "canon", 1), rescan(DATA, "canon", 2)),
    "sherbrooke": (DATA / "clinical/sherbrooke_64dir.nii.gz",),
    "philips": (DATA / "awkward/philips_32dir.nii.gz",),
    "elition": (DATA / "clinical/elition_dwi.nii.gz",),
    "uih": (DATA / "clinical/uih_PA.nii.gz", DATA / "clinical/uih_PA_again.nii.gz"),
}
CHECKED = ("prisma", "philips")  # against the atlas
IN_ATLAS = {  # a family's files, with {} for the side
    "Arcuate": "ArcuateFasciculus{}",
    "SuperiorLongitudinal1": "Cingulum{}_SuperiorLongitudinalFasciculus1",
    "SuperiorLongitudinal2": "SuperiorLongitudinalFasciculus{}_2",
    "SuperiorLongitudinal3": "SuperiorLongitudinalFasciculus{}_3",
    "FrontalAslant": "FrontalAslantTract{}",
    **{name: name + "Fasciculus{}" for name in ("InferiorFrontoOccipital", "InferiorLongitudinal", "Uncinate")},
    **{name: name + "Fasciculus{}" for name in ("MiddleLongitudinal", "VerticalOccipital")},
    "Cingulum": "Cingulum{}_FrontalParietal",
    "ParahippocampalCingulum": "Cingulum{}_Parahippocampal",
    "Corticospinal": "CorticospinalTract{}",
    **{name: name + "{}" for name in ("OpticRadiation", "AcousticRadiation", "MedialLemniscus", "Fornix")},
    **{f"{part}Thalamic": "ThalamicRadiation{}_" + part for part in ("Anterior", "Superior", "Posterior")},
    **{f"Corticostriatal{part}": "CorticostriatalTract{}_" + part for part in ("Anterior", "Superior", "Posterior")},
    **{f"Corticopontine{part}": "CorticopontineTract{}_" + part for part in ("Frontal", "Parietal")},
    **{name: f"CorpusCallosum_{name}" for name in ("ForcepsMinor", "ForcepsMajor", "Tapetum")},
    **{f"Callosum{part}": "CorpusCallosum_Body" for part in ("Anterior", "Middle", "Posterior")},
    "AnteriorCommissure": "AnteriorCommissure_*",
    **{f"{part}Peduncle": f"{part}CerebellarPeduncle" for part in ("Superior", "Middle")},
    "InferiorPeduncle": "InferiorCerebellarPeduncle{}",
}
GRID_MM = 3.0


def pattern_of(pathway):
    return IN_ATLAS[pathway.family].format(pathway.side[0].upper())


class Head:
    """Each scan's anatomy is found from that scan alone, map and all, in the space that the scans share."""

    def __init__(self, paths):
        visits = Rescans({str(n): real_scan(path) for n, path in enumerate(paths)})
        self.path, self.space, self.found = paths[0], visits.space("default", None), []
        for label, head in visits.heads.items():
            scan, seen = visits.side(label, "default", None).scan, _field_of_view(self.space, head.grid, label)
            start = time.process_time()
            self.found.append(find_anatomy([scan], self.space, seen=seen))
            self.seconds = time.process_time() - start
        self.grid = grid_around(self.space.grid.points(self.space.mask), GRID_MM, 9)

    def passed(self, lines):
        return lines.keep(lines.spread(KEPT_STREAMLINES)).density(self.grid).data > 0

    def rescan_dice(self, first, second):
        """Of the voxels that the streamlines pass, for each bundle that both scans show."""
        return [dice(self.passed(first[name]), self.passed(second[name])) for name in first if name in second]


def dice(one, other):
    return 2 * (one & other).sum() / (one.sum() + other.sum())


def tracked(anatomy):
    return {one.name: one.lines for one in anatomy.pathways if one.basis == "tracked"}


def scrambled(anatomy):
    """The same fibres, each voxel's turned at random. Whatever is still tracked owes that to its course alone."""
    turns = Rotation.random(len(anatomy.peaks.directions), random_state=0).as_matrix().astype(np.float32)
    peaks = replace(anatomy.peaks, directions=np.einsum("vij,vkj->vki", turns, anatomy.peaks.directions))
    return find_pathways(peaks, anatomy.mni)


def recognised(anatomy):
    """dipy's RecoBundles (Garyfallidis et al. 2018), on streamlines along the same peaks and through the same map."""
    logging.getLogger("dipy").setLevel(logging.WARNING)
    start, lines = time.process_time(), _whole_brain(anatomy.peaks, 1)
    in_mni = Streamlines(anatomy.mni.to_mni(lines.points).astype(np.float32), lines.offsets)
    finder, found = RecoBundles(Sequence(list(in_mni)), rng=np.random.default_rng(0)), {}
    for one in (one for one in anatomy.pathways if one.basis != "outside"):
        model = Sequence(atlas._lines(pattern_of(one)))
        labels = finder.recognize(model, 2.0, reduction_thr=15, pruning_thr=8, slr=False)[1]
        if len(labels) >= FEWEST_STREAMLINES:
            found[one.name] = lines.keep(np.isin(np.arange(len(lines)), labels))
    return found, time.process_time() - start


def against_atlas(head):
    """For each pathway, the Dice with the atlas's and the share of ours within it; and the names of the true sites."""
    anatomy, scan, place = head.found[0], plain.read(head.path), head.space.placements["0"]
    points, overlaps, named = place.to_scan(anatomy.peaks.grid.points(anatomy.peaks.mask)), {}, []
    sites = {key.format(side): (want, side) for key, want in names.NAMES.items() for side in "LR"}
    for one in (one for one in anatomy.pathways if one.basis != "outside"):
        truth = atlas.bundle(scan, pattern_of(one), held=0.9)
        inside = Volume(truth.mask, scan.affine).sample(points) > 0.4
        ours = anatomy.image(one).data[anatomy.peaks.mask] > 0.25
        overlaps.setdefault(one.family, []).append((dice(ours, inside), inside[ours].mean()))
    for pattern, (want, side) in sites.items():
        site = atlas.bundle(scan, pattern)
        directions = Volume(site.tangents, scan.affine).sample(points, 0) @ place.space_to_scan[:3, :3]
        changed = np.abs(np.einsum("vkc,vc->vk", anatomy.peaks.directions, directions)) > np.cos(np.radians(30))
        name = best_names(matches(anatomy, changed.ravel()))[0].lower()
        sided = "Forceps" in pattern or {"L": "left", "R": "right"}[side] in name
        named.append((pattern, name, bool(re.search(want, name)) and sided))
    return overlaps, named


def draw(head, path):
    anatomy, background = head.found[0], Volume(head.space.b0, head.space.grid.affine)
    figure, axes = panels(8, 8, 1.6, dark=True)
    figure.set_size_inches(18, 15)
    for panel, one in zip(axes.flat, anatomy.pathways, strict=False):
        view = int(one.lines.points.std(0).argmin())
        draw_slice(
            panel, background, view, np.median(one.lines.points[:, view]), f"{one.name}: {one.basis}", cmap="gray"
        )
        draw_streamlines(panel, one.lines, view, most=120)
    figure.savefig(path, dpi=100)


def main():
    rows, peer, overlaps = [], [], []
    for name, paths in HEADS.items():
        head = Head(paths)
        anatomy, own = head.found[0], [tracked(one) for one in head.found]
        within = sum(one.basis != "outside" for one in anatomy.pathways)
        alike = f"{np.median(head.rescan_dice(*own)):.2f}" if own[1:] else ""
        rows.append([name, within, len(own[0]), len(tracked(scrambled(anatomy))), alike, f"{head.seconds:.1f}"])
        if own[1:]:
            (first, seconds), (second, _) = map(recognised, head.found)
            peer.append(
                [name, within, len(first), f"{np.median(head.rescan_dice(first, second)):.2f}", f"{seconds:.0f}"]
            )
        if name in CHECKED:
            found, named = against_atlas(head)
            overlaps.append(found)
            wrong = "; ".join(f"{site}: {given}" for site, given, right in named if not right)
            ties = sum(" or " in given for _, given, right in named if right)
            count = sum(right for _, _, right in named)
            print(f"{name}: {count} of {len(named)} sites named right, {ties} as one of two. {wrong}")
        if sys.argv[1:]:
            draw(head, Path(sys.argv[1], f"{name}.png"))
    print_table(["Head", "In view", "Tracked", "With scrambled peaks", "Rescan Dice", "CPU seconds"], *rows)
    print_table(["RecoBundles", "In view", "Found", "Rescan Dice", "CPU seconds"], *peer)
    both = {family: np.mean([one for head in overlaps for one in head.get(family, ())], 0) for family in IN_ATLAS}
    print_table(["Pathway", "Dice", "Within"], *([name, f"{a:.2f}", f"{b:.2f}"] for name, (a, b) in both.items()))


if __name__ == "__main__":
    main()
