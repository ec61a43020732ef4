"""A subject's scans taken through the pipeline's own steps once, so that many comparisons can share them."""

from dataclasses import replace
from functools import cache, cached_property

from tractlapse.anatomy._locating import anatomy_of
from tractlapse.anatomy._peaks import find_fibre_peaks
from tractlapse.anatomy._standard import map_to_standard
from tractlapse.core.masking import find_head
from tractlapse.differential.comparison import Side, compare
from tractlapse.preprocess.estimation import estimate_correction
from tractlapse.preprocess.resample import correct_head, resample_to
from tractlapse.quality.scan import assess_scan
from tractlapse.registration.space import baseline_space, subject_space
from validation.common.measuring import DATA
from validation.common.simulated import real_scan, rescan

RECIPES = ("default", "paper")


def real_visits(subject):
    paths = {str(n): rescan(DATA, subject, n) for n in range(1, 6 if subject == "prisma" else 4)}
    if subject == "canon":
        paths |= {name: DATA / f"awkward/{name}.nii.gz" for name in ("head_turned", "sagittal")}
    return paths


class Rescans:
    def __init__(self, scans):
        self.scans, self.qualities, self.corrections, self.heads = scans, {}, {}, {}
        for label, scan in scans.items():
            head = find_head(scan)
            self.qualities[label] = assess_scan(scan, head.mask)
            self.corrections[label] = estimate_correction(scan, scan.gradients, head.mask, [], (), 1)
            self.heads[label] = correct_head(scan, self.corrections[label], head)
        self._shared = subject_space(self.heads)
        self._space, self._aligned = cache(self._space), cache(self._aligned)

    @classmethod
    def real(cls, subject, labels=None):
        return cls(
            {name: real_scan(path) for name, path in real_visits(subject).items() if not labels or name in labels}
        )

    def space(self, recipe, baseline):
        return self._space(baseline if recipe == "paper" else None)

    def side(self, label, recipe, baseline, data=None):
        """`data` stands in for the scan's own, and takes over its correction and registration."""
        frame = baseline if recipe == "paper" else None
        aligned = self._aligned(label, frame) if data is None else self._resample(label, frame, data)
        return Side("baseline" if label == baseline else "followup", aligned, self.qualities[label], False)

    def anatomy(self, scans):
        """Fibres and pathways from these scans, which may be injured, through the map of the healthy ones."""
        return anatomy_of(find_fibre_peaks(scans), self._mni, self._shared)

    @cached_property
    def _mni(self):
        scans = [self._aligned(label, None) for label in self.scans]
        return map_to_standard(scans, (self._shared.b0 > 0) | self._shared.mask, self._shared.space_to_mni)

    def compare(self, baseline, followup, recipe):
        return compare(*(self.side(label, recipe, baseline) for label in (baseline, followup)), recipe, stop=False)

    def _space(self, baseline):
        return self._shared if baseline is None else baseline_space(self._shared, self.heads, baseline)

    def _aligned(self, label, frame):
        return self._resample(label, frame, self.scans[label].data)

    def _resample(self, label, frame, data):
        return resample_to(
            replace(self.scans[label], data=data), self.corrections[label], self._space(frame).target(label)
        )
