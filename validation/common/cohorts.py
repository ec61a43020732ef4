"""Simulated studies on the phantom of neighbouring tracts, for tests and validation scripts."""

from collections import Counter

import numpy as np
from scipy.spatial import cKDTree

from tractlapse.bundles.gates import place_protocols
from tractlapse.bundles.measures import Coverage, VisitView, measure_bundles
from tractlapse.bundles.tables import bundle_rows
from tractlapse.bundles.tracking import Tracker
from tractlapse.models.restore import fit_restore
from tractlapse.profiles.inference import compare_profiles
from tractlapse.profiles.sampling import Profile, SubjectProfiles, VisitRecord, sample_profiles
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate.neighbours import Neighbours, misregistered
from tractlapse.simulate.tubes import IDENTITY, TUBES, brain_of, smooth_noise, tube_atlas, two_groups
from tractlapse.stats.cohort import resolve_design


def profiles_of(atlas, tracts, subject, **options):
    return sample_profiles(tracts, atlas, subject, IDENTITY, {"ses-1": lambda: (subject.field, None)}, **options)


def matching_study(count, seed=0):
    """The left tube's centres' distances from its true axis (subjects, before and after, nodes), and the profiles."""
    (atlas, tracts), random = tube_atlas(), np.random.default_rng(seed)
    distances, profiles = [], []
    for index in range(count):
        phantom = misregistered(random)
        profiles.append(profiles_of(atlas, tracts[:1], brain_of(phantom, seed=index + 1))["Left"])
        truth = cKDTree(phantom.axis(np.linspace(-42, 42, 2000)))
        distances.append([truth.query(profiles[-1].centres - share * profiles[-1].shifts)[0] for share in (1, 0)])
    return np.array(distances), profiles


def measure_tubes(field, seen=None, coverage=None):
    gatings = place_protocols(TUBES, field.grid, lambda points: points)
    seen = field.mask if seen is None else seen
    view = VisitView(field, seen, coverage or Coverage(field.mask, seen), lambda points: points)
    return measure_bundles(view, Tracker.of_tensors(field.within(view.coverage.shared)), {"alisa": gatings})


def design_of(groups, days, **attributes):
    rows = {
        who: {"group": group} | {name: str(values[index]) for name, values in attributes.items()}
        for index, (who, group) in enumerate(groups.items())
    }
    visits = {who: {f"ses-{n + 1}": day for n, day in enumerate(days)} for who in groups}
    return resolve_design(rows, visits, Grouping(covariates=tuple(attributes)))


def slope_study(size, slope, seed=0):
    """Rows and design of three yearly visits, in which the FA of the patients' left tube changes by `slope` a year."""
    random, groups, rows = np.random.default_rng(seed), two_groups(size), []
    for who, group in groups.items():
        fa, visits = random.normal(0.6, 0.02), {}
        for year in range(3):
            phantom = Neighbours(fa + slope * year * (group == "patient"), fa)
            visits[f"ses-{year + 1}"] = measure_tubes(fit_restore(phantom.scan(seed=int(random.integers(1 << 30)))))
        rows += bundle_rows(who, visits, {})
    return rows, design_of(groups, (0, 365.25, 730.5))


def as_subjects(groups, values, bvals=None):
    """Profiles of one bundle from (subjects, visits, nodes)."""
    subjects, still = {}, np.zeros((values.shape[2], 3))
    for who, own in zip(groups, values, strict=True):
        visits = {f"ses-{index + 1}": {"fa": curve} for index, curve in enumerate(own)}
        records = {label: VisitRecord(bvals[index] if bvals else 1000.0) for index, label in enumerate(visits)}
        profile = Profile(still, still, still[:, 0], visits, visits["ses-1"], visits["ses-1"])
        subjects[who] = SubjectProfiles(records, {"Tube": profile})
    return subjects


def null_rejections(studies, permutations):
    """How often each corrected test rejects when age matters, and differs between the groups, but nothing else does.

    Subjects differ far more than their visits do, and in their slopes too, which a test of single visits would miss.
    """
    random, groups, rejections = np.random.default_rng(0), two_groups(10), Counter()
    for study in range(studies):
        age = random.normal(50, 8, 20) + 6 * (np.arange(20) >= 10)
        levels, slopes = (
            0.04 * smooth_noise(random, 20, 1) - 0.004 * age[:, None, None],
            0.01 * smooth_noise(random, 20, 1),
        )
        values = 0.7 + levels + slopes * np.arange(3)[:, None] + 0.01 * smooth_noise(random, 20, 3)
        design = design_of(groups, (0, 365.25, 730.5), age=age)
        for one in compare_profiles(as_subjects(groups, values), design, permutations, study):
            rejections[one.term, one.group] += bool(one.stretches())
    return {test: count / studies for test, count in rejections.items()}
