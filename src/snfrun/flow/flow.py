"""One flow for pure evolution, plain normalizing flows and SNFs.

Stage i holds its share g of the affine blocks and then one stochastic block at η_i. It adds

    w += S_i[g(φ)] − S_{i−1}[φ] − ln|det ∂g/∂φ|

to the work, and ln Z = ln Z₀ + ln⟨e^{−w}⟩ (Caselle et al., JHEP 07 (2022) 015).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from torch import nn

from snfrun.errors import InputError
from snfrun.flow.base import Coupling, Prior, Protocol, Update
from snfrun.flow.priors import ChainPrior
from snfrun.flow.steps import Record, Start, Step, Sweep, Transform, Work
from snfrun.flow.updates import Heatbath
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
    ) -> None:
        """`couplings` holds two layers, even and odd, for each affine block."""
        super().__init__()
        self.lattice, self.target, self.n_sb = lattice, target, n_sb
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
        flat = [p.detach().flatten() for p in self.trainable]
        self.weights = torch.cat(flat or [torch.empty(0, device=device, dtype=dtype)])
        nn.utils.vector_to_parameters(self.weights, self.trainable)
        self.weights.requires_grad_()

    def actions(self) -> list[Action]:
        """η₀ … η_n."""
        between = self.protocol.actions(self.prior.action, self.target)
        if len(between) != max(self.n_sb, 1) - 1:
            raise InputError(f"the protocol gave {len(between)} actions between its two ends.")
        actions = [self.prior.action, *between, self.target]
        for stage, action in enumerate(actions):
            if not (all(map(math.isfinite, action)) and action.normalisable):
                raise InputError(
                    f"stage {stage} of the protocol has no partition function: {action}. "
                    "It needs λ > 0, or λ = 0 and a > 4|κ|."
                )
        return actions

    def stages(self, affine: bool = True) -> list[list[Step]]:
        actions = self.actions()
        n_ab, n = len(self.couplings) // 2 if affine else 0, len(actions) - 1
        stages: list[list[Step]] = []
        for i in range(1, n + 1):
            before, after = actions[i - 1], actions[i]
            first, last = (2 * -(-j * n_ab // n) for j in (i - 1, i))  # 2⌈j n_ab / n⌉
            layers = [Transform(cast(Coupling, layer)) for layer in self.couplings[first:last]]
            if layers:
                stages.append([Work(ZERO.plus(before, -1)), *layers, Work(after)])
            else:
                stages.append([Work(after.plus(before, -1))])
            if self.n_sb:
                stages[-1] += [Sweep(self.update, after)] * self.update.sweeps
        return stages

    def start(self, prior: Prior, check: bool) -> list[Step]:
        """Draw from a prior. With `check`, a chain is recorded half-way and at its end."""
        sweep = Sweep(Heatbath(self.lattice), prior.action)
        mark = [Record()] if check and prior.thermalisation else []
        half = prior.thermalisation // 2
        rest = prior.thermalisation - half
        return [Start(prior), *[sweep] * half, *mark, *[sweep] * rest, *mark]

    def training_steps(self) -> list[Step]:
        steps = self.start(self.prior, check=False) + [s for stage in self.stages() for s in stage]
        while isinstance(steps[-1], Sweep):  # w does not depend on these
            steps.pop()
        return steps

    def forward_steps(self, scan: bool = False, affine: bool = True) -> list[Step]:
        """A whole trajectory, recorded at its end or, with `scan`, after every stage."""
        steps = self.start(self.prior, check=True)
        for stage in self.stages(affine):
            steps += [*stage, Record()] if scan else stage
        return steps if scan else [*steps, Record()]

    def reverse_steps(self, thermalisation: int) -> list[Step]:
        """From equilibrium at the target back to the prior; its work is −w of the same path."""
        kappa, _, lam = self.target
        chain = ChainPrior(
            self.lattice, self.target, kappa=kappa, lam=lam, thermalisation=thermalisation
        )
        steps = self.start(chain, check=True)
        for step in reversed([step for stage in self.stages() for step in stage]):
            if isinstance(step, Work):
                steps.append(Work(ZERO.plus(step.action, -1)))
            elif isinstance(step, Transform | Sweep):
                steps.append(replace(step, inverse=True))
        return steps
