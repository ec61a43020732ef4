"""Studies in which no tested effect exists, built to break what simple tests assume.

Errors have heavy tails and persist from visit to visit, which the models do not know.
"""

from dataclasses import dataclass

import numpy as np

from tractlapse.core.arrays import FloatArray
from tractlapse.settings.analysis import Grouping
from tractlapse.simulate.tubes import smooth_noise
from tractlapse.stats.cohort import DAYS_A_YEAR, Design, resolve_design

TAILS = 6  # degrees of freedom of each subject's noise level


@dataclass(frozen=True)
class Scenario:
    controls: int
    patients: int
    dropout: bool = False  # patients are followed for seven weeks to a year, and controls for up to four
    spread: float = 1.0  # of the patients, over the controls'
    confounded: bool = False  # patients are older, the old decline faster, and more patients change scanner


SCENARIOS = {
    "Alike, 20 and 20": Scenario(20, 20),
    "Small, 6 and 6": Scenario(6, 6),
    "Uneven follow-up, 45 and 15": Scenario(45, 15, dropout=True),
    "Unequal variance, 30 and 10": Scenario(30, 10, spread=3),
    "Confounded, 30 and 30": Scenario(30, 30, confounded=True),
}


def null_study(scenario: Scenario, random: np.random.Generator) -> tuple[dict[str, dict[str, FloatArray]], Design]:
    """Profiles and their design. The score follows age, group and time, but not the profiles."""
    curves, attributes, days, sessions = {}, {}, {}, {}
    for index in range(scenario.controls + scenario.patients):
        who, patient = f"sub-{index}", index >= scenario.controls
        times, age = _times(scenario, patient, random), random.normal(40 + 10 * (patient and scenario.confounded), 8)
        upgraded = (np.arange(len(times)) >= random.integers(1, 3)) & (random.random() < 0.2 + 0.6 * patient)
        values = 0.5 + _deviations(times, random) * (scenario.spread if patient else 1)
        if scenario.confounded:
            # Slopes are relative to the mean age of the patients, whose own mean change is thus nil.
            values += (-0.002 * age - 0.001 * (age - 50) * times + 0.02 * upgraded)[:, None]
        score = 60 - 0.3 * age - 5 * patient + times + random.normal(0, 8) + random.normal(0, 3, len(times))
        labels = [f"ses-{number}" for number in range(len(times))]
        curves[who], days[who] = (dict(zip(labels, one, strict=True)) for one in (values, times * DAYS_A_YEAR))
        attributes[who] = {"group": "patient" if patient else "control", "age": str(age)}
        sessions[who] = {at: {"scanner": str(upgraded[n]), "score": str(score[n])} for n, at in enumerate(labels)}
    grouping = Grouping(covariates=("age", "scanner") * scenario.confounded, scores=("score",))
    design = resolve_design(attributes, days, grouping, sessions)
    if scenario.confounded:
        patients = [who for who in curves if design.group(who) == "patient"]
        offset = 0.001 * (np.mean([float(attributes[who]["age"]) for who in patients]) - 50)
        curves = {
            who: {at: one + offset * design.times[who][at] for at, one in own.items()} for who, own in curves.items()
        }
    return curves, design


def method_values(scenario: Scenario, random: np.random.Generator, methods: int = 2) -> list[FloatArray]:
    """(visits, methods) of each subject, for methods that are alike and share most of each scan's noise."""
    subjects = []
    for index in range(scenario.controls + scenario.patients):
        patient = index >= scenario.controls
        visits, level = len(_times(scenario, patient, random)), _level(random) * (scenario.spread if patient else 1)
        noise = random.normal(size=(visits, 1)) + 0.7 * random.normal(size=(visits, methods))
        subjects.append(random.normal(0.5, 0.04) + random.normal(0, 0.004, methods) + 0.01 * level * noise)
    return subjects


def _times(scenario: Scenario, patient: bool, random: np.random.Generator) -> FloatArray:
    if not scenario.dropout:
        return np.r_[0, np.arange(1, 3) + random.normal(0, 0.1, 2)]
    if patient:
        return np.r_[0, np.exp(random.uniform(np.log(0.13), 0))]
    return np.r_[0, np.sort(random.uniform(0.3, 4, random.integers(1, 6)))]


def _level(random: np.random.Generator) -> float:
    return float(np.sqrt(TAILS / random.chisquare(TAILS)))


def _deviations(times: FloatArray, random: np.random.Generator) -> FloatArray:
    def profiles(count: int) -> FloatArray:
        return np.asarray(0.7 * (random.normal(size=(count, 1)) + smooth_noise(random, count)))

    wander = np.cumsum(np.sqrt(np.diff(times, prepend=0))[:, None] * profiles(len(times)), 0)
    own = 0.04 * profiles(1) + 0.005 * profiles(1) * times[:, None]
    return np.asarray(own + _level(random) * (0.012 * profiles(len(times)) + 0.008 * wander))
