"""A flow on its device and backend, with the threads that run its chunks."""

import collections
import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

from snfrun.backends.eager import TorchProgram
from snfrun.backends.program import AbandonedError, Batch, Program, Watch
from snfrun.compute.hook import Hook
from snfrun.compute.streams import Streams
from snfrun.flow.flow import Flow
from snfrun.flow.steps import Step
from snfrun.host import devices, resources
from snfrun.schema.settings import Config

log = logging.getLogger(__name__)

POLL_SECONDS, POLLS_A_PAUSE = 0.2, 10
_Out = TypeVar("_Out")


def without_kernels(config: Config, flow: Flow) -> list[str]:
    """The kinds of component that the flow uses, and that have no fused kernel."""
    kernels = {
        "prior": flow.prior.fused_kernel,
        "coupling": not config.n_ab or flow.couplings.fused_kernel,
        "update": not config.blocks or all(move.fused_kernel for move in flow.update.moves(0)),
    }
    return [kind for kind, found in kernels.items() if not found]


class Engine:
    """On a CPU, each thread takes whole chunks and torch's own pool has one thread. So there is
    a single pool, and a result does not depend on its size. A GPU or torch.compile parallelises
    within a chunk instead."""

    def __init__(self, config: Config, flow: Flow, origin: str = "", pilot: bool = False) -> None:
        self.config, self.flow, self.streams = config, flow, Streams(config, origin, pilot)
        self.is_pilot = pilot
        without = without_kernels(config, flow)
        self.device, self.backend, obstacle = devices.choose(config, has_kernels=not without)
        self.threads = config.threads or resources.available_cpus()
        self.workers = 1 if config.compile or self.device.type == "cuda" else self.threads
        self._callers_threads = torch.get_num_threads()
        torch.set_num_threads(self.threads // self.workers)
        self.pool = ThreadPoolExecutor(self.workers, initializer=self._start_worker)
        flow.place(self.device, getattr(torch, config.dtype))

        if obstacle and not pilot:
            log.info("Using the torch backend: fused cannot run, as %s.", obstacle)
        on_torch = without if self.backend == "fused" else []
        self.on_torch = [f"{kind}={getattr(config, kind)['name']}" for kind in on_torch]
        for choice in [] if pilot else self.on_torch:
            log.info("%s has no kernel in this shape: it runs on torch.", choice)

    def _start_worker(self) -> None:
        torch.set_num_threads(self.threads // self.workers)
        if self.device.type == "cuda":
            torch.cuda.set_device(self.device)

    @property
    def lanes(self) -> int:
        """The trajectories that one thread runs side by side."""
        if self.backend == "torch":
            return 8
        from snfrun.backends.fused import LANES

        return LANES

    def program(
        self, steps: Sequence[Step], local: bool = False, shows_fields: bool = False
    ) -> Program:
        if self.backend == "torch":
            compiled = self.config.compile
            return TorchProgram(
                self.flow, steps, local=local, compile_steps=compiled, shows_fields=shows_fields
            )
        from snfrun.backends.fused import fused_program  # numba takes a while to import

        return fused_program(self.flow, steps, local, shows_fields)

    def map(
        self,
        function: Callable[[Batch], _Out],
        batches: Iterable[Batch],
        hook: Hook,
        waiting: Callable[[int], None] = lambda progress: None,
        pause: Any = None,
    ) -> Generator[_Out, None, None]:
        """Results in order, with few enough in flight to bound memory.

        While a batch takes long, `waiting` is told the steps × trajectories done of those in
        flight, and `pause`, if there is one, is yielded now and then. If the hook is told to stop
        meanwhile, this raises `AbandonedError`.
        """
        pending: collections.deque[tuple[Future[_Out], Watch]] = collections.deque()

        def oldest() -> Iterator[_Out]:
            polls = 0
            while not wait([pending[0][0]], POLL_SECONDS).done:
                if hook.told_to_stop():
                    raise AbandonedError
                waiting(sum(watch.progress for _, watch in pending))
                if pause is not None and (polls := polls + 1) % POLLS_A_PAUSE == 0:
                    yield pause
            yield pending.popleft()[0].result()

        try:
            for batch in batches:
                watch = Watch()
                pending.append((self.pool.submit(function, batch._replace(watch=watch)), watch))
                if len(pending) > 2 * self.workers:
                    yield from oldest()
            while pending:
                yield from oldest()
        finally:
            for future, watch in pending:
                future.cancel()
                watch.stop()

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)
        torch.set_num_threads(self._callers_threads)
