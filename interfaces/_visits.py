"""From a public interface's files to the subject and the graph that the command would have."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from tractlapse.core.errors import InputError
from tractlapse.core.subjects import Outline, Source, Subject, Visit
from tractlapse.interfaces._graph_interface import LOG
from tractlapse.interfaces.ports import AnyFile, JsonFile, PublicInputs, settings_of, takes, with_settings
from tractlapse.interfaces.steps.exchange import load_space
from tractlapse.interfaces.steps.fingerprint import digest_of
from tractlapse.interfaces.steps.space import build_space
from tractlapse.io.imaging.images import image_stem
from tractlapse.io.imaging.sidecars import describe_run
from tractlapse.io.storage.text import read_json
from tractlapse.settings.analysis import FITTED_MAPS, TractFormat
from tractlapse.workflows.engine.graph import Folders, SubjectGraph
from tractlapse.workflows.engine.node import StepNode
from tractlapse.workflows.engine.preflight import plan_subject
from tractlapse.workflows.space import require_quality

Given = Mapping[str, Any]
PARTS = ("file", "bval", "bvec", "json", "mask")
SIDECAR = "BIDS sidecar, for the phase encoding and the slice axis"
ScanSettings = with_settings(PublicInputs, "reading", "correcting", "quality")


def space_files() -> Any:
    return takes(list[AnyFile], "the space_files of RegisterVisits, which must have been given these scans")


def in_maps() -> Any:
    return takes(list[list[AnyFile]], "for each visit, the images that `maps` names by their suffixes")


def tract_format() -> Any:
    return takes(TractFormat, "the format of streamlines", "trx")


class OneScan(PublicInputs):
    in_file = takes(AnyFile, "diffusion series (NIfTI)", mandatory=True)
    in_bval = takes(AnyFile, "its b-values", mandatory=True)
    in_bvec = takes(AnyFile, "its b-vectors, in FSL's convention", mandatory=True)
    in_json = takes(JsonFile, f"its {SIDECAR}")
    in_mask = takes(AnyFile, "its brain mask; by default one is drawn")


class Scans(ScanSettings):  # type: ignore[misc,valid-type]
    in_files = takes(list[AnyFile], "a diffusion series (NIfTI) for each visit, earliest first", mandatory=True)
    in_bvals = takes(list[AnyFile], "the b-values of each", mandatory=True)
    in_bvecs = takes(list[AnyFile], "the b-vectors of each, in FSL's convention", mandatory=True)
    in_jsons = takes(list[JsonFile], f"each one's {SIDECAR}")
    in_masks = takes(list[AnyFile], "the brain mask of each; by default they are drawn")


class NamedScans(Scans):
    subject_id = takes(str, "the subject's label in names and tables, with or without sub-", mandatory=True)
    session_ids = takes(list[str], "each visit's label, with or without ses-; by default 1, 2 and so on")
    days = takes(list[float], "the day of each visit, counted from any start")
    tract_format = tract_format()


def one_visit(given: Given, label: str, prefix: str = "in") -> Visit:
    image, bval, bvec, sidecar, mask = (_path(given.get(f"{prefix}_{part}")) for part in PARTS)
    if not (image and bval and bvec):
        raise InputError(f"{prefix}_file, {prefix}_bval and {prefix}_bvec belong together. Give all three.")
    run = describe_run(image, (bval, bvec), read_json(sidecar) if sidecar else {})
    return Visit(label, (run,), mask=Source(mask) if mask else None)


def several_visits(given: Given, labels: Sequence[str] = ()) -> list[Visit]:
    if not (count := len(given["in_files"])):
        raise InputError("in_files is empty. Give a scan for each visit.")
    columns = {f"in_{part}": each_visit(given, f"in_{part}s") for part in PARTS}
    labels = labels or [bids_label(name, "ses") for name in each_visit(given, "session_ids") if name is not None]
    labels = labels or [f"ses-{number + 1}" for number in range(count)]
    if len(set(labels)) < len(labels):
        raise InputError(f"session_ids is {given['session_ids']}; give each visit a label of its own.")
    return [one_visit({name: cells[n] for name, cells in columns.items()}, labels[n]) for n in range(count)]


def each_visit(given: Given, name: str) -> list[Any]:
    values, count = given.get(name), len(given["in_files"])
    if values and len(values) != count:
        raise InputError(f"{name} has {len(values)} entries for {count} in_files. Give one for each visit.")
    return list(values or [None] * count)


def named_subject(given: Given) -> Subject:
    visits = several_visits(given)
    if given.get("days"):
        days = each_visit(given, "days")
        if not all(earlier <= later for earlier, later in pairwise(days)):
            raise InputError(f"days is {days}, which does not rise. Give the visits in order of time, earliest first.")
        visits = [replace(visit, days=day - days[0]) for visit, day in zip(visits, days, strict=True)]
    if given.get("in_cavities"):
        visits = [
            replace(one, outlines=_outlines(own or ()))
            for one, own in zip(visits, each_visit(given, "in_cavities"), strict=True)
        ]
    return Subject(bids_label(given["subject_id"], "sub"), tuple(with_maps(visits, given)), visits[0].label)


def _outlines(files: Sequence[str]) -> tuple[Outline, ...]:
    return tuple(Outline(Source(Path(file).absolute()), f"mask{n}", None) for n, file in enumerate(files, 1))


def with_maps(visits: list[Visit], given: Given) -> list[Visit]:
    if given.get("in_maps"):
        visits = [
            replace(one, maps=_named_maps(own or ()))
            for one, own in zip(visits, each_visit(given, "in_maps"), strict=True)
        ]
    if absent := [
        n for n in given.get("maps", ()) if n not in FITTED_MAPS and not any(n in one.maps for one in visits)
    ]:
        raise InputError(f"maps has {absent[0]}, but no file of in_maps is named like *_{absent[0]}.nii.gz.")
    return visits


def _named_maps(files: Sequence[str]) -> dict[str, Source]:
    return {image_stem(Path(file)).rpartition("_")[2]: Source(Path(file).absolute()) for file in files}


def bids_label(text: str, entity: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]+", bare := text.removeprefix(f"{entity}-")):
        raise InputError(f"{text!r} cannot be a label in file names. Use only letters and digits after {entity}-.")
    return f"{entity}-{bare}"


def subject_graph(subject: Subject, given: Given, folders: Folders, analysis: str = "bundles") -> SubjectGraph:
    """An empty graph, in which a space that was given stands in for the step that would build it."""
    settings = settings_of({**given, "analyses": analysis})
    plan = plan_subject(subject, settings)
    for note in plan.subject.skipped:
        LOG.warning("%s: %s", note.what, note.reason)
    graph = SubjectGraph(plan.subject, settings, folders)
    if files := given.get("space_files"):
        if any(visit.outlines for visit in subject.visits):
            raise InputError("space_files were registered without the masks. Leave out one or the other.")
        sources = [Source(Path(file)) for file in files]
        graph.provide(build_space, "", graph.add(load_space, files=sources, scans=scan_keys(graph)))
    return graph


def scan_keys(graph: SubjectGraph) -> dict[str, str]:
    """For each visit, a digest of its image and of the settings that move its corrected world."""
    correcting = graph.settings.correcting
    moves = None if correcting.preprocessed else sorted({"motion"} - set(correcting.ignore))
    return {visit.label: digest_of([graph.identified(visit.runs[0].image), moves]) for visit in graph.subject.visits}


def quality_gates(graph: SubjectGraph) -> list[StepNode]:
    return [require_quality(graph, visit) for visit in graph.subject.visits]


def _path(text: str | None) -> Path | None:
    return Path(text).absolute() if text else None
