"""How often each test of a cohort rejects at 5 % when there is nothing to find. An argument sets the studies."""

import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from tractlapse.bundles.methods import compare_cohort, compare_rescans
from tractlapse.core.arrays import FloatArray
from tractlapse.lesions.statistics import _line, _t_test
from tractlapse.profiles.inference import slopes_of
from tractlapse.stats.cohort import Design
from tractlapse.stats.mixed import fit_change
from tractlapse.stats.norms import against_controls
from tractlapse.stats.permutation import compare_nodes, flip_nodes
from tractlapse.stats.questions import questions
from validation.common.measuring import print_table
from validation.common.null_studies import SCENARIOS, Scenario, method_values, null_study

STUDIES, FLIPS = 500, 199
Curves = Mapping[str, Mapping[str, FloatArray]]
Found = Iterator[tuple[str, float | None]]


def model(curves: Curves, design: Design) -> Found:
    means = {who: {visit: float(values.mean()) for visit, values in own.items()} for who, own in curves.items()}
    for effect in fit_change(means, design):
        if effect.group != "control":
            yield f"Bundles, lesions and dispersion: `{effect.term}`", effect.p


def along(curves: Curves, design: Design, seed: int) -> Found:
    for question in (one for one in questions(curves, design) if one.group != "control"):
        fit = question.answer()[0]
        yield f"Along a tract: `{question.term}`", float(flip_nodes(fit, FLIPS, seed).p_cluster.min()) if fit else None
    times = {who: np.array(list(own.values())) for who, own in design.times.items()}
    slopes = np.array([slopes_of(times[who], np.array(list(own.values()))) for who, own in curves.items()])
    patient = np.array([design.group(who) == "patient" for who in curves], float)
    classic = compare_nodes(slopes, patient, design.nuisance(list(curves)), FLIPS, seed)
    yield "For comparison, `group:time` by permuting plain slopes", float(classic.p_cluster.min())


def one_person(curves: Curves, design: Design, scenario: Scenario) -> Found:
    """One healthy person a study, so that the tests are independent. It varies as the controls do."""
    *controls, person = list(curves)[: scenario.controls + 1]
    own = {person: {"ses-0": 0.5 + (curves[person]["ses-0"] - 0.5) / scenario.spread}}
    for name, some in (("all the controls", controls), ("12 controls", controls[:12])):
        first = {who: {"ses-0": curves[who]["ses-0"]} for who in some} | own
        yield f"One person against {name}", against_controls({"tract": first}, design, -1, only=[person])[0].p


def lesions(curves: Curves, design: Design, scenario: Scenario, random: np.random.Generator) -> Found:
    """The paper's two tests know no groups. Where variances are unequal, so is the patients' axonal loss."""
    patient = np.array([design.group(who) == "patient" for who in curves])
    loss = random.uniform(0, 30, len(patient)) + 30 * patient * (scenario.spread > 1)
    gaps = np.array([own["ses-0"][0] - own["ses-0"][-1] for own in curves.values()])
    for name, found in (("paired t", _t_test(gaps)), ("regression on axonal loss", _line(loss, gaps))):
        yield f"Lesions: {name}", p if isinstance(p := found.get("p"), float) else None


def methods(scenario: Scenario, random: np.random.Generator) -> Found:
    for one in compare_cohort(method_values(scenario, random))[1:]:
        yield f"Methods in a cohort: {one.question}", one.p
    for one in compare_rescans(random.normal(size=(5, 1)) + 0.7 * random.standard_t(6, (5, 2))):
        yield f"Methods in one subject's five visits: {one.question}", one.p


def main() -> None:
    rates: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
    for number, (name, scenario) in enumerate(SCENARIOS.items()):
        for study in range(int(sys.argv[1]) if sys.argv[1:] else STUDIES):
            random = np.random.default_rng([number, study])
            curves, design = null_study(scenario, random)
            found = [*model(curves, design), *along(curves, design, study), *one_person(curves, design, scenario)]
            for test, p in (*found, *lesions(curves, design, scenario, random), *methods(scenario, random)):
                rates[test][name] += [p <= 0.05] if p is not None else []
    rows: list[list[object]] = [
        [test, *(f"{100 * np.mean(own[name]):.1f}" if own[name] else "not run" for name in SCENARIOS)]
        for test, own in rates.items()
    ]
    print_table(["False rejections, %", *SCENARIOS], *rows)


if __name__ == "__main__":
    main()
