import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("tbmor", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("tbmor")


def pytest_configure(config):
    config.addinivalue_line("markers", "collective: also runs on the PETSc engine, under mpiexec")
    config.addinivalue_line("markers", "alone: sends so many messages that it needs idle cores")


def pytest_collection_modifyitems(items):
    for item in items:
        if "comm" in item.fixturenames:
            item.add_marker("collective")


@pytest.fixture(scope="session")
def comm():
    """None, for the serial engine; the world when engines/test_ranks.py starts pytest in MPI."""
    if "TBMOR_TEST_ON_MPI" not in os.environ:
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
