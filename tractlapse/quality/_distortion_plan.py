"""What corrects each visit's distortion. A corrected scan cannot be compared with a distorted one, so all count."""

from collections.abc import Mapping
from dataclasses import replace

from tractlapse.core.subjects import Skipped, Subject, Visit
from tractlapse.quality.protocol import Protocol, _phase_direction
from tractlapse.settings.inputs import Correcting

OPPOSITE_COSINE = -0.9  # slices may be angled differently; how the head lay is judged later, from the images


def plan_distortion(
    subject: Subject, protocols: Mapping[str, Protocol], wanted: Correcting, *, borrow: bool
) -> Subject:
    """Field maps and grad_dev stay only if no visit is then left out. `borrow` lets visits correct each other."""
    visits, notes = subject.visits, []
    if any(visit.grad_dev for visit in visits) and not all(visit.grad_dev for visit in visits):
        visits = tuple(replace(visit, grad_dev=None) for visit in visits)
        notes.append(Skipped("grad_dev", "Not every visit has one, so none is applied.", informs=True))
    if wanted.preprocessed or "fieldmaps" in wanted.ignore:
        visits = tuple(replace(visit, field_map=None) for visit in visits)
        return replace(subject, visits=visits, skipped=(*subject.skipped, *notes))

    lacking = [visit for visit in visits if not has_reversed(visit, protocols[visit.label])]
    bare = [visit.label for visit in lacking if not visit.field_map and not (wanted.undistort_t1w and visit.t1w)]
    if bare and len(lacking) == len(visits) and any(visit.field_map for visit in visits):
        why = f"{bare[0]} has none, and a corrected scan cannot be compared with a distorted one. So none is used."
        notes.append(Skipped("Field maps", why, informs=True))
        lacking = list(visits := tuple(replace(visit, field_map=None) for visit in visits))
    free = {visit.label: protocols[visit.label] for visit in lacking if not visit.field_map} if borrow else {}
    visits = tuple(replace(visit, opposite=opposite_visit(visit.label, free)) for visit in visits)
    if wanted.undistort_t1w and (without := [one.label for one in visits if one.label in bare and not one.opposite]):
        notes.append(
            Skipped("--undistort-t1w", f"There is no T1w for {', '.join(without) or 'the scan'}.", informs=True)
        )
    return replace(subject, visits=visits, skipped=(*subject.skipped, *notes))


def opposite_visit(label: str, protocols: Mapping[str, Protocol]) -> str:
    """The first of the visits whose recorded phase encoding is the reverse of this one's; empty if there is none."""
    signed = {name: found[0] for name, one in protocols.items() if (found := _phase_direction(one))[1]}
    return next((name for name in signed if label in signed and signed[name] @ signed[label] < OPPOSITE_COSINE), "")


def has_reversed(visit: Visit, protocol: Protocol) -> bool:
    return bool(visit.reversed_runs) or {-1, 1} <= {run.phase_sign for run in protocol.runs}


def will_be_undistorted(visit: Visit, protocol: Protocol, wanted: Correcting) -> bool | None:
    """None where only the voxels can tell, as for several runs without a recorded direction."""
    if wanted.preprocessed or "fieldmaps" in wanted.ignore:
        return wanted.preprocessed
    if has_reversed(visit, protocol) or visit.field_map or visit.opposite or (wanted.undistort_t1w and visit.t1w):
        return True
    return None if len(protocol.runs) > 1 and not all(run.phase_sign for run in protocol.runs) else False
