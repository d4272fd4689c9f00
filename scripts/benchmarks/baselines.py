"""What snfrun is timed against: the paper's flow in plain PyTorch, and in normflows.

Both are on 16×8 with 24 blocks, in float32, and each gets the batch size that suits it best.
"""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

KAPPA, LAMBDA, SHAPE, BLOCKS = 0.2, 0.022, (8, 16), 24
ODD = (torch.arange(SHAPE[0])[:, None] + torch.arange(SHAPE[1])) % 2 == 1

Sampler = tuple[nn.Module, Callable[[int], Tensor]]  # the weights, and batch size -> work


def action(phi: Tensor, t: float) -> Tensor:
    hop = phi * (phi.roll(1, 1) + phi.roll(1, 2))
    square = phi * phi
    return ((1 - 2 * LAMBDA * t + LAMBDA * t * square) * square - 2 * KAPPA * t * hop).sum((1, 2))


def heatbath(phi: Tensor, t: float) -> Tensor:
    a = 1 - 2 * LAMBDA * t
    noise, uniform = torch.randn_like(phi) / math.sqrt(2 * a), torch.rand_like(phi)
    for active in (~ODD, ODD):
        near = phi.roll(1, 1) + phi.roll(-1, 1) + phi.roll(1, 2) + phi.roll(-1, 2)
        new = KAPPA * t / a * near + noise
        phi = torch.where(active & (uniform < torch.exp(-LAMBDA * t * (new * new) ** 2)), new, phi)
    return phi


def networks(count: int) -> nn.Module:
    """Side by side: each 3×3, with one hidden feature map, tanh and no bias."""

    def convolution(inputs: int) -> nn.Module:
        return nn.Conv2d(inputs, count, 3, 1, 1, 1, inputs, bias=False, padding_mode="circular")

    return nn.Sequential(convolution(1), nn.Tanh(), convolution(count), nn.Tanh())


def plain(affine: bool) -> Sampler:
    """The flow as one would first write it."""
    nets = nn.ModuleList(networks(2) for _ in range(2 * BLOCKS * affine))

    def work(batch: int) -> Tensor:
        phi, w = torch.randn(batch, *SHAPE) * math.sqrt(0.5), torch.zeros(batch)
        for n in range(BLOCKS):
            w = w - action(phi, n / BLOCKS)
            for net, active in zip(nets[2 * n : 2 * n + 2], (~ODD, ODD), strict=False):
                s, t = (net((phi * ~active)[:, None]) * active).unbind(1)
                phi, w = phi * torch.exp(-s.abs()) + t, w + s.abs().sum((1, 2))
            w = w + action(phi, (n + 1) / BLOCKS)
            phi = heatbath(phi, (n + 1) / BLOCKS)
        return w

    return nets, work


class _Density:
    def __init__(self, t: float) -> None:
        self.t = t

    def log_prob(self, phi: Tensor) -> Tensor:
        return -action(phi.unflatten(1, SHAPE), self.t)


def in_normflows(affine: bool) -> Sampler:
    """It has no heatbath: a stochastic block is one Metropolis step on the whole field."""
    from normflows import distributions, flows

    def network() -> nn.Module:  # its Metropolis layer takes flat fields only
        return nn.Sequential(nn.Unflatten(1, (1, *SHAPE)), networks(1), nn.Flatten())

    layers, shape = nn.ModuleList(), (math.prod(SHAPE),)
    for n in range(BLOCKS):
        for frozen in (ODD, ~ODD)[: 2 * affine]:
            layers.append(flows.MaskedAffineFlow(frozen.flatten().float(), network(), network()))
        proposal = distributions.DiagGaussianProposal(shape, 0.1)
        layers.append(flows.MetropolisHastings(_Density((n + 1) / BLOCKS), proposal, 1))

    def work(batch: int) -> Tensor:
        phi = torch.randn(batch, *shape) * math.sqrt(0.5)
        w = _Density(0).log_prob(phi)
        for layer in layers:
            phi, log_det = layer(phi)
            w = w - log_det
        return w - _Density(1).log_prob(phi)

    return layers, work


def cost(build: Callable[[bool], Sampler], job: str) -> float:
    """Nanoseconds per site and block."""
    layers, work = build(job != "evolve")
    adam = torch.optim.Adam(layers.parameters(), 5e-4) if job == "train" else None
    best = math.inf
    for batch in (250, 500, 1000):
        for _ in range(3):
            start = time.perf_counter()
            with torch.set_grad_enabled(job == "train"):
                w = work(batch)
            if adam:
                adam.zero_grad()
                w.mean().backward()
                adam.step()
            best = min(best, (time.perf_counter() - start) / batch)
    return best / (math.prod(SHAPE) * BLOCKS) * 1e9
