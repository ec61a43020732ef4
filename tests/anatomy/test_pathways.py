from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tractlapse.anatomy._atlas import atlas_pathways, identities_of
from tractlapse.anatomy._courses import Course, built_in_courses, names_matching, sheaf
from tractlapse.anatomy._locating import anatomy_of, find_anatomy
from tractlapse.anatomy._naming import best_names, matches
from tractlapse.anatomy._pathways import find_pathways
from tractlapse.core.errors import InputError
from tractlapse.core.streamlines import Streamlines
from tractlapse.simulate.brain import TemplateBrain
from tractlapse.simulate.phantom import Phantom

BARS = {"X": [(-30, -18, 18), (30, -18, 18)], "Y": [(0, -48, 18), (0, 12, 18)]}


def course(name, ends):
    return Course(name, "both", name, "", *sheaf(np.array([ends], float), np.array([5.0, 5])))


def axes_of(anatomy, pathway):
    return set(np.abs(anatomy.peaks.directions.reshape(-1, 3)[pathway.fibres]).argmax(1).tolist())


def test_each_of_two_crossing_fibres_belongs_to_its_own_pathway(cross, unmoved):
    others = {"Z": [(0, -18, 6), (0, -18, 30)], "Far": [(0, -18, 60), (0, -18, 90)]}
    found = find_pathways(cross, unmoved, [course(*one) for one in (BARS | others).items()])
    assert [one.basis for one in found.pathways] == ["tracked", "tracked", "expected", "outside"]
    assert [axes_of(found, one) for one in found.pathways] == [{0}, {1}, set(), set()]
    assert all(found.image(one).sample(np.array([[0.0, -18, 18]])) > 0.9 for one in found.pathways[:2])
    x = cross.grid.points(cross.mask)[found.pathways[0].fibres // 3, 0]
    assert found.pathways[0].along == pytest.approx((x + 30) / 60, abs=0.05)


def test_a_users_bundles_become_the_pathways_whichever_way_their_streamlines_run(cross, unmoved):
    (a, b), (c, d) = np.array(list(BARS.values()), float)
    bundles = {"X_L": [np.array([a, b]), np.array([b, a]) + 2], "Y": [np.array([c, d])], "Empty": []}
    bundles = {name: Streamlines.from_list(lines) for name, lines in bundles.items()}
    found = atlas_pathways(cross, unmoved, bundles)
    assert [(one.name, one.title, one.basis) for one in found.pathways] == [
        ("XLeft", "X_L", "atlas"),
        ("Y", "Y", "atlas"),
        ("Empty", "Empty", "outside"),
    ]
    assert [axes_of(found, one) for one in found.pathways] == [{0}, {1}, set()]
    x = cross.grid.points(cross.mask)[found.pathways[0].fibres // 3, 0]
    assert found.pathways[0].along == pytest.approx((x + 30) / 60, abs=0.07)
    astray = atlas_pathways(cross, unmoved, {"Y": Streamlines.from_list([np.array([c, d]) + 90])})
    assert not astray.pathways
    assert "MNI space" in astray.doubt


def test_sides_and_families_are_read_from_file_names():
    expected = {
        "CST_left": ("CSTLeft", "CST", "left"),
        "CST_R": ("CSTRight", "CST", "right"),
        "lh.ilf": ("ilfLeft", "ilf", "left"),
        "CingulumR_Frontal": ("CingulumFrontalRight", "CingulumFrontal", "right"),
        "LeftArcuate": ("ArcuateLeft", "Arcuate", "left"),
        "CST-L": ("CST2Left", "CST2", "left"),
        **{name: (name, name, "both") for name in ("ATR", "ILF", "ForcepsMajor", "Leftover", "upright")},
    }
    assert identities_of(list(expected)) == expected


def test_the_built_in_courses_are_many_and_on_their_own_sides():
    courses = built_in_courses()
    assert len({one.name for one in courses}) == len({one.title for one in courses}) >= 60
    for one in courses:
        assert np.sign(one.curves[..., 0].mean().round()) == {"left": -1, "right": 1, "both": 0}[one.side]
    known = {one.name: one.family for one in courses}
    assert names_matching(["corticospinal"], known, "--x") == ["CorticospinalLeft", "CorticospinalRight"]
    assert len(names_matching(["Peduncle"], known, "--x")) == 6
    with pytest.raises(InputError, match="no pathway named Spleen"):
        names_matching(["Spleen"], known, "--x")


@pytest.mark.parametrize(
    ("bundle", "title"),
    [
        ("corticospinal_left", "Left corticospinal tract"),
        ("arcuate_right", "Right arcuate fasciculus"),
        ("cingulum_left", "Left superior cingulum"),
        ("forceps_major", "Forceps major"),
    ],
)
def test_a_simulated_heads_bundles_are_tracked_and_named(anatomy, bundle, title):
    inside, direction, _ = TemplateBrain().bundle(bundle).locate(anatomy.peaks.grid.points(anatomy.peaks.mask))
    along = np.abs(np.einsum("vkc,vc->vk", anatomy.peaks.directions, direction)) > np.cos(np.radians(25))
    assert along[inside > 0.9].any(1).mean() > 0.85
    found = matches(anatomy, (along & (inside > 0.5)[:, None]).ravel())
    assert best_names(found)[0].startswith(title)
    assert found[0].pathway.basis == "tracked"


def test_fibres_turned_at_random_are_not_called_tracked(anatomy):
    turns = Rotation.random(len(anatomy.peaks.directions), random_state=0).as_matrix().astype(np.float32)
    scrambled = replace(anatomy.peaks, directions=np.einsum("vij,vkj->vki", turns, anatomy.peaks.directions))
    assert sum(one.basis == "tracked" for one in find_pathways(scrambled, anatomy.mni).pathways) <= 1


def test_a_brain_unlike_the_template_has_fibres_and_a_doubt_but_no_pathways(in_space, head, anatomy):
    egg, space = in_space(Phantom())
    unlike = find_anatomy([egg], space)
    poor = anatomy_of(anatomy.peaks, anatomy.mni, replace(head[1], mni_correlation=0.1))
    for found in (unlike, poor):
        assert found.peaks.amounts.any()
        assert "poorly" in found.doubt
        assert not found.pathways
