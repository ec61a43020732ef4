import numpy as np
import pytest

from tractlapse.anatomy._courses import Course, sheaf
from tractlapse.anatomy._naming import best_names, matches
from tractlapse.anatomy._pathways import Anatomy, find_pathways
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential._named import name_streamlines

ENDS = {"Across": [(-30, -18, 18), (30, -18, 18)], "Along": [(0, -48, 18), (0, 12, 18)]}


def anatomy_with(cross, unmoved, **more):
    sheaves = {name: sheaf(np.array([ends], float), np.array([5.0, 5])) for name, ends in (ENDS | more).items()}
    return find_pathways(cross, unmoved, [Course(name, "both", name, "", *one) for name, one in sheaves.items()])


def fibres(cross, axis, low, high):
    """Those along `axis` between two places on it."""
    place = cross.grid.points(cross.mask)[:, axis, None]
    return ((cross.directions[..., axis] > 0) & (low <= place) & (place <= high)).ravel()


def test_in_a_crossing_the_changed_fibres_direction_decides(cross, unmoved):
    found = anatomy_with(cross, unmoved)
    assert best_names(matches(found, fibres(cross, 0, -6, 6))) == ("Across", ())
    assert best_names(matches(found, fibres(cross, 1, -24, -12))) == ("Along", ())
    assert best_names(matches(found, np.zeros(cross.amounts.size, bool))) == ("", ())


def test_of_two_that_run_together_the_one_wins_that_does_not_go_on_unchanged(cross, unmoved):
    found = anatomy_with(cross, unmoved, Short=[(-30, -18, 18), (-12, -18, 18)])
    assert best_names(matches(found, fibres(cross, 0, -30, -9))) == ("Short", ("Across",))
    whole = matches(found, fibres(cross, 0, -30, 30))
    assert best_names(whole)[0] == "Across" and whole[0].changed == pytest.approx(1)


def test_two_that_fit_alike_are_both_given(cross, unmoved):
    found = anatomy_with(cross, unmoved, Twin=ENDS["Across"])
    assert best_names(matches(found, fibres(cross, 0, -30, 30)))[0] == "Across or twin"
    assert name_streamlines(Streamlines.from_list([np.linspace(*ENDS["Across"], 60)]), found)[1] == [("Across", "Twin")]


def test_streamlines_are_grouped_by_the_pathway_that_they_run_along(cross, unmoved):
    ends = [ENDS["Across"], ENDS["Along"], [(0, -18, 9), (0, -18, 27)], [(-20, -17, 19), (10, -17, 19)]]
    lines = Streamlines.from_list([np.linspace(*one, 40) for one in ends])
    groups, names = name_streamlines(lines, anatomy_with(cross, unmoved))
    assert [names[index][0] if index >= 0 else None for index in groups] == ["Across", "Along", None, "Across"]
    assert (name_streamlines(lines, Anatomy(cross, doubt="unlike"))[0] == -1).all()


@pytest.mark.parametrize("strays", [1, 5])
@pytest.mark.parametrize("more", [{}, {"End": [(6, -18, 18), (30, -18, 18)]}])
def test_a_fringe_on_the_fibres_of_a_group_gets_no_name_of_its_own(cross, unmoved, strays, more):
    found = anatomy_with(cross, unmoved, Across=[(-30, -18, 18), (-3, -18, 18)], **more)
    whole, fringe = (np.linspace((start, -18, 18), (27, -18, 18), 60) for start in (-30, 12))
    short = np.linspace((-30, -15, 18), (-6, -15, 18), 60)
    groups, names = name_streamlines(Streamlines.from_list([whole, short] * 40 + [fringe] * strays), found)
    assert groups[-1] == groups[0] >= 0
    assert len({name for name, _ in names}) == len(names)
