"""The planar restricted three-body problem of the Sun and Jupiter, in the rotating frame.

Run as a script, it connects the Lyapunov orbit about L1 to that about L2, at the Jacobi constant of
the comet Oterma (Koon, Lo, Marsden and Ross, Chaos 10, 2000).
"""

import torch
from torch import Tensor

import torchorb


def distances(x: Tensor, y: Tensor, mu: Tensor) -> tuple[Tensor, Tensor]:
    return torch.hypot(x + mu, y), torch.hypot(x + mu - 1, y)


def f(u: Tensor, mu: Tensor) -> Tensor:
    x, y, vx, vy = u.unbind(-1)
    to_sun, to_planet = distances(x, y, mu)
    sun, planet = (1 - mu) / to_sun**3, mu / to_planet**3
    ax = x + 2 * vy - sun * (x + mu) - planet * (x + mu - 1)
    return torch.stack([vx, vy, ax, y - 2 * vx - (sun + planet) * y], dim=-1)


def jacobi(u: Tensor, mu: Tensor) -> Tensor:
    x, y, vx, vy = u.unbind(-1)
    to_sun, to_planet = distances(x, y, mu)
    potential = x**2 + y**2 + 2 * (1 - mu) / to_sun + 2 * mu / to_planet + mu * (1 - mu)
    return potential - vx**2 - vy**2


system = torchorb.ODE(
    f, 4, {"mu": 0.0009537}, integral=jacobi, names=["x", "y", "vx", "vy"], name="three_body"
)

if __name__ == "__main__":
    points = [[0.93, 0, 0, 0], [1.07, 0, 0, 0]]
    found = torchorb.cycles(system, starts=points, level=3.03, guesses=0, progress=True)
    member = torchorb.Member(found[0], found[1])
    (orbit,) = torchorb.connect(system, member, out="runs/three_body", progress=True)
    print(f"{orbit.status}, error {orbit.error:.1e}; see", *torchorb.plot(orbit))
