from dataclasses import replace

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from tractlapse.anatomy._own import Place, World, named, place_bundle, place_regions, with_own_bundles
from tractlapse.anatomy._parcellation import labels_of
from tractlapse.anatomy._standard import plain_tensors
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Grid, Volume, transform
from tractlapse.core.streamlines import Streamlines
from tractlapse.lesions._not_ms import without_cavities
from tractlapse.lesions.visit import Masks
from tractlapse.own._reading import corrected
from tractlapse.registration.space import Placement
from tractlapse.simulate.acquisition import pose

LYING = Placement(pose((10, -20, 5), (30, 8, -12)))
WORLD = World.of_visit(LYING, "the scan")
FINE = Grid((150, 170, 150), np.array([[1.0, 0, 0, -75], [0, 1, 0, -100], [0, 0, 1, -60], [0, 0, 0, 1]]))


def ball(centre, radius):
    x, y, z = (np.arange(size) + FINE.affine[axis, 3] - centre[axis] for axis, size in enumerate(FINE.shape))
    return x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < radius**2


def test_regions_keep_their_place_and_volume_and_one_off_the_brain_is_refused(head):
    space, data = head[1], ball((-25, -20, 20), 8) + 7 * ball((25, 10, 20), 6)
    labels, names = labels_of(Volume(data, LYING.space_to_scan @ FINE.affine), "Mine", None, "f")
    seen = np.ones(space.grid.shape, bool)
    for place, centre in zip(
        place_regions(labels, names, WORLD, space, seen, "f"), [(-25, -20, 20), (25, 10, 20)], strict=True
    ):
        assert np.average(transform(space.grid.affine, place.voxels), 0, place.weights) == pytest.approx(
            centre, abs=0.5
        )
        assert place.weights.sum() * space.grid.voxel_volume == pytest.approx(place.drawn_mm3, rel=0.07)
    assert names == {1: "Mine 1", 7: "Mine 7"}
    with pytest.raises(InputError, match="not in the scan"):
        place_regions(Volume(labels.data, pose((0, 0, 0), (0, 0, 150)) @ labels.affine), names, WORLD, space, seen, "f")
    with pytest.raises(InputError, match="not labels"):
        labels_of(Volume(data * 0.7, FINE.affine), "Mine", None, "f")


@pytest.mark.parametrize(
    "wrong",
    [
        pose((0, 0, 0), (9, 0, 5)),
        np.diag([-1.0, -1, 1, 1]),
        np.diag([0.5, 0.5, 0.5, 1]),
        np.linalg.inv(LYING.space_to_scan),
    ],
)
def test_a_bundle_joins_the_pathways_unless_it_is_in_the_wrong_space(head, anatomy, wrong):
    true = next(one for one in anatomy.pathways if one.name == "ArcuateLeft").lines.transformed(LYING.space_to_scan)
    given = (WORLD, head[1], np.ones(head[1].grid.shape, bool), anatomy.peaks, "f")
    with pytest.raises(InputError, match="not in the scan"):
        place_bundle("AF", true.transformed(wrong), *given)
    own = with_own_bundles(anatomy, named([place_bundle("Arcuate_L", true, *given)])).pathways[-1]
    assert (own.name, own.family, own.side, own.basis) == ("OwnArcuateLeft", "OwnArcuate", "left", "atlas")
    assert place_bundle("AF", Streamlines.joined([]), *given).note


def test_equal_titles_get_names_of_their_own():
    places = [Place("", title, np.empty((0, 3), int), np.empty(0)) for title in ("A b", "A b", "Fornix left", "Mine")]
    assert [one.name for one in named(places, ["mine"])] == ["Ab", "Ab2", "OwnFornixLeft", "OwnMine"]


def test_the_correction_is_holms():
    p = np.random.default_rng(0).uniform(size=30) ** 4
    rows = corrected([{"p": None}, *({"p": one} for one in p)])
    assert [row["p_corrected"] for row in rows[1:]] == pytest.approx(multipletests(p, method="holm")[1])


@pytest.mark.parametrize(
    ("radius", "fluid", "known", "why"), [(8, 0, 0, ""), (8, 1, 0, "fluid"), (8, 0, 1, "meets"), (17, 0, 0, "thick")]
)
def test_a_cavity_or_a_tumour_is_taken_out_of_the_lesions(head, radius, fluid, known, why):
    field, plaque, other = plain_tensors(head[0]), ball((25, -20, 30), 4), ball((-28, 10, 25), radius)
    inside = np.linalg.norm(field.grid.points(field.mask) - (-28, 10, 25), axis=1) < radius + 2
    field = replace(field, components=np.where(inside[:, None] & bool(fluid), (3, 3, 3, 0, 0, 0), field.components))
    masks = Masks(Volume(plaque | other, FINE.affine), excluded=(Volume(other, FINE.affine),) * known)
    found = without_cavities(masks, field)
    assert why in found.left_out and np.array_equal(found.lesion.data, plaque if why else plaque | other)
