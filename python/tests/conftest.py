import tempfile

import pytest
from support import QUICK_SUITE, Deployment, run


@pytest.fixture(scope="session")
def server():
    """The folder of a throwaway cluster, with its socket and its log of every statement."""
    with tempfile.TemporaryDirectory() as folder:
        run("initdb", "-N", "-A", "trust", "-E", "UTF8", "--no-locale", f"{folder}/data")
        run("pg_ctl", "start", "-D", f"{folder}/data", "-l", f"{folder}/log",
            "-o", f"-k {folder} -h '' -F -c log_statement=all")
        yield folder
        run("pg_ctl", "stop", "-m", "immediate", "-D", f"{folder}/data")


@pytest.fixture
def deployment(server, tmp_path):
    return Deployment(server, tmp_path)


@pytest.fixture
def searchable(server, tmp_path):
    """No test that uses it lets a value with "hush" in it reach the server."""
    deployment = Deployment(server, tmp_path, "--search", suite=QUICK_SUITE)
    yield deployment
    assert not deployment.log_holds("hush")
