"""A flow on its device and backend, with the threads that run its chunks."""

import collections
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from snfrun.backends.eager import TorchProgram
from snfrun.backends.program import Program
from snfrun.compute.streams import Streams
from snfrun.flow.flow import Flow
from snfrun.flow.steps import Step
from snfrun.host import devices, resources
from snfrun.settings import Config

log = logging.getLogger(__name__)

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Engine:
    """On a CPU, each thread takes whole chunks and torch's own pool has one thread. So there is
    a single pool, and a result does not depend on its size. A GPU or torch.compile parallelises
    within a chunk instead."""

    def __init__(self, config: Config, flow: Flow, origin: str = "") -> None:
        self.config, self.flow, self.streams = config, flow, Streams(config, origin)
        self.compile = config.compile
        self.device, self.backend, obstacle = devices.choose(config)
        self.threads = config.threads or resources.available_cpus()
        self.workers = 1 if self.compile or self.device.type == "cuda" else self.threads
        torch.set_num_threads(self.threads // self.workers)
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)
        self.pool = ThreadPoolExecutor(
            self.workers, initializer=torch.set_num_threads, initargs=(1,)
        )
        flow.place(self.device, getattr(torch, config.dtype))

        self.on_torch: list[str] = []
        if obstacle:
            log.info("Using the torch backend: fused cannot run, as %s.", obstacle)
        if self.backend == "fused":
            from snfrun.backends.assembly import has_kernel

            used = {"prior": flow.prior, "coupling": flow.couplings[0] if config.n_ab else None}
            used["update"] = flow.update if config.n_sb else None
            for kind, part in used.items():
                if part is not None and not has_kernel(part):
                    self.on_torch.append(f"{kind}={getattr(config, kind)['name']}")
                    log.info("%s has no kernel in this shape: it runs on torch.", self.on_torch[-1])

    def program(self, steps: Sequence[Step], local: bool = False) -> Program:
        if self.backend == "torch":
            return TorchProgram(self.flow, steps, local=local, compile_steps=self.compile)
        from snfrun.backends.fused import fused_program  # numba takes a while to import

        return fused_program(self.flow, steps, local)

    def map(self, function: Callable[[_In], _Out], items: Iterable[_In]) -> Iterator[_Out]:
        """Results in order, with few enough in flight to bound memory."""
        if self.workers == 1:
            yield from map(function, items)
            return
        pending: collections.deque[Future[_Out]] = collections.deque()
        for item in items:
            pending.append(self.pool.submit(function, item))
            if len(pending) > 2 * self.workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
