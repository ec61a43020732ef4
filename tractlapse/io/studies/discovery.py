"""Finding what there is to analyse in a BIDS dataset."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError, bad_file
from tractlapse.core.subjects import Skipped, Study, Subject, Visit
from tractlapse.io.imaging.sidecars import scanner_facts
from tractlapse.io.storage.text import BeyondLimit, read_json
from tractlapse.io.studies._exclusions import Exclusion, read_exclusions, reason_for, volumes_of, without_volumes
from tractlapse.io.studies._maps import map_roots, with_maps
from tractlapse.io.studies.layout import Layout
from tractlapse.io.studies.pairs import find_pair as find_pair
from tractlapse.io.studies.records import DESCRIPTION, Records
from tractlapse.io.studies.timing import read_timeline
from tractlapse.io.studies.visit_labels import natural_key
from tractlapse.io.studies.visits import find_visits
from tractlapse.io.tabular.sheets import Sheet
from tractlapse.settings import Settings


def find_study(root: Path, settings: Settings) -> Study:
    """The selected subjects of a BIDS dataset. A subject or visit that is unusable is skipped, with the reason."""
    root = root.absolute()
    if not root.is_dir():
        raise bad_file(root, "is not a folder", "Give the root of a BIDS dataset")
    layout = Layout(root, settings.selection.bids_filter_file)
    folders = _subject_folders(layout, _prefixed(settings.selection.participant_label, "sub-"))
    _require_sessions(layout, folders, settings)
    records, subjects = Records(root, settings.selection.raw_dir), []
    skipped: list[Skipped] = []
    participants = _if_readable("participants.tsv", records.participants, "The group level needs it.", skipped)
    if (root / DESCRIPTION).is_file():
        _if_readable(DESCRIPTION, lambda: read_json(root / DESCRIPTION), "It is ignored.", skipped)
    roots = map_roots(records.roots, settings.general)
    exclusions = read_exclusions(settings.selection.exclude)
    for folder in folders:
        if why := reason_for(exclusions, folder.name):
            skipped.append(Skipped(folder.name, f"excluded: {why}"))
            continue
        subject, left_out = _find_subject(layout, records, folder, settings, exclusions)
        if subject:
            subject = dataclasses.replace(subject, skipped=tuple(left_out))
            subjects.append(with_maps(subject, roots, settings.general, layout))
        else:
            skipped += left_out
    return Study(tuple(subjects), participants, tuple(skipped))


def read_participants(root: Path, raw: Path | None = None) -> Sheet:
    """participants.tsv as "sub-01" to lower-case column to text; empty without the file. Missing cells read n/a."""
    return Records(root, raw).participants()


def _if_readable(name: str, read: Callable[[], dict[str, Any]], then: str, skipped: list[Skipped]) -> dict[str, Any]:
    try:
        return read()
    except BeyondLimit:
        raise
    except InputError as error:
        skipped.append(Skipped(name, f"{error} {then}"))
        return {}


def _prefixed(labels: Sequence[str | None], prefix: str) -> list[str]:
    return list(dict.fromkeys(prefix + label.removeprefix(prefix) for label in labels if label))


def _subject_folders(layout: Layout, wanted: list[str]) -> list[Path]:
    if wanted:
        folders = [layout.root / label for label in wanted]
        if absent := [label for label in wanted if Path(label).name != label or not (layout.root / label).is_dir()]:
            raise bad_file(layout.root, f"has no {', '.join(absent)}", "Check --participant-label")
    elif not (folders := layout.folders(layout.root, "sub-")):
        raise bad_file(
            layout.root, "holds no sub-* folder", "Give the root of a BIDS dataset, or use `tractlapse pair`"
        )
    return sorted(folders, key=lambda folder: natural_key(folder.name))


def _require_sessions(layout: Layout, folders: list[Path], settings: Settings) -> None:
    """A label that no subject in the dataset has is a slip, not a missing visit."""
    selection = settings.selection
    for flag, labels in (
        ("--session-label", selection.session_label),
        ("--session-order", selection.session_order),
        ("--baseline", [selection.baseline]),
        ("--sham-session", [selection.sham_session]),
    ):
        for label in _prefixed(labels, "ses-"):
            selected = any((folder / label).is_dir() for folder in folders)
            if not selected and not any((folder / label).is_dir() for folder in layout.folders(layout.root, "sub-")):
                raise bad_file(layout.root, f"has no visit {label}", f"Check {flag}")
    if selection.baseline and _prefixed([selection.baseline], "ses-") == _prefixed([selection.sham_session], "ses-"):
        raise InputError("--baseline and --sham-session name the same visit; the sham must be another scan.")


def _find_subject(
    layout: Layout, records: Records, folder: Path, settings: Settings, exclusions: Sequence[Exclusion]
) -> tuple[Subject | None, list[Skipped]]:
    skipped: list[Skipped] = []
    try:
        visits = _find_visits(layout, folder, settings, skipped, exclusions)
        if not visits:
            return None, [*skipped, Skipped(folder.name, "no usable diffusion scan")]
        sidecars = {label: _sidecar(layout, records, visit) for label, visit in visits.items()}
        timeline = read_timeline(folder, list(visits), settings.selection, records, sidecars)
        attributes = records.attributes(folder.name, list(visits)) if len(visits) > 1 else {}
        baseline, sham = _roles(folder, list(timeline.days), settings, skipped)
    except InputError as error:
        return None, [*skipped, Skipped(folder.name, str(error), error.exit_status)]
    ordered = tuple(
        dataclasses.replace(
            visits[label],
            days=timeline.nominal.get(label, days),
            scanner=scanner_facts(sidecars[label]) | visits[label].scanner,
            attributes=attributes.get(label, {}),
        )
        for label, days in timeline.days.items()
    )
    order = timeline.source, timeline.doubt, bool(timeline.nominal)
    return Subject(folder.name, ordered, baseline, sham, (), *order), skipped


def _sidecar(layout: Layout, records: Records, visit: Visit) -> dict[str, Any]:
    """The scan's metadata, and under it that of the raw scan, which a corrected one often lacks."""
    image = visit.runs[0].image.path
    folders = [root / image.parent.relative_to(layout.root) for root in records.roots[1:]]
    raw = [path for folder in folders for path in sorted(folder.glob("[!.]*_dwi.json")) if path.is_file()]
    return (read_json(raw[0]) if raw else {}) | layout.metadata(image)


def _find_visits(
    layout: Layout, folder: Path, settings: Settings, skipped: list[Skipped], exclusions: Sequence[Exclusion]
) -> dict[str, Visit]:
    selection = settings.selection
    labels = sorted((session.name for session in layout.folders(folder, "ses-")), key=natural_key)
    if labels and layout.images(folder / "dwi"):
        skipped.append(Skipped(f"{folder.name}/dwi", "lies outside the subject's ses-* folders"))
    if selection.session_label:
        wanted = _prefixed([*selection.session_label, selection.baseline, selection.sham_session], "ses-")
        skipped += [Skipped(f"{folder.name}/{label}", "no such visit") for label in wanted if label not in labels]
        labels = [label for label in labels if label in wanted]
    elif not labels or not any(layout.images(folder / label / "dwi") for label in labels):
        skipped.clear()
        labels.append("")
    reasons = {label: reason_for(exclusions, folder.name, label) for label in labels}
    skipped += [Skipped(f"{folder.name}/{label}", f"excluded: {why}") for label, why in reasons.items() if why]
    visits, left_out = find_visits(layout, folder, [label for label in labels if not reasons[label]], settings)
    skipped += left_out
    return {label: without_volumes(one, volumes_of(exclusions, folder.name, label)) for label, one in visits.items()}


def _roles(folder: Path, labels: list[str], settings: Settings, skipped: list[Skipped]) -> tuple[str, str | None]:
    """The baseline and the sham among visits in order of time."""
    sham = next(iter(_prefixed([settings.selection.sham_session], "ses-")), None)
    others = [label for label in labels if label != sham] or labels
    baseline = next(iter(_prefixed([settings.selection.baseline], "ses-")), others[0])
    if baseline not in labels:
        raise bad_file(folder, f"has no usable scan at {baseline}", "Run this subject with another --baseline")
    if sham and (sham not in labels or sham == baseline):
        skipped.append(
            Skipped(f"{folder.name}/{sham}", "no sham comparison, so the increases stand in for it in the FDR")
        )
        sham = None
    return baseline, sham
