"""Several processes on one run, under torchrun or srun. With one process all this is free."""

import functools
import logging
import os
import socket
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from snfrun.errors import InputError, RunError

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
        """Sum a tensor over the ranks, in place."""
        if self.size > 1:
            group = _nccl_group() if tensor.is_cuda else None
            dist.all_reduce(tensor, group=group)

    def on_first(self, function: Callable[[], _T]) -> _T:
        """Call on the first rank alone; all get its result, or its error."""
        if self.size == 1:
            return function()
        outcome: list[Any] = [None, None]
        if self.rank == 0:
            try:
                outcome[0] = function()
            except (InputError, RunError) as error:
                outcome[1] = error
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise outcome[1]
        return outcome[0]  # type: ignore[no-any-return]


@functools.cache
def _nccl_group() -> Any:
    return dist.new_group(backend="nccl")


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


@functools.cache
def join() -> Ranks:
    """Meet the other processes of this launch, if there are any."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "RANK" in env:
        dist.init_process_group("gloo", timeout=COLLECTIVE)
    elif (size := int(env.get("SLURM_STEP_NUM_TASKS", 1))) > 1 and "SLURM_PTY_PORT" not in env:
        rank = int(env["SLURM_PROCID"])
        store = _srun_store(rank, size)
        dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=COLLECTIVE)
    else:
        return Ranks()
    if dist.get_rank() > 0:
        logging.getLogger("snfrun").setLevel(logging.CRITICAL)
    return Ranks(dist.get_rank(), dist.get_world_size())
