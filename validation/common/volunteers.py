"""Every real pair in which nothing changed, by volunteer, and the test of change run on one."""

from dataclasses import dataclass, replace
from functools import cached_property

import disease
import numpy as np
import scans as plain

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.change.conclusion import Conclusion, conclude
from tractlapse.change.evidence import Evidence, examine
from tractlapse.change.names import names_of
from tractlapse.core.arrays import Array, FloatArray
from tractlapse.core.scan import AlignedScan, Gradients, Scan
from tractlapse.quality.registration import registration_check
from validation.common.measuring import DATA
from validation.common.rescans import Rescans, real_visits
from validation.common.simulated import real_scan

# The method's form and constants were fixed on the first three, and on simulated heads 0 and 100 to 103.
DEVELOPMENT, HELD_OUT = ("prisma", "canon", "sherbrooke"), ("uih", "philips", "elition")
HALVED = {
    "sherbrooke": "clinical/sherbrooke_64dir",
    "philips": "awkward/philips_32dir",
    "elition": "clinical/elition_dwi",
}
PAIRS = {"prisma": ("1", "3"), "canon": ("1", "2")}


def scans_of(volunteer: str) -> dict[str, Scan]:
    """A volunteer with one scan gives two halves, with different directions and the same b = 0 volumes."""
    if volunteer in PAIRS:
        return {label: real_scan(path) for label, path in real_visits(volunteer).items()}
    if volunteer == "uih":
        return {n: real_scan(DATA / f"clinical/uih_{name}.nii.gz") for n, name in (("1", "PA"), ("2", "PA_again"))}
    halves = disease.halves(plain.read(DATA / f"{HALVED[volunteer]}.nii.gz"))
    return {label: _from_plain(half) for label, half in zip("12", halves, strict=True)}


def _from_plain(scan: plain.Scan) -> Scan:
    weighted = scan.bvals > plain.B0_MAX
    table = Gradients(scan.bvals * weighted, scan.gradients * weighted[:, None])
    return Scan(volumes_first(scan), scan.affine, table)


def plain_of(scan: Scan) -> plain.Scan:
    data = np.moveaxis(scan.data, 0, -1).astype(np.float32)
    return plain.Scan(data, scan.affine, scan.gradients.bvals, scan.gradients.directions)


def volumes_first(scan: plain.Scan) -> Array:
    return np.ascontiguousarray(np.moveaxis(scan.data, -1, 0))


def tested(
    visits: Rescans, scans: list[AlignedScan], sham: Evidence | None = None, anatomy: Anatomy | None = None
) -> Conclusion:
    space = visits.space("default", None)
    where = {"space_to_mni": space.space_to_mni, "scale": space.scale, "anatomy": anatomy or visits.anatomy(scans)}
    evidence = examine(scans, range(len(scans)), sham=sham, **where)
    checks = [registration_check(scans[0], scans[-1])] if evidence.regions else []
    return conclude(evidence, names_of(evidence), checks, [str(n) for n in range(len(scans))])


def aligned(visits: Rescans, label: str, data: Array | None = None) -> AlignedScan:
    return visits.side(label, "default", None, data).scan


@dataclass(frozen=True)
class Pair:
    """Two scans of one volunteer. An injured follow-up keeps the correction and registration of its healthy self."""

    visits: Rescans
    b0: str
    followup: str

    @classmethod
    def of(cls, volunteer: str) -> "Pair":
        labels, scans = PAIRS.get(volunteer, ("1", "2")), scans_of(volunteer)
        return cls(Rescans({label: scans[label] for label in labels}), *labels)

    @cached_property
    def plain(self) -> plain.Scan:
        """The follow-up, in the form that the planting functions take."""
        return plain_of(self.visits.scans[self.followup])

    def scans(self, data: Array | None = None) -> list[AlignedScan]:
        return [aligned(self.visits, self.b0), aligned(self.visits, self.followup, data)]

    def in_space(self, region: Array) -> FloatArray:
        placement = self.visits.space("default", None).placements[self.followup]
        return placement.from_scan(disease.world(self.plain)[region])


def region_at(conclusion: Conclusion, truth: FloatArray, measure: str = "anisotropy") -> int | None:
    """The index of the first region of that measure which holds a tenth of the injury, if the verdict is a change."""
    evidence = conclusion.evidence
    for index, region in enumerate(evidence.regions if evidence and conclusion.answer == "change" else ()):
        inside = replace(evidence.labels(), data=evidence.fibres[index].mask).sample(truth, order=0)
        if region.measure == measure and inside.mean() >= 0.1:
            return index
    return None
