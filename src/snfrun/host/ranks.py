"""Several processes on one run, under torchrun or srun. With one process all this is free."""

import atexit
import contextlib
import functools
import logging
import os
import socket
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist

from snfrun.base.errors import InputError, RunError
from snfrun.host.resources import whole_number

log = logging.getLogger(__name__)

_T = TypeVar("_T")
RENDEZVOUS = timedelta(minutes=10)
COLLECTIVE = timedelta(hours=12)  # the others wait this long while the first rank writes


@dataclass(frozen=True)
class Ranks:
    rank: int = 0
    size: int = 1

    def gather(self, value: _T) -> list[_T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def add(self, tensor: torch.Tensor) -> None:
        """Sum a tensor over the ranks, in place. Gradients are small, so they go by the CPU."""
        if self.size > 1:
            on_cpu = tensor.cpu()
            dist.all_reduce(on_cpu)
            tensor.copy_(on_cpu)

    def on_all(self, function: Callable[[], _T]) -> list[_T]:
        """Every rank's result. If one fails they all do, and so they stay in step."""
        if self.size == 1:
            return [function()]
        outcome: _T | Exception
        try:
            outcome = function()
        except (InputError, RunError) as error:
            outcome = error
        outcomes = self.gather(outcome)
        for failure in outcomes:
            if isinstance(failure, Exception):
                raise failure
        return cast(list[_T], outcomes)

    def on_first(self, function: Callable[[], _T]) -> _T:
        """Call on the first rank alone; all get its result, or its error."""
        return cast(_T, self.on_all(lambda: None if self.rank else function())[0])


def _is_batch_script(task: Path) -> bool:
    with contextlib.suppress(OSError):
        if b"/slurm_script\0" in (task / "cmdline").read_bytes():
            return True
        parent = (task / "stat").read_text().rpartition(")")[2].split()[1]
        return b".batch]" in Path("/proc", parent, "cmdline").read_bytes()  # after an exec
    return False


def _srun_tasks() -> int:
    """The number of tasks of the srun that started this process, if one did.

    A step's variables are also set in a shell from `srun --pty`, and in the batch jobs submitted
    there. So look at the process that SLURM started: it must be neither such a shell nor a script.
    """
    size, pid = whole_number("SLURM_STEP_NUM_TASKS") or 1, whole_number("SLURM_TASK_PID")
    task = Path(f"/proc/{pid}")
    if size == 1 or _is_batch_script(task):
        return 1
    if "SLURM_PTY_PORT" not in os.environ or pid == os.getpid():
        return size
    try:
        in_shell = os.readlink(task / "fd/0").startswith("/dev/pts/")
    except OSError:
        in_shell = os.isatty(0)
    return 1 if in_shell else size


def _refuse_mpirun(ranks: int) -> None:
    """srun may set these variables too, and then to its own number of tasks."""
    for variable in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE"):
        if (copies := whole_number(variable) or 1) > 1 and copies != ranks:
            raise InputError(
                f"mpirun would start {copies} copies of the same run ({variable} is set). "
                "For the ranks of one run, use srun or torchrun."
            )


def _srun_store(rank: int, size: int) -> dist.Store:
    """Meet on the step's first node; a step on one node stays on loopback."""
    env, host = os.environ, "127.0.0.1"
    if env.get("SLURM_STEP_NUM_NODES") == "1":
        env.setdefault("GLOO_SOCKET_IFNAME", "lo")
    else:
        command = ["scontrol", "show", "hostnames", env["SLURM_STEP_NODELIST"]]
        host = env.get("MASTER_ADDR") or subprocess.check_output(command, text=True).split()[0]
    step = 31 * int(env["SLURM_JOB_ID"]) + int(env["SLURM_STEP_ID"])
    port = int(env.get("MASTER_PORT", 20000 + step % 10000))
    listener = None
    if rank == 0 and host == "127.0.0.1":  # torch itself would listen on every interface
        listener = socket.create_server((host, port)).detach()
    return dist.TCPStore(host, port, size, rank == 0, RENDEZVOUS, master_listen_fd=listener)


def _leave() -> None:
    """A thread of gloo that frees a tensor while Python shuts down would abort the process."""
    if dist.is_initialized():
        dist.destroy_process_group()


@functools.cache
def join() -> Ranks:
    """Meet the other processes of this launch, if there are any."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "RANK" in env:
        dist.init_process_group("gloo", timeout=COLLECTIVE)
    elif (size := _srun_tasks()) > 1:
        _refuse_mpirun(size)
        rank = int(env["SLURM_PROCID"])
        store = _srun_store(rank, size)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=COLLECTIVE)
    else:
        _refuse_mpirun(1)
        return Ranks()
    atexit.register(_leave)
    if dist.get_rank() > 0:
        logging.getLogger("snfrun").setLevel(logging.CRITICAL)
    return Ranks(dist.get_rank(), dist.get_world_size())
