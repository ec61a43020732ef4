import pytest

from tractlapse.simulate.samples import write_cohort


@pytest.fixture(scope="session")
def bids(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("lab") / "bids", {"sub-01": "patient", "sub-02": "control"})


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
