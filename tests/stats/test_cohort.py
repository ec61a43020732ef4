import numpy as np
import pytest

from tractlapse.core.errors import InputError
from tractlapse.settings.analysis import Grouping
from tractlapse.stats.cohort import resolve_design, resolve_groups

ROWS = {
    "sub-1": {"group": "ALS", "age": "60", "site": "b"},
    "sub-2": {"group": "Healthy control", "age": "50", "site": "a"},
    "sub-3": {"group": "ALS", "age": "n/a", "site": "a"},
    "sub-4": {"group": "n/a", "age": "40", "site": "c"},
}
DAYS = {who: {"ses-1": 0.0, "ses-2": 730.5} for who in ROWS}


def test_the_control_is_found_by_its_name_or_as_told():
    assert resolve_groups(ROWS, Grouping()).names == ["Healthy control", "ALS"]
    assert resolve_groups(ROWS, Grouping(control_group="als")).control == "ALS"
    assert resolve_groups(ROWS, Grouping("Site")).control is None


@pytest.mark.parametrize(
    ("grouping", "message"),
    [
        (Grouping("arm"), "no column arm"),
        (Grouping(control_group="sham"), "it has ALS, Healthy control"),
        (Grouping(covariates=("weight",)), "no column weight"),
        (Grouping(covariates=("Group",)), "the group column"),
    ],
)
def test_mistakes_are_named(grouping, message):
    with pytest.raises(InputError, match=message):
        resolve_design(ROWS, DAYS, grouping)


def test_one_mistyped_number_does_not_turn_a_covariate_into_categories():
    with pytest.raises(InputError, match="'6O' for sub-1"):
        resolve_design(ROWS | {"sub-1": ROWS["sub-1"] | {"age": "6O"}}, DAYS, Grouping(covariates=("age",)))


def test_subjects_with_gaps_are_left_out_and_said():
    design = resolve_design(ROWS, DAYS, Grouping(covariates=("age", "site")))
    assert [who for who in ROWS if design.has(who)] == ["sub-1", "sub-2"]
    assert "sub-3, sub-4" in design.notes[0]
    assert design.nuisance(["sub-1", "sub-2"]) == pytest.approx(np.array([[1], [-1]]))
    assert (design.time_unit, design.times["sub-1"]["ses-2"]) == ("year", 2)


def test_without_dates_a_missed_visit_leaves_a_gap():
    days = {"sub-1": dict.fromkeys(["ses-a", "ses-b", "ses-c"]), "sub-2": dict.fromkeys(["ses-a", "ses-c"])}
    design = resolve_design({who: {} for who in days}, days, Grouping())
    assert (design.time_unit, design.times["sub-2"]) == ("visit", {"ses-a": 0, "ses-c": 2})
