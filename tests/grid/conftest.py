import pytest
from grid.circuits import MIXED

from jaxwdar.grid import read_feeder


@pytest.fixture
def read(tmp_path):
    """Read a feeder from the text of its master file."""

    def read_text(text, **options):
        path = tmp_path / "master.dss"
        path.write_text(text, encoding="utf-8")
        return read_feeder(path, **options)

    return read_text


@pytest.fixture(scope="session")
def mixed(tmp_path_factory):
    path = tmp_path_factory.mktemp("mixed") / "mixed.dss"
    path.write_text(MIXED)
    return read_feeder(path)
