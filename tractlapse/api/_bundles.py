"""Named bundles, and profiles along them, in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.api._own import cavities_of, own_places
from tractlapse.api._scans import Registration
from tractlapse.api._values import frame_of, image_of, tractogram_of
from tractlapse.api._visits import Alignment, Policy, Scans, Visits, computing, labelled, listed
from tractlapse.bundles._course import SUBJECT_CHANGE_COLUMNS, change_rows
from tractlapse.bundles._own import as_template_bundles
from tractlapse.bundles._visit import measure_visit, template_streamlines, tracker_for, visit_streamlines
from tractlapse.bundles.deformation import measure_deformation
from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.measures import Coverage, VisitView, joined
from tractlapse.bundles.protocols import load_protocols
from tractlapse.bundles.tables import bundle_columns, bundle_rows
from tractlapse.bundles.template import bridged, template_bundles
from tractlapse.core.arrays import BoolArray
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume
from tractlapse.differential.outputs import _in_scan
from tractlapse.models.tensor import TensorField
from tractlapse.own._profiles import MASKED_NODES, for_registration, for_sampling
from tractlapse.profiles.atlas import Brain, build_atlas, register_to_atlas
from tractlapse.profiles.centreline import find_tracts
from tractlapse.profiles.sampling import SubjectProfiles, VisitRecord, sample_profiles
from tractlapse.profiles.tables import profile_columns, profile_rows
from tractlapse.quality.scan import _caveat
from tractlapse.registration._maps import images_of


@dataclass(frozen=True, eq=False, repr=False)
class BundleResult:
    """What `track_bundles` found. A bundle that could not be tracked has a `note`, and no streamlines.

    Attributes
    ----------
    table : DataFrame
        Like `bundles.tsv`, for the methods `template` and `alisa`. Diffusivities are in µm²/ms.
    template : dict of StatefulTractogram
        By bundle, as tracked in the subject's template, in the subject space.
    visits : dict of dict of StatefulTractogram
        By visit and then by bundle, as tracked at that visit, in its corrected scan's own world.
    fa : nibabel image
        The template's FA.
    space : Registration
        The subject space.
    change : DataFrame
        Like `desc-bundles_change.tsv`: each bundle's change, also relative to the whole white matter, with intervals.
    """

    table: Any
    template: dict[str, Any]
    visits: dict[str, dict[str, Any]]
    fa: Any
    space: Registration
    change: Any


def track_bundles(
    scans: Scans,
    bundles: Sequence[str] = (),
    *,
    maps: Sequence[str] = (),
    cavities: Any = None,
    regions: Any = None,
    own_bundles: Mapping[str, Any] | None = None,
    own_space: str | None = None,
    registration: Alignment = "rigid",
    qc_policy: Policy = "stop",
    threads: int | None = None,
) -> BundleResult:
    """Place gates once, on a subject's tensor template, and measure each named bundle at every visit (ALISA).

    Parameters
    ----------
    scans : DWI, list of DWI, or dict of DWI by label
        One subject's visits, earliest first. A list's are named ses-1, ses-2 and so on.
    bundles : list of str
        Names of bundles, with or without Left or Right, or "all". By default the main 19.
    maps : list of str
        Further measures: names given to `DWI.with_maps`, or from several shells mk, ak, rk, fw, fwfa and fwmd.
    cavities : nibabel image, list or dict, optional
        Each visit's tumour or cavity, or None, on any grid in that scan's own world. All are left out at every visit.
    regions, own_bundles, own_space : optional
        As for `detect_change`; `own_space` is "mni" or a visit's label. They give rows of the method `template`.

    Returns
    -------
    BundleResult

    Examples
    --------
    >>> found = tractlapse.track_bundles([baseline, followup], ["CorticospinalLeft"])
    >>> before, after = found.table.query("method == 'template'").fa
    >>> after < before
    True
    """
    protocols = load_protocols(None, listed(bundles))
    with computing(threads) as cores:
        visits = Visits(labelled(scans), cores, registration, qc_policy)
        visits.require_quality()
        visits.masks = cavities_of(cavities, visits)
        places = own_places(regions, own_bundles, own_space, visits, [one.name for one in protocols])
        space, template, tensors = visits.space, visits.template, visits.tensors
        coverage = Coverage.of([one.mask for one in tensors.values()], list(visits.seen.values()), visits.excluded)
        mni, crossing = template.mni, any(one.pathway for one in protocols)
        gatings = {"alisa": place_protocols(protocols, space.grid, mni.to_mni, mni.doubt, mni.warp.apply)}
        peaks = find_fibre_peaks(visits.time_points, cores) if crossing else None
        whole = bridged(template.field, list(tensors.values()), visits.excluded)
        fixed = template_bundles(whole, coverage, gatings["alisa"], cores, peaks)
        fixed += as_template_bundles(places, whole, coverage)
        measured, tracked = {}, {}
        for label, visit in visits.each.items():
            own = find_fibre_peaks([visits.aligned(label)], cores) if crossing else None
            placement, tracker = space.placements[label], tracker_for(tensors[label], coverage, peaks=own)
            view = VisitView(
                tensors[label],
                visits.seen[label],
                coverage,
                placement.to_scan,
                None,
                _caveat(visit.quality),
                images_of(visits.maps(label, listed(maps))),
            )
            measured[label] = measure_visit(view, tracker, gatings, fixed, "", cores)
            tracked[label] = {
                one.bundle: tractogram_of(_in_scan(lines, placement), visit.scan.grid)
                for one, lines in visit_streamlines(tracker, gatings, measured[label])
            }
        first, *later = tensors
        moved = {label: measure_deformation(template.field, tensors[first], tensors[label], cores) for label in later}
        shared = template_streamlines(whole, coverage, fixed, peaks)
        changes = change_rows(tensors, measured, fixed, coverage, dict.fromkeys(tensors), space.space_to_mni)
    rows = bundle_rows("", measured, moved)
    return BundleResult(
        table=frame_of(rows, [name for name in bundle_columns(rows) if name != "participant_id"]),
        template={name: tractogram_of(lines, space.grid) for name, lines in shared.items()},
        visits=tracked,
        fa=image_of(template.field.fa),
        space=Registration(space),
        change=frame_of(changes, list(SUBJECT_CHANGE_COLUMNS)[1:]),
    )


def profile_bundles(
    subjects: Mapping[str, Scans],
    bundles: Sequence[str] = (),
    *,
    maps: Sequence[str] = (),
    cavities: Mapping[str, Any] | None = None,
    kernel_matching: bool = True,
    registration: Alignment = "rigid",
    qc_policy: Policy = "stop",
    threads: int | None = None,
) -> Any:
    """Sample each visit at 50 nodes along each bundle, in an atlas that is built from these subjects.

    Nodes match only among the subjects of one call.

    Parameters
    ----------
    subjects : dict
        For each subject's label, its scans as for `track_bundles`.
    bundles : list of str
        As for `track_bundles`.
    maps : list of str
        As for `track_bundles`.
    cavities : dict, optional
        For the subjects who have any, as for `track_bundles`. Nodes in or beside them are NaN.
    kernel_matching : bool
        Refine each node's place in each subject.

    Returns
    -------
    DataFrame
        Like `profiles.tsv`, with diffusivities in µm²/ms. Add `group` and `days` for `compare_profiles`.

    Examples
    --------
    >>> profiles = tractlapse.profile_bundles({"sub-01": [baseline, followup]}, ["CorticospinalLeft"])
    >>> profiles.pivot(index="node", columns="session_id", values="fa").shape
    (50, 2)
    """
    if not isinstance(subjects, Mapping) or not subjects:
        raise InputError('subjects must name each subject\'s scans, as {"sub-01": [baseline, followup]}.')
    cavities = {} if cavities is None else cavities
    if not isinstance(cavities, Mapping) or not set(cavities) <= set(subjects):
        raise InputError('cavities must name some of the subjects, as {"sub-01": [None, cavity]}.')
    protocols = load_protocols(None, listed(bundles))
    with computing(threads) as cores:
        # Only the tensors are kept, so that a cohort's resampled scans are never in memory together.
        fitted = {}
        for who, scans in subjects.items():
            visits = Visits(labelled(scans), cores, registration, qc_policy)
            visits.require_quality(who)
            visits.masks = cavities_of(cavities.get(who), visits)
            notes = {label: _caveat(visit.quality) for label, visit in visits.each.items()}
            others = {label: images_of(visits.maps(label, listed(maps))) for label in visits.each}
            fitted[who] = _Fitted(visits.template, visits.tensors, notes, others, visits.excluded)
        sound = [one for one in fitted.values() if not one.template.mni.doubt] or list(fitted.values())
        atlas = build_atlas([one.brain for one in sound], cores)
        tracts, sampled = find_tracts(atlas, protocols, cores), {}
        for who, own in fitted.items():
            warp = register_to_atlas(atlas, for_registration(own.template, own.excluded), cores)
            whole = {label: partial(own.maps, label) for label in own.tensors}
            template, fields = for_sampling(own.template, whole, own.excluded)
            profiles = sample_profiles(
                tracts,
                atlas,
                template,
                warp,
                fields,
                matching=kernel_matching,
                threads=cores,
                others=own.others.__getitem__,
            )
            records = {label: VisitRecord(field.bval, own.notes[label]) for label, field in own.tensors.items()}
            sampled[who] = SubjectProfiles(
                records, profiles, joined(template.mni.doubt, MASKED_NODES * (own.excluded is not None))
            )
    return frame_of(profile_rows(tracts, sampled), profile_columns(sampled))


@dataclass(frozen=True)
class _Fitted:
    template: Brain
    tensors: dict[str, TensorField]
    notes: dict[str, str]
    others: dict[str, dict[str, Volume | None]]
    excluded: BoolArray | None

    def brain(self) -> Brain:
        return self.template

    def maps(self, label: str) -> tuple[TensorField, None]:
        return self.tensors[label], None
