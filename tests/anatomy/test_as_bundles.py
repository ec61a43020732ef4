from dataclasses import replace

import numpy as np

from tractlapse.anatomy._standard import plain_tensors
from tractlapse.bundles._crossing import tensor_peaks
from tractlapse.bundles._visit import template_streamlines
from tractlapse.bundles.gates import Gating, PlacedGate, place_protocols
from tractlapse.bundles.measures import Coverage
from tractlapse.bundles.protocols import load_protocols
from tractlapse.bundles.template import EXPECTED, template_bundles
from tractlapse.bundles.tracking import Tracker, _choose_tracking
from tractlapse.models.tensor import TensorField
from tractlapse.profiles.atlas import Brain
from tractlapse.profiles.centreline import find_tracts

GATED = {one.name for one in load_protocols()}


def test_all_adds_the_pathways_to_the_released_bundles_which_stay_the_default():
    usual, every = load_protocols(), load_protocols(None, ["all"])
    assert len(usual) == 19 and every[:19] == usual and len({one.name for one in every}) == len(every) == 64
    assert [(one.name, one.pathway) for one in load_protocols(None, ["frontalaslant", "ArcuateLeft"])] == [
        ("ArcuateLeft", False),
        ("FrontalAslantLeft", True),
        ("FrontalAslantRight", True),
    ]


def test_a_users_bundle_passes_a_crossing_that_stops_the_tensor(cross):
    bars = (cross.directions**2).sum(1)
    amounts = np.where(bars.sum(1, keepdims=True) > 1, 0.12, 1.3) * bars  # FA is 0.14 where they cross
    components = np.c_[0.4 + amounts, np.zeros((len(amounts), 3))].astype(np.float32)
    field, (x, y, _) = TensorField(cross.grid, cross.mask, components), cross.grid.points().T

    def between(name, *masks):
        return Gating(name, name, tuple(PlacedGate.of(f"g{n}", True, mask) for n, mask in enumerate(masks)))

    gatings = [
        between("X", x == -24, x == 24),
        between("Y", y == -42, y == -30),
        between("ForcepsMajor", x == -24, x == 24),
    ]
    for peaks in (cross, tensor_peaks(field)):
        tracker = replace(Tracker.of_tensors(field), peaks=peaks)
        chosen = _choose_tracking(gatings, tracker)
        assert [one.crossing for one in chosen] == [True, False, False]
    before, after = (tracker.select(some)[0].lines for some in (gatings, chosen))
    assert len(before) == 0 and len(after) > 100 and np.abs(after.tangents()[:, 0]).mean() > 0.99


def test_a_pathway_is_measured_where_it_is_tracked_or_else_at_its_expected_place(head, anatomy):
    field, mni = plain_tensors(head[0]), anatomy.mni
    coverage = Coverage(field.mask, np.ones_like(field.mask))
    names = [
        next(one.name for one in anatomy.pathways[::-1] if one.basis == basis and one.name not in GATED)
        for basis in ("tracked", "expected")
    ]
    protocols = [load_protocols(None, [name])[0] for name in names]
    gatings = place_protocols(protocols, field.grid, mni.to_mni, "", mni.warp.apply)
    tracked, expected = fixed = template_bundles(field, coverage, gatings, 1, anatomy.peaks)
    assert tracked.found.values["fa"] > 0.3 and EXPECTED not in tracked.found.note
    assert expected.found.values["streamlines"] == 0 and EXPECTED in expected.found.note
    written = template_streamlines(field, coverage, fixed, anatomy.peaks)
    assert {name: len(lines) for name, lines in written.items()} == {names[0]: tracked.found.values["streamlines"]}
    for tract, gating in zip(find_tracts(Brain(field, coverage.seen, mni), protocols), gatings, strict=True):
        to_start = np.linalg.norm(tract.centres[[0, -1]] - gating.course.curves[:, 0].mean(0), axis=1)
        assert to_start[0] < to_start[1]
    doubted = template_bundles(field, coverage, [replace(gatings[0], note="unlike")], 1, anatomy.peaks)[0].found
    assert (doubted.note, doubted.values.get("fa")) == ("unlike", None)
