"""Jets between walls at rest, driven by a force. At Re = 20 they start to meander along x.

torchorb connect scripts/examples/forced_channel.py --from E0 --to E1 --accuracy 1e-2
"""

import math

import torch
from torch import Tensor

import torchorb


def forcing(x: Tensor, y: Tensor, z: Tensor, Re: Tensor, Lx: Tensor, Lz: Tensor) -> tuple:
    """It holds the flow u = cos(πy / 2) sin(kz)."""
    k = 2 * math.pi / Lz
    return (math.pi**2 / 4 + k**2) / Re * torch.cos(math.pi * y / 2) * torch.sin(k * z), 0, 0


system = torchorb.ChannelFlow(
    lambda y, **_: 0 * y,
    {"Re": 20.0, "Lx": 8.0, "Lz": 4.0},
    forcing=forcing,
    subspace=[
        torchorb.Symmetry((False, True, False), (0, 0, 0), (1, -1, 1)),
        torchorb.Symmetry((True, False, True), (0, 0, 0), (-1, 1, -1)),
    ],
    points=(8, 10, 8),
    name="forced-channel",
)
