from dataclasses import replace

import numpy as np
import pytest

from tractlapse.anatomy._disconnection import disconnections, write_disconnections
from tractlapse.anatomy._parcellation import Parcellation, read_parcellation
from tractlapse.anatomy._pathways import Anatomy
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import Volume, zoom
from tractlapse.io.results.derivatives import write_volume
from tractlapse.io.tabular.tables import read_table
from tractlapse.registration.mni import mni_tissues

NAMES = {1: "Left half", 2: "Right half"}
BIDS = "index\tname\tcolor\n1\tLeft half\t#f00\n2\tRight half\t#0f0\n"


def test_only_the_pair_that_runs_along_the_changed_fibres_is_disconnected(cross, unmoved, tmp_path):
    x, y, _ = (cross.grid.points() - (0, -18, 18)).T
    labels = np.select([x < -31, x > 31, y < -31, y > 31], [1, 2, 3, 4]).reshape(cross.grid.shape)
    parcels = Parcellation(Volume(labels, cross.grid.affine), dict(enumerate("WESN", 1)))
    offsets = cross.grid.points(cross.mask) - (0, -18, 18)
    middle = (np.abs(offsets) <= 6).all(1)[:, None]
    along_x, along_y = (middle & (cross.directions[..., axis] > 0) for axis in (0, 1))
    regions = [along_x, along_y & (offsets[:, 2:] > 0), np.zeros_like(along_x)]
    anatomy = Anatomy(cross, unmoved)
    write_disconnections(tmp_path / "cut.tsv", disconnections(anatomy, parcels, [one.ravel() for one in regions]))
    rows = read_table(tmp_path / "cut.tsv")
    assert [(row["region"], row["parcel_a"], row["parcel_b"]) for row in rows] == [(1, "W", "E"), (2, "S", "N")]
    assert [row["share"] for row in rows] == pytest.approx([1, 2 / 5], abs=0.04)
    assert disconnections(replace(anatomy, doubt="small"), parcels, regions) == []


@pytest.fixture(scope="module")
def halves():
    grey = mni_tissues().grey
    right = grey.grid.points()[:, 0].reshape(grey.data.shape) > 0
    return Volume(((grey.data > 0.5) * (1 + right)).astype(np.int16), grey.affine)


def written(folder, volume, table=BIDS, name="a_dseg.nii.gz", beside="a_dseg.tsv"):
    write_volume(folder / name, volume)
    (folder / beside).write_text(table)
    return folder / name


@pytest.mark.parametrize(
    ("beside", "table"),
    [
        ("atlas-a_dseg.tsv", BIDS),
        ("atlas-a_res-2_dseg.txt", "# FreeSurfer\r\n0 Unknown 0 0 0 0\r\n1 Left half 9 9 9 0\r\n2  Right half 1 2 3 0"),
        ("atlas-a_res-2_dseg.txt", '1 255 0 0 1 1 1 "Left half"\n2 0 255 0 1 1 1 "Right half"\n'),
        ("atlas-a_res-2_dseg.csv", "\ufeffName,ID\nLeft half,1\nRight half,2\nUnused,3\n"),
    ],
)
def test_names_are_read_from_the_usual_tables(halves, tmp_path, beside, table):
    assert read_parcellation(written(tmp_path, halves, table, "atlas-a_res-2_dseg.nii.gz", beside)).names == NAMES


def test_a_bad_parcellation_is_refused_with_its_cause(halves, tmp_path):
    shift = np.eye(4)
    shift[1, 3] = 18
    faults = {
        "outside the template": {"volume": replace(halves, affine=shift @ halves.affine)},
        "its outline": {"volume": replace(halves, affine=zoom(0.87) @ halves.affine)},
        "other side": {"volume": replace(halves, data=halves.data[::-1])},
        "not labels": {"volume": replace(halves, data=halves.data * 0.3)},
        "fewer than two": {"volume": replace(halves, data=halves.data > 0)},
        "space-T1w": {"name": "space-T1w_dseg.nii.gz", "beside": "dseg.tsv"},
        "no names beside": {"beside": "other.tsv"},
        "no name for 1": {"table": "index\tname\n0\tLeft half\n1\tRight half\n"},
        "two names": {"table": BIDS + "2\tAgain\t#00f\n"},
    }
    for cause, fault in faults.items():
        (folder := tmp_path / cause.replace(" ", "")).mkdir()
        with pytest.raises(InputError, match=cause):
            read_parcellation(written(folder, **{"volume": halves} | fault))
