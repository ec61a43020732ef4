import numpy as np
import pytest

from tractlapse.core.geometry import Grid
from tractlapse.core.streamlines import Streamlines
from tractlapse.differential.artefacts import flag_artefacts
from tractlapse.differential.pathways import name_findings, nearest_bundle
from tractlapse.registration.space import Placement, SubjectSpace
from tractlapse.simulate.acquisition import head_grid
from tractlapse.simulate.phantom import Phantom


def lines(*ends):
    return Streamlines.from_list([np.linspace(start, stop, 50) for start, stop in ends])


def test_a_finding_takes_the_name_of_the_bundle_that_it_runs_along_not_one_that_it_crosses():
    sheet = lines(*[((x, -25, 0), (x, 25, 0)) for x in range(-25, 25)])
    bundles = [sheet, Streamlines.from_list([]), lines(((40, 0, 2), (-40, 0, 2)))]
    findings = lines(((-20, 0, 0), (20, 0, 0)), ((3, -20, 1), (3, 20, 1)), ((0, 0, 10), (0, 0, 50)))
    assert nearest_bundle(findings, bundles).tolist() == [2, 0, -1]


def test_each_kind_of_artefact_is_flagged_and_a_deep_tract_is_not():
    grid = head_grid(2.0)
    mask = Phantom().depth(grid.points()).reshape(grid.shape) > 0
    space = SubjectSpace(grid, {"a": Placement(np.eye(4))}, mask, mask, mask, np.eye(4), 1.0)
    cut_off = Grid((*grid.shape[:2], 60), grid.affine)  # ends at z = 53
    findings = lines(
        ((62, -40, 12), (60, 0, 12)),
        ((-20, -18, 52), (20, -18, 52)),
        ((-18, 30, -12), (18, 30, -12)),
        ((20, -40, 20), (20, 10, 20)),
    )
    flags = flag_artefacts(findings, space, {"a": cut_off})
    assert (
        np.array([flags[name] for name in ("surface", "edge", "distortion")]).tolist()
        == np.eye(3, 4, dtype=bool).tolist()
    )


def test_a_stray_streamline_does_not_rename_a_finding():
    def sheet(height):
        return [((x, -25, height), (x, 25, height)) for x in np.linspace(-5, 5, 400)]

    findings = lines(((0, -20, 0), (0, 20, 0)))
    with_stray = lines(*sheet(5), ((0, -20, 0), (0, 20, 0)))
    assert [part.tolist() for part in name_findings(findings, [with_stray, lines(*sheet(1))])] == [[1], [-1]]


@pytest.mark.parametrize("scale", [1, 0.1])
def test_bundles_that_run_together_give_one_name_and_a_runner_up(scale):
    def along(*heights):
        return lines(*[((0, -20 * scale, z * scale), (0, 20 * scale, z * scale)) for z in heights])

    nearest, second = name_findings(along(-0.1, 0.1, 0.2, 30), [along(-1), along(1)], scale)
    assert (nearest.tolist(), second.tolist()) == ([1, 1, 1, -1], [0, 0, 0, -1])
