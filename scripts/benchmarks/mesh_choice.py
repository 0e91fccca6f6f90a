"""Elements against the rational grid, on ODEs from a tanh blend."""

from collections.abc import Iterator
from functools import partial
from unittest.mock import patch

import torch
from against_rivals import Row
from instruments import median_seconds
from torch import Tensor

import torchorb


def _driven_front(u: Tensor, c: Tensor) -> Tensor:
    """A Nagumo front, which drives any further components."""
    v, w, passive = u[..., :1], u[..., 1:2], u[..., 2:]
    rates = 1 + torch.arange(passive.shape[-1], device=u.device) / 8
    return torch.cat([w, c[..., None] * w - v * (1 - v) * (v - 0.25), w - rates * passive], dim=-1)


def _shock(u: Tensor) -> Tensor:
    q, r = u.unbind(-1)
    return torch.stack([r, q - q**2 / 2 - 0.1 * r], dim=-1)


def _solve(system: torchorb.ODE, end: float, small_state: int, device: str) -> None:
    rest = [0.0] * (system.dim - 1)
    member = torchorb.Member([0, *rest], [end, *rest], bump=[0, *rest])
    settings = torchorb.Settings(free=tuple(system.parameters), device=device)
    with patch("torchorb.refinement.first_grids.SMALL_STATE", small_state):
        if not torchorb.connect(system, member, settings)[0].converged:
            raise ArithmeticError(f"{system.name} with {system.dim} components did not converge")


def meshes(device: str, repeats: int) -> Iterator[Row]:
    cases = {
        f"a front in {n} components": (torchorb.ODE(_driven_front, n, {"c": 0.1}), 1)
        for n in (2, 8, 16, 32)
    }
    cases["a spiral of 50 turns"] = torchorb.ODE(_shock, 2), 2
    for label, case in cases.items():
        calls = [partial(_solve, *case, small_state, device) for small_state in (1000, 0)]
        elements, rational = median_seconds(*calls, repeats=min(repeats, 3))
        yield (
            label,
            f"elements {elements:.2f} s; starting on the rational grid {rational:.2f} s",
        )
