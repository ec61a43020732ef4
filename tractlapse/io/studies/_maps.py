"""Finding each visit's images from other sequences, such as an MTRmap, by their BIDS suffix."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import Skipped, Source, Subject, Visit
from tractlapse.io.imaging.images import image_stem, read_header
from tractlapse.io.imaging.masks import TEMPLATE_SPACE
from tractlapse.io.studies.layout import IMAGE_ENDINGS, Layout
from tractlapse.settings.analysis import FITTED_MAPS, General


def own_maps(settings: General) -> list[str]:
    return [name for name in settings.maps if name not in FITTED_MAPS]


def map_roots(datasets: Sequence[Path], settings: General) -> list[Path]:
    """Where maps are looked for, in order. A name that no subject has anywhere is a slip, and not a missing scan."""
    if not own_maps(settings):
        return []
    if settings.maps_dir and not settings.maps_dir.is_dir():
        raise bad_file(settings.maps_dir, "is not a folder", "Give --maps-dir the folder that holds sub-*/")
    derived = [folder for root in datasets for folder in sorted(root.glob("derivatives/[!.]*/"))]
    roots = [settings.maps_dir.absolute()] if settings.maps_dir else [*datasets, *derived]
    for name in own_maps(settings):
        if not any(any(root.glob(f"sub-*/{depth}*_{name}.nii*")) for root in roots for depth in ("*/", "*/*/")):
            raise bad_file(roots[0], f"holds no *_{name}.nii.gz for any subject", "Check --maps, or give --maps-dir")
    return roots


def with_maps(subject: Subject, roots: Sequence[Path], settings: General, filters: Layout) -> Subject:
    """The first root that has a visit's map gives it. A missing one costs only that value."""

    def candidates(visit: Visit, name: str) -> list[Path]:
        for root in roots:
            folders = filters.folders(root / subject.label / visit.label, "")
            layout = filters.at(root)
            images = [image for folder in folders for image in layout.images(folder) if _is_map(image.path, name)]
            if found := [image.path for image in images if layout.admits(image, name.lower())]:
                return found
        return []

    return _chosen(subject, {one.label: {n: candidates(one, n) for n in own_maps(settings)} for one in subject.visits})


def with_maps_beside(pair: Subject, settings: General) -> Subject:
    """For a pair: `<scan>_<name>` beside each scan, or any in the visit's other folders if the scan lies in dwi/."""

    def candidates(scan: Path, name: str) -> list[Path]:
        stem = image_stem(scan).removesuffix("_dwi")
        own = [path for path in scan.parent.iterdir() if image_stem(path) == f"{stem}_{name}"]
        around = scan.parent.parent.glob("*/[!.]*") if scan.parent.name == "dwi" else ()
        return sorted(path for path in own or around if _is_map(path, name))

    found = {one.label: {n: candidates(one.runs[0].image.path, n) for n in own_maps(settings)} for one in pair.visits}
    if absent := [name for name in own_maps(settings) if not any(own[name] for own in found.values())]:
        raise InputError(f"No scan has a {absent[0]}. Put NAME_{absent[0]}.nii.gz beside each NAME.nii.gz.")
    return _chosen(pair, found)


def _is_map(path: Path, name: str) -> bool:
    return path.name.endswith(tuple(f"_{name}{end}" for end in IMAGE_ENDINGS)) and not TEMPLATE_SPACE.search(path.name)


def _chosen(subject: Subject, found: dict[str, dict[str, list[Path]]]) -> Subject:
    visits, notes = [], []
    for visit in subject.visits:
        maps, place = {}, f"{subject.label}/{visit.label}".strip("/")
        for name, paths in found[visit.label].items():
            try:
                if len(paths) > 1:
                    remedy = f'Choose with --maps-dir, or with "{name}" in --bids-filter-file'
                    raise bad_file(paths[0], f"and {paths[1].name} are both a {name}", remedy)
                if paths and read_header(paths[0]).volumes > 1:
                    raise bad_file(paths[0], "holds several volumes", "Give a 3-D map")
            except InputError as error:
                notes.append(Skipped(place, f"{error} Its values are n/a.", error.exit_status))
                continue
            if paths:
                maps[name] = Source(paths[0])
            elif visit.label != subject.sham:
                notes.append(
                    Skipped(place, f"It has no {name} in its own space, so those values are n/a.", informs=True)
                )
        visits.append(replace(visit, maps=maps))
    return replace(subject, visits=tuple(visits), skipped=(*subject.skipped, *notes))
