"""The whole-brain tests of groups and of one scan, on simulated maps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tractlapse
from tractlapse.change._group import report
from tractlapse.change._group.departure import compare_scan, summary_of
from tractlapse.change._group.effects import answer
from tractlapse.change._group.maps import ENDING, read_maps, write_maps
from tractlapse.change._group.norms import fit_norms
from tractlapse.change._group.pooling import common_layout, pool_cohort
from tractlapse.change._group.reference import read_norms, require_outside, write_norms
from tractlapse.core.errors import InputError
from tractlapse.core.geometry import rotation_matrix
from tractlapse.io.storage.files import write_json
from tractlapse.stats._fields import moderated_maxima, signs_of
from tractlapse.stats.panel import Panel
from validation.common.heads import Heads
from validation.whole_brain import TRIAL, VISITS, design_of


@pytest.fixture(scope="module")
def layout():
    return common_layout()


@pytest.fixture(scope="module")
def people(layout):
    heads, random = Heads(layout), np.random.default_rng(0)
    return {f"sub-{n:02}": heads.visits(random, 2) for n in range(16)}


def treated(people, where, percent):
    """The last eight, with this change of anisotropy."""
    loss = percent * np.stack([where, 0 * where])
    return {
        who: [first, replace(second, change=second.change + loss * (n >= 8))]
        for n, (who, (first, second)) in enumerate(people.items())
    }


def asked_of(layout, people, asked=TRIAL, **options):
    def read(who, visit):
        return people[who][VISITS.index(visit)]

    design = design_of({who: {"ses-1": 0, "ses-2": 365.25} for who in people}, 8)
    return answer(
        layout, pool_cohort(layout, dict.fromkeys(people, VISITS[:2]), read), design, asked, 499, **options, read=read
    )


def test_a_trial_from_its_files_names_the_pathway_and_its_loss(layout, people, tmp_path):
    injured = Heads(layout).pathway("CorticospinalLeft")
    for who, visits in treated(people, injured, -8).items():
        names = [f"{who}/{visit}/dwi/{who}_{visit}_{ENDING}" for visit in VISITS[:2]]
        for name, maps in zip(names, visits, strict=True):
            write_maps(tmp_path / name, maps, layout.template)
        record = {"state": "done", "files": {"differential": names}, "visits": {"ses-1": 0, "ses-2": 730.5}}
        write_json(tmp_path / who / f"{who}_provenance.json", record)
    table = pd.DataFrame({"participant_id": list(people), "group": ["placebo"] * 8 + ["drug"] * 8})
    result = tractlapse.compare_maps(tmp_path, table, permutations=299)
    found = result.tests.iloc[0]
    assert (found.term, found.group, found.measure) == ("group:time", "drug", "anisotropy")
    assert found.pathway.startswith("Left corticospinal") and found.low < found.estimate < found.high < 0
    assert found.estimate == pytest.approx(-4, abs=1)  # a year
    region = result.maps[found.file].get_fdata()[layout.template.sites.lattice.mask] == found.label
    assert layout.template.sites.voxels_of(injured)[region].mean() > 0.7
    assert len(result.streamlines["group:time", "drug"]) > 0
    quiet = result.tests[result.tests.term == "group"]
    assert len(quiet) == 1 and quiet.label.isna().all() and quiet.p.iloc[0] > 0.05


def test_a_widespread_loss_is_found_and_what_it_spares_does_not_rise(layout, people):
    spared = Heads(layout).pathway("ArcuateLeft")
    effects = asked_of(layout, treated(people, ~spared, -10)).effects
    assert [one.place.is_whole for one in effects] == [True] and effects[0].estimate == pytest.approx(-10, abs=1.5)


def test_naming_the_pathway_lowers_its_p(layout, people):
    mild = treated(people, Heads(layout).pathway("CorticospinalLeft"), -2)
    plain, named = (
        asked_of(layout, mild, expect=words).p[0, layout.expected(["Corticospinal"])]
        for words in ((), ["Corticospinal"])
    )
    assert named.min() < plain.min()


def test_the_fast_flips_equal_those_of_the_tract_tests():
    random = np.random.default_rng(0)
    panel = Panel(list("abcdefghij"), [["1"]] * 10, np.zeros((10, 1)), random.normal(size=(10, 1, 1)), False)
    fit = panel.fit(np.c_[np.ones(10), random.normal(size=10), np.arange(10) > 3][:, None])
    signs = signs_of(10, 50, 0)
    t, largest = moderated_maxima(fit, np.ones(1), signs)  # one node has nobody to borrow from
    assert t == pytest.approx(fit.t, rel=1e-4) and largest == pytest.approx(np.abs(fit.flipped(signs))[:, 0], abs=1e-3)


def turned(layout):
    """As after an edit of one pathway's course: the fibres keep their numbers, and some turn by 10°."""
    sites, moved = layout.template.sites, Heads(layout).pathway("UncinateLeft")
    directions = np.where(moved[:, None], sites.directions @ rotation_matrix(np.radians([6, 6, 6])), sites.directions)
    return replace(layout, template=replace(layout.template, sites=replace(sites, directions=directions)))


def test_one_scan_against_a_saved_reference(layout, people, tmp_path):
    *controls, stranger = people
    traits = {
        who: {"age": str(20 + 3 * (7 * n % 16)), "sex": "fm"[n % 2], "scanner": "a"} for n, who in enumerate(people)
    }

    def aged(who, _=""):
        return replace(people[who][0], value=people[who][0].value * (1 - 0.005 * float(traits[who]["age"])))

    fitted, _ = fit_norms(layout, dict.fromkeys(controls, ""), traits, (), aged)
    write_norms(tmp_path / "reference.npz", fitted, layout)
    norms, healthy = read_norms(tmp_path / "reference.npz", layout), aged(stranger)
    with np.load(tmp_path / "reference.npz") as stored:
        assert [name for name in stored if len(controls) in stored[name].shape] == ["scores"]
    with pytest.raises(InputError, match="Copy it elsewhere"):
        require_outside(tmp_path / "group/controls_reference.npz", tmp_path)
    sharper = replace(layout, stored=(layout.stored[0] ** 1.3, *layout.stored[1:]))
    for other in (turned(layout), sharper):
        with pytest.raises(InputError, match=r"other fibres or pools.*Run both levels"):
            read_norms(tmp_path / "reference.npz", other)
    rounded = replace(layout, stored=(np.nextafter(layout.stored[0], 0), *layout.stored[1:]))
    assert read_norms(tmp_path / "reference.npz", rounded).scores.shape == (2, 15)
    np.testing.assert_array_equal(*(norms.row({"sex": word}) for word in ("m", "Male")))
    assert "age is not known" in compare_scan(layout, norms, healthy, traits[stranger] | {"age": "old"}).warnings[0]
    well = compare_scan(layout, norms, healthy, traits[stranger])
    assert well.p > 0.05 and not well.regions
    assert set(well.covariates) == {"age", "sex"} and abs(well.diffuse[0]) < 10
    pinned = replace(
        layout.template.anatomy, pathways=[replace(one, loose=False) for one in layout.template.anatomy.pathways]
    )
    sure = compare_scan(
        replace(layout, template=replace(layout.template, anatomy=pinned)), norms, healthy, traits[stranger]
    )
    for title, factor in (("Left frontal aslant tract", 2), ("Left corticospinal tract", 1)):
        assert well.pathway_limits[title] == pytest.approx(min(factor * sure.pathway_limits[title], 100), abs=1)

    hurt = replace(healthy, value=healthy.value * (1 - np.outer([0.4, 0], Heads(layout).pathway("CorticospinalRight"))))
    found = compare_scan(layout, norms, hurt, traits[stranger])
    first = summary_of(found)["test"]["regions"][0]
    assert found.verdict == "change" and first["pathway"].startswith("Right corticospinal") and first["change"] < -10
    assert all(region.change < 0 for region in found.regions)
    assert report.departure_section(layout, found, "").blocks[0].data["answer"] == "change"
    assert compare_scan(layout, norms, hurt, traits[stranger] | {"scanner": "b"}).verdict == "inconclusive"
    assert "b-value" in compare_scan(layout, norms, replace(healthy, bval=2000), traits[stranger]).reason


def test_a_damaged_file_of_maps_is_named(layout, people, tmp_path):
    write_maps(path := tmp_path / "maps.npz", people["sub-00"][1], layout.template)
    np.testing.assert_array_equal(read_maps(path, layout.template).value, people["sub-00"][1].value)
    with pytest.raises(InputError, match=r"common fibres.*participant level"):
        read_maps(path, turned(layout).template)
    for read in (
        lambda: read_norms(path, layout),
        lambda: (path.write_bytes(path.read_bytes()[:999]), read_maps(path, layout.template)),
    ):
        with pytest.raises(InputError, match=r"maps\.npz"):
            read()
