import os

import pytest

# Test workers run side by side, and idle BLAS threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
pytest.register_assert_rewrite("support")

from support import Shell  # noqa: E402


def _shell(folder):
    shell = Shell(folder)
    yield shell
    shell.close()


@pytest.fixture
def cli(tmp_path):
    yield from _shell(tmp_path)


@pytest.fixture(scope="module")
def shared_cli(tmp_path_factory):
    """For runs that several tests of a module read."""
    yield from _shell(tmp_path_factory.mktemp("shared"))
