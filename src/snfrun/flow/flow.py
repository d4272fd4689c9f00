"""One flow for pure evolution, plain normalizing flows and SNFs.

Stage i holds its share g of the affine blocks and then one stochastic block at η_i. It adds

    w += S_i[g(φ)] − S_{i−1}[φ] − ln|det ∂g/∂φ|

to the work, and ln Z = ln Z₀ + ln⟨e^{−w}⟩ (Caselle et al., JHEP 07 (2022) 015).
"""

import itertools
import math
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import nn

from snfrun.errors import InputError
from snfrun.flow.base import Coupling, Prior, Protocol, Update
from snfrun.flow.blocks import Blocks
from snfrun.flow.priors import ChainPrior
from snfrun.flow.steps import Flip, Record, Start, Step, Sweep, Transform, Work
from snfrun.flow.updates import Heatbath, Hybrid
from snfrun.physics.action import ZERO, Action
from snfrun.physics.lattice import Lattice


class Flow(nn.Module):
    def __init__(
        self,
        lattice: Lattice,
        target: Action,
        prior: Prior,
        couplings: Sequence[Coupling],
        update: Update,
        protocol: Protocol,
        n_sb: int,
        onward: Sequence[Action] = (),
        blocks_between: int = 1,
    ) -> None:
        """`couplings` holds two layers, even and odd, for each affine block.

        From `target` a trajectory goes on to each action of `onward`, in `blocks_between` blocks.
        """
        super().__init__()
        self.lattice, self.target, self.n_sb = lattice, target, n_sb
        self.points, self.blocks_between = [target, *onward], blocks_between
        self.prior, self.update, self.protocol = prior, update, protocol
        self.couplings = nn.ModuleList(couplings)
        self.place(torch.device("cpu"), None)

    def place(self, device: torch.device, dtype: torch.dtype | None) -> None:
        """Move the layers, and make their parameters views of the one vector `weights`.

        The optimiser and the kernels then handle one tensor instead of hundreds.
        """
        for module in (self.prior, self.couplings, self.update):
            module.to(device=device, dtype=dtype)
        self.trainable = [p for p in self.couplings.parameters() if p.requires_grad]
        starts = itertools.accumulate((p.numel() for p in self.trainable), initial=0)
        self.offsets = dict(zip(map(id, self.trainable), starts, strict=False))  # in `weights`
        flat = [p.detach().flatten() for p in self.trainable]
        self.weights = torch.cat(flat or [torch.empty(0, device=device, dtype=dtype)])
        nn.utils.vector_to_parameters(self.weights, self.trainable)
        self.weights.requires_grad_()

    def actions(self) -> list[Action]:
        """η₀ … η_n."""
        between, dim = self.protocol.actions(self.prior.action, self.target), self.lattice.dim
        if len(between) != max(self.n_sb, 1) - 1:
            raise InputError(f"the protocol gave {len(between)} actions between its two ends.")
        actions = [self.prior.action, *between, self.target]
        for stage, action in enumerate(actions):
            if not (all(map(math.isfinite, action)) and action.normalisable_in(dim)):
                raise InputError(
                    f"stage {stage} of the protocol has no partition function: {action}. "
                    f"It needs λ > 0, or λ = 0 and a > {2 * dim}|κ|."
                )
        return actions

    def stages(self, blocks: Blocks | None = None) -> list[list[Step]]:
        """From the prior to the target."""
        layers = [Transform(cast(Coupling, layer)) for layer in self.couplings]
        return self._stages(self.actions(), layers, blocks or Blocks(self.update))

    def _stages(
        self, actions: list[Action], layers: list[Transform], blocks: Blocks
    ) -> list[list[Step]]:
        n_ab, n = len(layers) // 2, len(actions) - 1
        stages: list[list[Step]] = []
        for i, (before, after) in enumerate(itertools.pairwise(actions)):
            first, last = 2 * math.ceil(i * n_ab / n), 2 * math.ceil((i + 1) * n_ab / n)
            if last > first:
                stages.append([Work(ZERO.plus(before, -1)), *layers[first:last], Work(after)])
            else:
                stages.append([Work(after.plus(before, -1))])
            if self.n_sb:
                stages[-1] += blocks.at(after)
        return stages

    def start(self, prior: Prior, check: bool, update: Update | None = None) -> list[Step]:
        """Draw from a prior. With `check`, a chain is recorded half-way and at its end."""
        if update is None:
            update = self.update if isinstance(self.update, Hybrid) else Heatbath(self.lattice)
        blocks = Blocks(update)
        steps: list[Step] = [Start(prior)]
        if prior.thermalisation:
            half = prior.thermalisation // 2
            for count in (half, prior.thermalisation - half):
                steps += blocks.at(prior.action, count)
                if check:
                    steps.append(Record(prior.action))
        return steps

    def training_steps(self) -> list[Step]:
        steps = self.start(self.prior, check=False) + [s for stage in self.stages() for s in stage]
        while isinstance(steps[-1], Sweep | Flip):  # w does not depend on these
            steps.pop()
        return steps

    def evolution_steps(self, actions: list[Action], recorded: Container[int]) -> list[Step]:
        """Through other actions, without the coupling layers: a pilot for the protocol."""
        steps = self.start(self.prior, check=False)
        for number, stage in enumerate(self._stages(actions, [], Blocks(self.update)), 1):
            steps += [*stage, Record(actions[number])] if number in recorded else stage
        return steps

    def _path(self, scan: bool, stay: int) -> list[Step]:
        blocks = Blocks(self.update)
        stages = self.stages(blocks)
        if scan:
            for stage, action in zip(stages[:-1], self.actions()[1:-1], strict=True):
                stage.append(Record(action))
        steps = [step for stage in stages for step in stage]
        here = self.target
        for point in self.points:
            if point != here:
                step = ZERO.plus(point.plus(here, -1), 1 / self.blocks_between)
                for done in range(1, self.blocks_between + 1):
                    steps += [Work(step), *blocks.at(here.plus(step, done))]
            record, here = Record(point), point
            steps += [record, *blocks.at(point, stay, record)]
        return steps

    def forward_steps(self, scan: bool = False, stay: int = 0) -> list[Step]:
        """A whole trajectory. It is recorded at each of `points`, where it stays for `stay`
        further blocks, and with `scan` after every stage before them too."""
        return self.start(self.prior, check=True) + self._path(scan, stay)

    def _chain(self, action: Action, thermalisation: int) -> ChainPrior:
        kappa, _, lam = action
        return ChainPrior(self.lattice, action, kappa=kappa, lam=lam, thermalisation=thermalisation)

    def reverse_steps(self, thermalisation: int, stay: int = 0) -> list[Step]:
        """From equilibrium at the last point back to the prior. Its work is −w of the same path."""
        start = self.start(self._chain(self.points[-1], thermalisation), check=True)
        return start + _backward(self._path(False, stay))

    def check_steps(self, thermalisation: int) -> list[Step]:
        """Back through the protocol alone, from chains that mix well whatever the flow's update."""
        update = Hybrid(self.lattice, heatbath_every=4, cluster_every=16)
        start = self.start(self._chain(self.target, thermalisation), check=True, update=update)
        return start + _backward([step for stage in self.stages() for step in stage])


def _backward(path: list[Step]) -> list[Step]:
    steps: list[Step] = []
    for step in reversed(path):
        if isinstance(step, Work):
            steps.append(Work(ZERO.plus(step.action, -1)))
        elif isinstance(step, Transform | Sweep):
            steps.append(replace(step, inverse=True))
        elif isinstance(step, Flip):
            steps.append(step)
    return steps
