"""Steps of the profiles analysis."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tractlapse.bundles.measures import joined
from tractlapse.bundles.protocols import Protocol
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume
from tractlapse.core.streamlines import Streamlines
from tractlapse.core.subjects import Source
from tractlapse.interfaces.steps.base import export, step
from tractlapse.io.imaging.images import read_volume
from tractlapse.io.imaging.tracts import read_tracts
from tractlapse.io.results.derivatives import write_tracts
from tractlapse.io.results.naming import Naming
from tractlapse.io.studies._exclusions import Choice
from tractlapse.io.tabular.tables import write_table
from tractlapse.models.tensor import TensorField
from tractlapse.own._profiles import MASKED_NODES, for_registration, for_sampling
from tractlapse.profiles import tables
from tractlapse.profiles.atlas import Brain, build_atlas, register_to_atlas
from tractlapse.profiles.atlas_subjects import write_founders
from tractlapse.profiles.centreline import Tract, _own_tract, find_tracts
from tractlapse.profiles.files import NODDI, VISITS, VISITS_COLUMNS, BrainFiles, SubjectFiles, write_atlas, write_noddi
from tractlapse.profiles.inference import (
    Comparison,
    Departures,
    collect,
    compare_profiles,
    expected_bundles,
    find_departures,
)
from tractlapse.profiles.sampling import SubjectProfiles, VisitRecord, sample_profiles
from tractlapse.quality.scan import ScanQuality, _caveat
from tractlapse.registration.warp import Warp
from tractlapse.stats.cohort import Design


@step(base_gb=0.3)
def record_visit(field: TensorField, quality: ScanQuality, objection: str, shells: str = "") -> VisitRecord:
    """What the group level must know of a visit."""
    if objection:
        return VisitRecord(0.0, f"stopped by quality control: {objection}")
    return VisitRecord(field.bval, _caveat(quality), shells)


@export
def export_visits(folder: Path, visits: dict[str, VisitRecord], naming: Naming) -> None:
    rows = [
        {
            "participant_id": naming.subject,
            "session_id": label,
            "b_value": visit.bval or None,
            "note": visit.note,
            "shells": visit.shells,
        }
        for label, visit in visits.items()
    ]
    write_table(naming.path(folder, VISITS), VISITS_COLUMNS, rows)


@export
def export_noddi_in_space(folder: Path, maps: dict[str, Volume], naming: Naming) -> None:
    if maps:
        write_noddi(naming.path(folder, NODDI), maps)


@step(base_gb=0.6)
def build_population_atlas(templates: list[BrainFiles], threads: int) -> Brain:
    """Register the subjects' templates to their own mean. Those that match MNI space poorly would blur it."""
    sound = [files for files in templates if not files.read().mni.doubt] or templates
    return build_atlas([files.read for files in sound], threads)


@step(base_gb=0.4)
def read_population_atlas(files: BrainFiles) -> Brain:
    """An earlier run's atlas."""
    return files.read()


@step(base_gb=0.5)
def track_atlas(atlas: Brain, protocols: tuple[Protocol, ...], threads: int) -> list[Tract]:
    """Each bundle's fibre points and centreline in the atlas."""
    return find_tracts(atlas, protocols, threads)


@step(base_gb=0.5)
def add_own_tracts(tracts: list[Tract], files: list[list[Source]], warps: list[Warp]) -> list[Tract]:
    """Carry some subjects' own bundles to the atlas, where those of one name make one tract."""
    carried: dict[str, list[Streamlines]] = {}
    for sources, warp in zip(files, warps, strict=True):
        paths = {one.path.name.split("_tract-")[1].split("_")[0]: one.path for one in sources}
        for name, lines in ((name, read_tracts(path)) for name, path in paths.items()):
            carried.setdefault(name, []).append(Streamlines(warp.apply_inverse(lines.points), lines.offsets))
    return tracts + [_own_tract(name, Streamlines.joined(parts)) for name, parts in carried.items()]


@step(base_gb=0.5)
def warp_atlas(atlas: Brain, template: BrainFiles, threads: int, excluded: Source | None = None) -> Warp:
    """Register the atlas to a subject's template."""
    tissue = read_volume(excluded.path).data > 0 if excluded else None
    return register_to_atlas(atlas, for_registration(template.read(), tissue), threads)


@step(base_gb=0.5)
def profile_subject(
    atlas: Brain,
    tracts: list[Tract],
    warp: Warp | None,
    files: SubjectFiles,
    matching: bool,
    threads: int,
    excluded: Source | None = None,
) -> SubjectProfiles:
    """Place the tracts in one subject, and sample each visit."""
    if warp is None:
        return SubjectProfiles(files.records(), {})
    tissue = read_volume(excluded.path).data > 0 if excluded else None
    subject, visits = for_sampling(files.template.read(), files.maps(), tissue)
    profiles = sample_profiles(
        tracts, atlas, subject, warp, visits, matching=matching, threads=threads, others=files.other_maps
    )
    return SubjectProfiles(files.records(), profiles, joined(subject.mni.doubt, MASKED_NODES * bool(excluded)))


@step(base_gb=0.3)
def keep_profiles(subject: SubjectProfiles, label: str, choice: Choice) -> SubjectProfiles:
    """Without the visits and bundles that the user leaves out."""
    bundles = {
        name: replace(one, visits={at: own for at, own in one.visits.items() if choice.keeps(label, at, name)})
        for name, one in subject.bundles.items()
    }
    visits = {at: one for at, one in subject.visits.items() if at in choice.visits[label]}
    return replace(subject, visits=visits, bundles={name: one for name, one in bundles.items() if one.visits})


@step(base_gb=0.6)
def compare_along_tracts(
    subjects: dict[str, SubjectProfiles], design: Design, permutations: int, random_seed: int, threads: int
) -> list[Comparison]:
    """Permutation tests at each node."""
    return compare_profiles(subjects, design, permutations, random_seed, threads)


@step(base_gb=0.6)
def compare_each_with_controls(
    subjects: dict[str, SubjectProfiles], design: Design, random_seed: int, threads: int, expect: tuple[str, ...] = ()
) -> Departures:
    """Each subject's first visit against the controls'."""
    profiles, named = collect(subjects), []
    bundles = list(dict.fromkeys(bundle for bundle, _ in profiles.curves))
    for word in expect:
        with suppress(InputError):  # a pathway may be expected to change, and yet have no profile
            named += expected_bundles(bundles, [word])
    return find_departures(profiles, design, random_seed, threads, named)


@export
def export_departures(folder: Path, tracts: list[Tract], departures: Departures, design: Design) -> None:
    rows = tables.departure_rows(collect({}, tracts).courses, departures, design)
    write_table(folder / "group" / "profiles_controls.tsv", tables.DEPARTURE_COLUMNS, rows)


@export
def export_atlas(
    folder: Path, atlas: Brain, tracts: list[Tract], formats: tuple[str, ...], founders: Sequence[str] = ()
) -> None:
    home, found = folder / "group" / "atlas", [tract for tract in tracts if len(tract.centres)]
    write_atlas(home, atlas)
    if founders:
        write_founders(folder, founders)
    write_tracts(home / "centrelines", Streamlines.from_list([one.centres for one in found]), atlas.field.grid, formats)
    write_table(home / "nodes.tsv", tables.TRACT_COLUMNS, tables.node_rows(found, atlas.mni))


@export
def export_profiles(
    folder: Path,
    tracts: list[Tract],
    subjects: dict[str, SubjectProfiles],
    attributes: dict[str, dict[str, str]],
    design: Design | None = None,
) -> None:
    home = folder / "group"
    columns, rows = tables.profile_columns(subjects), tables.profile_rows(tracts, subjects)
    if design:
        columns, rows = columns | tables.STUDY_COLUMNS, tables.with_design(rows, design)
    write_table(home / "profiles.tsv", columns, rows)
    write_table(home / "profiles_matching.tsv", tables.SPREAD_COLUMNS, tables.spread_rows(subjects))
    tables.write_afq(home / "afq", tracts, subjects, attributes)


@export
def export_profile_tests(folder: Path, tracts: list[Tract], comparisons: list[Comparison], design: Design) -> None:
    rows = tables.comparison_rows(tracts, comparisons, design)
    write_table(folder / "group" / "profiles_tests.tsv", tables.TEST_COLUMNS, rows)
