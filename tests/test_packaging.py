"""snfrun installed outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from support import EXECUTABLE, ROOT, TINY

pytestmark = pytest.mark.slow


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def from_wheel(folder):
    call(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # by way of the sdist
    return next(folder.glob("*.whl"))


def from_git(folder):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("this is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_it_trains_and_measures(tmp_path, source):
    site, home = tmp_path / "site", tmp_path / "home"
    call(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source(tmp_path))
    (home / "conf/experiment").mkdir(parents=True)
    (home / "conf/experiment/mine.yaml").write_text("defaults: [phi4_16x8]\naction: {kappa: 0.1}\n")
    options = {"cwd": home, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = "from snfrun.config.groups import BUILT_IN; print(BUILT_IN)"
    assert call(sys.executable, "-c", where, **options).stdout.strip() == str(site / "snfrun/conf")
    for command in ("train", "measure"):
        done = call(site / "bin/snfrun", command, "+experiment=mine", *TINY.split(), **options)
        assert "κ = 0.1," in done.stdout
    assert "Compiling" not in done.stderr and not list(site.rglob("*.nbi"))


def test_jobs_that_start_together_on_an_empty_cache(tmp_path):
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    command = [EXECUTABLE, "train", *TINY.split()]
    jobs = [
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options) for _ in range(3)
    ]
    assert any("Compiling" in log for log in [job.communicate()[1] for job in jobs])
    assert [job.returncode for job in jobs] == [0] * 3
    assert "Compiling" not in call(*command, **options).stderr
