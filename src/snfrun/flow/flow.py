"""One flow for pure evolution, plain normalizing flows and SNFs.

Stage i holds its share g of the affine blocks and then one stochastic block at η_i. It adds

    w += S_i[g(x)] − S_{i−1}[x] − ln|det ∂g/∂x|

to the work, where x is the field. Then ln Z = ln Z₀ + ln⟨e^{−w}⟩
(Caselle et al., JHEP 07 (2022) 015).
"""

import itertools
from collections.abc import Container, Iterator
from dataclasses import replace

import torch
from torch import nn

from snfrun.base.errors import InputError
from snfrun.flow.base import Protocol, Source, Updater
from snfrun.flow.blocks import Blocks
from snfrun.flow.layers import Layers
from snfrun.flow.model import Model
from snfrun.flow.steps import Record, Start, Step, Sweep, Transform, Work
from snfrun.physics import terms
from snfrun.physics.terms import Coefficients


class Flow(nn.Module):
    def __init__(
        self,
        model: Model,
        prior: Source,
        couplings: Layers,
        update: Updater,
        protocol: Protocol,
        n_sb: int,
        blocks_between: int = 1,
        settling: int = 0,
    ) -> None:
        """The protocol leads to the model's first point, and `blocks_between` to each next one.

        With `settling`, the work is counted from the first point. The protocol then only
        thermalises, and so many more blocks follow it there.
        """
        super().__init__()
        self.model, self.lattice, self.n_sb = model, model.lattice, n_sb
        self.points, self.target = model.points, model.points[0]
        self.blocks_between = blocks_between
        self.prior, self.couplings, self.update, self.protocol = prior, couplings, update, protocol
        self.settling, self.log_z0 = settling, None if settling else prior.log_z0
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

    def actions(self) -> list[Coefficients]:
        """η₀ … η_n."""
        between = self.protocol.actions(self.prior.action, self.target)
        if len(between) != max(self.n_sb, 1) - 1:
            raise InputError(f"the protocol gave {len(between)} actions between its two ends.")
        actions = [self.prior.action, *between, self.target]
        for stage, action in enumerate(actions):
            self.model.check_action(action, stage)
        return actions

    def stages(self, blocks: Blocks | None = None) -> list[list[Step]]:
        """From the prior to the target."""
        return self._stages(self.actions(), self.couplings, blocks or Blocks(self.update))

    def _stages(
        self, actions: list[Coefficients], layers: Layers, blocks: Blocks
    ) -> list[list[Step]]:
        return [
            layers.steps(self.model, stage, len(actions) - 1, before, after)
            + blocks.at(after, min(self.n_sb, 1))
            for stage, (before, after) in enumerate(itertools.pairwise(actions))
        ]

    @property
    def starts_from_chain(self) -> bool:
        """If so, a trajectory's first two records are half-way along that chain and at its end."""
        return bool(self.settling or self.prior.thermalisation)

    def _thermalise(
        self, blocks: Blocks, action: Coefficients, count: int, check: bool
    ) -> list[Step]:
        steps: list[Step] = []
        for part in (count // 2, count - count // 2) if count else ():
            steps += blocks.at(action, part) + [Record(self.model, action)] * check
        return steps

    def start(self, prior: Source, check: bool, mix_well: bool = False) -> list[Step]:
        """Draw from a prior. With `check`, a chain is recorded half-way and at its end."""
        if not prior.thermalisation:
            return [Start(prior)]
        blocks = Blocks(self.model.chain_update(None if mix_well else self.update))
        return [Start(prior), *self._thermalise(blocks, prior.action, prior.thermalisation, check)]

    def beginning(self, check: bool) -> list[Step]:
        """All of a trajectory before the work is counted."""
        steps, blocks = self.start(self.prior, check and not self.settling), Blocks(self.update)
        if self.settling:
            steps += [step for action in self.actions()[1:] for step in blocks.at(action)]
            steps += self._thermalise(blocks, self.target, self.settling, check)
        return steps

    def legs(self, blocks: Blocks, scan: bool = False) -> Iterator[list[Step]]:
        """The way to each point in turn. With `scan`, the first is recorded after every stage."""
        stages = [] if self.settling else self.stages(blocks)
        if scan:
            for stage, action in zip(stages[:-1], self.actions()[1:-1], strict=True):
                stage.append(Record(self.model, action))
        yield [step for stage in stages for step in stage]
        for here, point in itertools.pairwise(self.points):
            step, steps = terms.times(terms.plus(point, here, -1), 1 / self.blocks_between), []
            for done in range(1, self.blocks_between + 1):
                after = terms.plus(here, step, done)
                place = done - 1, max(self.n_sb, 1)
                steps += self.couplings.between_points(self.model, step, after, *place)
                steps += blocks.at(after)
            yield steps

    def _trained_path(self) -> list[Step]:
        legs = self.legs(Blocks(self.update))
        return [
            step for leg in (legs if self.couplings.follow_scans else [next(legs)]) for step in leg
        ]

    def training_steps(self) -> list[Step]:
        steps = self.beginning(check=False) + self._trained_path()
        while isinstance(steps[-1], Sweep):  # w does not depend on these
            steps.pop()
        return steps

    def evolution_steps(self, actions: list[Coefficients], recorded: Container[int]) -> list[Step]:
        """Through other actions, without the coupling layers: a pilot for the protocol."""
        steps = self.start(self.prior, check=False)
        for number, stage in enumerate(self._stages(actions, Layers(), Blocks(self.update)), 1):
            steps += [*stage, Record(self.model, actions[number])] if number in recorded else stage
        return steps

    def _path(self, scan: bool, stay: int) -> list[Step]:
        blocks, steps = Blocks(self.update), []
        for leg, point in zip(self.legs(blocks, scan), self.points, strict=True):
            record = Record(self.model, point)
            steps += [*leg, record, *blocks.at(point, stay, record)]
        return steps

    def forward_steps(self, scan: bool = False, stay: int = 0) -> list[Step]:
        """A whole trajectory. It is recorded at each of `points`, where it stays for `stay`
        further blocks, and with `scan` after every stage before them too."""
        return self.beginning(check=True) + self._path(scan, stay)

    def round_trip_steps(self, stay: int, windows: int) -> tuple[list[Step], list[Step]]:
        """The way there and the way back, each with a stay at every point that it comes to.

        A stay is cut into `windows` + 1 parts, and all but the first have a record of their own.
        """
        blocks, there, back = Blocks(self.update), self.beginning(check=not self.settling), []
        legs = list(self.legs(blocks))

        def staying(point: Coefficients) -> list[Step]:
            each = stay // (windows + 1)
            steps = blocks.at(point, stay - windows * each)
            for _ in range(windows):
                steps += blocks.at(point, each, Record(self.model, point))
            return steps

        for leg, point in zip(legs, self.points, strict=True):
            there += leg + staying(point)
        for leg, point in zip(legs[:0:-1], self.points[-2::-1], strict=True):
            back += _backward(leg) + staying(point)
        return there, back + _backward(legs[0])

    def reverse_steps(self, thermalisation: int, stay: int = 0) -> list[Step]:
        """From equilibrium at the last point back to the prior. Its work is −w of the same path."""
        start = self.start(self.model.chain(self.points[-1], thermalisation), check=True)
        return start + _backward(self._path(False, stay))

    def check_steps(self, thermalisation: int) -> list[Step]:
        """Back through all the layers, from chains that mix well whatever the flow's update."""
        end = self.points[-1] if self.couplings.follow_scans else self.target
        start = self.start(self.model.chain(end, thermalisation), check=True, mix_well=True)
        return start + _backward(self._trained_path())


def _backward(path: list[Step]) -> list[Step]:
    steps: list[Step] = []
    for step in reversed(path):
        if isinstance(step, Work):
            steps.append(replace(step, action=terms.times(step.action, -1)))
        elif isinstance(step, Transform | Sweep):
            steps.append(replace(step, inverse=True))
    return steps
