"""Convection between rigid plates, from conduction to rolls. About a minute.

    torchorb connect scripts/examples/convection.py --from E0 --to E1

Lengths are in units of the depth, and times in those of thermal diffusion. Run as a script, this
finds the onset, which is at Ra = 1707.762 for k = 3.1163 (Reid and Harris 1958).
"""

import math
from typing import Any

from torch import Tensor

import torchorb
from torchorb import Symmetry, Wall


def convection(fields: Any, grid: Any, Ra: Tensor, Pr: Tensor) -> tuple[Tensor, Tensor]:
    psi, T = fields
    u, v, spin = -grid.dy(psi), grid.dx(psi), grid.laplacian(psi)
    return (
        Pr * (grid.laplacian(spin) + Ra * grid.dx(T)) - u * grid.dx(spin) - v * grid.dy(spin),
        grid.laplacian(T) - u * grid.dx(T) - v * grid.dy(T),
    )


system = torchorb.BoundedPDE(
    convection,
    length=(2 * math.pi / 3.1163, 1),
    walls={"y": [Wall(u=0, dn=0), Wall(u=1) | Wall(u=0)]},
    parameters={"Ra": 2500, "Pr": 1},
    components=2,
    streamfunctions=[0],
    symmetries=[
        Symmetry(reflect=(True, False), sign=(-1, 1)),
        Symmetry(reflect=(False, True), shift=(0.5, 0), sign=-1),
    ],
    names=["psi", "T"],
)

if __name__ == "__main__":
    from scipy.optimize import brentq

    def growth(Ra: float) -> float:
        (conduction,) = torchorb.equilibria(system.with_parameters(Ra=Ra), guesses=0)
        return conduction.eigenvalues[0].real

    onset = brentq(growth, 1600, 1800, xtol=1e-5)
    print(f"onset at Ra = {onset:.4f}, error {onset - 1707.762:.0e}")
