from dataclasses import replace

import numpy as np
import pytest

from tractlapse.anatomy._pathways import Anatomy
from tractlapse.anatomy._places import place_in_mni, place_of
from tractlapse.registration.warp import Warp

# Coordinates as papers commonly give them; model-labelled.
LANDMARKS = {
    (-38, -21, 58): "left frontal lobe",  # hand knob
    (-50, 20, 12): "left frontal lobe",  # Broca's area
    (42, 36, 28): "right frontal lobe",  # dorsolateral prefrontal cortex
    (-6, -2, 58): "left frontal lobe",  # supplementary motor area
    (24, 34, -16): "right frontal lobe",  # orbitofrontal cortex
    (-52, -26, 46): "left parietal lobe",  # postcentral gyrus
    (-46, -66, 32): "left parietal lobe",  # angular gyrus
    (7, -58, 44): "right parietal lobe",  # precuneus
    (30, -56, 48): "right parietal lobe",  # intraparietal sulcus
    (-46, -22, 8): "left temporal lobe",  # Heschl's gyrus
    (-56, -42, 6): "left temporal lobe",  # Wernicke's area
    (41, -52, -19): "right temporal lobe",  # fusiform face area
    (-40, 14, -34): "left temporal lobe",  # pole
    (9, -86, 2): "right occipital lobe",  # calcarine cortex
    (-44, -74, 3): "left occipital lobe",  # V5
    (-35, 20, 2): "left insula",
    (-28, -20, -16): "left temporal lobe, in the hippocampus",
    (24, -4, -18): "right temporal lobe, in the amygdala",
    (-10, -18, 8): "left hemisphere, in the thalamus",
    (26, 4, 2): "right hemisphere, in the lentiform nucleus",
    (-12, 12, 10): "left hemisphere, in the caudate nucleus",
    (-22, -14, 6): "left hemisphere, in the posterior limb of the internal capsule",
    (18, 10, 7): "right hemisphere, in the anterior limb of the internal capsule",
    (-25, -8, 28): "left frontal lobe, in the corona radiata",
    (0, 25, 7): "midline, in the genu of the corpus callosum",
    (0, -36, 15): "midline, in the splenium of the corpus callosum",
    (0, -26, -34): "brainstem, in the pons",
    (10, -18, -12): "right side of the brainstem, in the midbrain",
    (-32, -66, -34): "left cerebellum",
}


@pytest.mark.parametrize(("centre", "words"), LANDMARKS.items())
def test_landmarks_get_their_names(centre, words):
    assert place_in_mni(centre + np.random.default_rng(0).uniform(-2, 2, (50, 3))) == words


def test_a_place_that_spans_sides_or_lobes_says_so():
    assert place_in_mni(np.array([[-30.0, 45, 10], [30, 45, 10]])) == "both frontal lobes"
    assert place_in_mni(np.linspace((45, 20, 40), (45, -50, 45))) == "right frontal lobe and right parietal lobe"


def test_a_place_goes_through_the_map_and_is_withheld_in_doubt(cross, unmoved):
    shift = np.eye(4)
    shift[0, 3] = 40
    anatomy, point = Anatomy(cross, replace(unmoved, warp=Warp.linear(shift))), np.array([[30.0, -18, 8]])
    assert place_of(anatomy, point) == "left hemisphere, in the thalamus"
    assert place_of(replace(anatomy, doubt="small"), point) == place_of(anatomy, point[:0]) == ""
