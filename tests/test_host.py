"""Devices, limits, locks, progress and the kernels' cache, on made-up machines."""

import errno
import logging
import os
import threading
import time
from dataclasses import replace

import numba
import pytest
import torch
from numba.core import caching

from snfrun import InputError
from snfrun.config.plan import Request, planning
from snfrun.host import devices, progress, ranks, resources
from snfrun.kernels import jit, simd
from snfrun.storage import lock
from snfrun.theories.scalar.kernels import KERNELS
from snfrun.vetting import capacity


@pytest.fixture
def said(monkeypatch, caplog):
    logger = logging.getLogger("snfrun")
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    caplog.set_level(logging.INFO, "snfrun")
    devices._say_once.cache_clear()
    return caplog


@pytest.fixture
def environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMP_")):
            monkeypatch.delenv(name)

    def set_variables(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return set_variables


@pytest.fixture(scope="module")
def config():
    with planning(Request("train", [])) as planner:
        return planner.expand().jobs[0].job.config


@pytest.fixture
def gpu(monkeypatch, environment):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(devices, "_small_kernel", lambda index: None)


def chosen(config, has_kernels=True, **changes):
    device, backend, _ = devices.choose(replace(config, **changes), has_kernels)
    return device.type, backend


def test_auto_takes_a_gpu_from_slurm_or_for_a_flow_without_kernels(config, gpu, said, environment):
    assert chosen(config) == chosen(config) == ("cpu", "fused")
    assert said.text.count("add device=cuda") == 1
    assert chosen(config, has_kernels=False) == ("cuda", "torch")
    assert chosen(config, dtype="float64") == chosen(config, device="cuda") == ("cuda", "torch")
    environment(SLURM_JOB_GPUS=0)
    assert chosen(config) == ("cuda", "torch")
    assert chosen(config, backend="fused") == chosen(config, device="cpu") == ("cpu", "fused")


def test_a_gpu_that_cannot_run_a_kernel(config, gpu, said, monkeypatch):
    def too_old(index):
        raise RuntimeError("CUDA error: no kernel image is available\nFor debugging, consider…")

    monkeypatch.setattr(devices, "_small_kernel", too_old)
    wide = replace(config, coupling=config.coupling | {"width": 2})  # it has no kernel
    assert capacity.check_machine("train", wide) is None
    assert "Using the CPU" in said.text and "no kernel image" in said.text
    with pytest.raises(InputError, match=r"no kernel image is available\. Use device=cpu"):
        chosen(config, device="cuda")


def test_a_run_that_began_on_a_gpu_stays_there(config, gpu):
    for begun_on, expected in (("torch, cuda", "cuda"), ("fused, cpu", "cpu"), ("", "cpu")):
        assert devices.choose(devices.keeping_the_gpu(config, begun_on))[0].type == expected


def test_gradients_are_summed_on_the_cpu(monkeypatch):
    class OnAGpu:
        def cpu(self):
            return torch.ones(2)

        def copy_(self, total):
            self.total = total.tolist()

    monkeypatch.setattr(ranks.dist, "all_reduce", lambda tensor: tensor.add_(2))
    ranks.Ranks(0, 2).add(gradient := OnAGpu())
    assert gradient.total == [3, 3]


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE"])
def test_mpirun_is_refused(cli, variable):
    cli.refused("train", env={variable: "2"}, saying=["2 copies", "srun or torchrun"])


def test_torchruns_workers_share_the_cores(environment, monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(resources, "CGROUP", tmp_path)
    environment(OMP_NUM_THREADS=1)
    assert resources.available_cpus() == 1
    environment(LOCAL_WORLD_SIZE=2, TORCHELASTIC_RUN_ID="none")
    assert resources.available_cpus() == 8
    environment(SLURM_CPUS_PER_TASK=8)
    assert resources.available_cpus() == 4
    environment(OMP_NUM_THREADS=3)
    assert resources.available_cpus() == 3


def test_a_memory_limit_for_each_cpu(environment):
    environment(SLURM_MEM_PER_CPU=100, SLURM_CPUS_ON_NODE=3)
    assert resources.available_bytes() == 300 * 2**20


@pytest.mark.parametrize("offset", [-40, 40])
def test_a_live_lock_holds_whatever_its_owners_clock_says(tmp_path, monkeypatch, offset):
    path, stop = tmp_path / lock.LOCK, threading.Event()
    path.write_text("another-node 123")

    def beat():
        os.utime(path, (time.time() + offset,) * 2)

    def keep_beating():
        while not stop.wait(0.1):
            beat()

    beat()
    (owner := threading.Thread(target=keep_beating, daemon=True)).start()
    try:
        with pytest.raises(InputError, match="process 123 on another-node"):
            lock.check_free(tmp_path)
    finally:
        stop.set()
        owner.join()
    monkeypatch.setattr(lock, "STALE_SECONDS", 0.1)
    with lock.locked(tmp_path):
        assert path.read_text().endswith(f" {os.getpid()}")


def test_progress_may_stand_still(said, monkeypatch):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    with progress.progress("Measuring", 5, 10) as advance:
        for done in (5, 5, 6, 10, 10):
            time.sleep(0.002)
            advance(done, "")
    assert "5/10" in said.text and said.text.count("10/10") == 1


def test_each_kind_of_cpu_and_each_numba_has_its_own_cache(monkeypatch):
    keys = {jit.cache_key(KERNELS.folder)}
    for holder, name, value in (
        (simd, "LANES", 4),
        (jit, "get_host_cpu_features", lambda: "+sse2"),
        (numba, "__version__", "0.1"),
        (numba.config, "CPU_NAME", "another"),
    ):
        monkeypatch.setattr(holder, name, value)
        keys.add(jit.cache_key(KERNELS.folder))
    assert len(keys) == 5


def _double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_replaced(environment, tmp_path, said, suffix):
    environment(NUMBA_CACHE_DIR=tmp_path)
    jit.entry_point(_double, "i8(i8)", KERNELS.folder)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(b"")
    assert [jit.entry_point(_double, "i8(i8)", KERNELS.folder)(4) for _ in range(2)] == [8, 8]
    assert (said.text.count("cannot be used"), said.text.count("Compiling")) == (1, 2)


def test_a_cache_on_a_full_disk(environment, tmp_path, said, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    environment(NUMBA_CACHE_DIR=tmp_path)
    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert jit.entry_point(_double, "i8(i8)", KERNELS.folder)(4) == 8
    assert "No space left" in said.text and said.text.count("Compiling") == 1
