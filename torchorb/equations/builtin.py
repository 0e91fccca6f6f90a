"""The built-in equations, written against the same interface that users have."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchorb.equations.base import System
from torchorb.equations.channel.system import ChannelFlow
from torchorb.equations.ode.system import ODE
from torchorb.equations.periodic.system import PDE
from torchorb.equations.walls.conditions import Wall
from torchorb.equations.walls.system import BoundedPDE
from torchorb.errors import InputError
from torchorb.symmetry.operations import Symmetry

Pair = tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]


def kuramoto_sivashinsky() -> PDE:
    """u_t = -u u_x - u_xx - nu u_xxxx on [0, L), with zero mean."""

    def linear(grid: Any, L: Tensor, nu: Tensor) -> Tensor:
        return grid.k**2 - nu * grid.k**4

    def nonlinear(u: Tensor, grid: Any, **_: Tensor) -> Tensor:
        return -0.5j * grid.k * grid.to_spectral(grid.to_physical(u).square())

    def linearization(u: Tensor, grid: Any, **_: Tensor) -> Pair:
        values, d_dx = grid.to_physical(-u), 1j * grid.k
        minus_d_dx = -d_dx
        return (
            lambda v: d_dx * grid.to_spectral(values * grid.to_physical(v)),
            lambda r: grid.to_spectral(values * grid.to_physical(minus_d_dx * r)),
        )

    return PDE(
        linear,
        nonlinear,
        "L",
        {"L": 22.0, "nu": 1.0},
        symmetries=[Symmetry(reflect=True, sign=-1)],
        zero_mean=True,
        linearization=linearization,
        time_scale=lambda L, nu: nu,
        name="ks",
    )


def _minus_cube(u: Tensor, grid: Any, **_: Tensor) -> Tensor:
    return -grid.to_spectral(grid.to_physical(u) ** 3)


def swift_hohenberg() -> PDE:
    """u_t = r u - (1 + ∂xx)² u - u³ on [0, L)."""
    return PDE(
        lambda grid, L, r: r - (1 - grid.k**2) ** 2,
        _minus_cube,
        "L",
        {"L": 20.0, "r": 0.5},
        symmetries=[Symmetry(reflect=True), Symmetry(sign=-1)],
        name="swift-hohenberg",
    )


def allen_cahn() -> PDE:
    """u_t = nu u_xx + u - u³ on [0, L)."""
    return PDE(
        lambda grid, L, nu: 1 - nu * grid.k**2,
        _minus_cube,
        "L",
        {"L": 10.0, "nu": 1.0},
        symmetries=[Symmetry(reflect=True), Symmetry(sign=-1)],
        name="allen-cahn",
    )


def chafee_infante() -> BoundedPDE:
    """u_t = u_xx + lam (u - u³) on [0, π], with u = 0 at both walls."""
    return BoundedPDE(
        lambda u, grid, lam: grid.dx(u, 2) + lam * (u - u**3),
        math.pi,
        Wall(u=0),
        {"lam": 12.0},
        symmetries=[Symmetry(reflect=True), Symmetry(sign=-1)],
        name="chafee-infante",
    )


def ohta_kawasaki() -> BoundedPDE:
    """u_t = -(u_xx + lam (u - u³))_xx - lam sigma u on [0, 2π], with u_x = u_xxx = 0."""

    def f(u: Tensor, grid: Any, lam: Tensor, sigma: Tensor) -> Tensor:
        return -grid.dx(u, 4) - lam * (grid.dx(u - u**3, 2) + sigma * u)

    return BoundedPDE(
        f,
        2 * math.pi,
        Wall(dn=0, dn3=0),
        {"lam": 4.0, "sigma": 4 / math.pi**2},
        symmetries=[Symmetry(reflect=True), Symmetry(sign=-1)],
        name="ohta-kawasaki",
    )


def lorenz() -> ODE:
    """x' = sigma (y - x), y' = rho x - y - x z, z' = x y - b z."""

    def f(u: Tensor, sigma: Tensor, rho: Tensor, b: Tensor) -> Tensor:
        x, y, z = u.unbind(-1)
        return torch.stack([sigma * (y - x), rho * x - y - x * z, x * y - b * z], dim=-1)

    parameters = {"sigma": 10.0, "rho": 28.0, "b": 8 / 3}
    return ODE(f, 3, parameters, symmetries=[[-1, -1, 1]], name="lorenz")


def _velocity_symbols(grid: Any) -> tuple[Tensor, Tensor]:
    """Multipliers that turn vorticity into (u, v) = (ψ_y, -ψ_x), where ω = -∇²ψ."""
    kx, ky = grid.k
    squared = kx**2 + ky**2
    inverse = 1 / torch.where(squared > 0, squared, torch.inf)
    return 1j * ky * inverse, -1j * kx * inverse


def kolmogorov() -> PDE:
    """ω_t = -u·∇ω + ∇²ω / Re - n cos(n y) on [0, 2π)²: the flow forced by sin(n y) along x.

    Advection is formed as u·∇ω = ∂xy (v² - u²) + (∂xx - ∂yy)(u v), which takes four transforms.
    """

    def velocity(w: Tensor, grid: Any) -> tuple[Tensor, Tensor]:
        to_u, to_v = _velocity_symbols(grid)
        return grid.to_physical(to_u * w), grid.to_physical(to_v * w)

    def nonlinear(w: Tensor, grid: Any, Re: Tensor, n: Tensor) -> Tensor:
        (kx, ky), (x, y), (u, v) = grid.k, grid.x, velocity(w, grid)
        forcing = grid.to_spectral(n * torch.cos(n * y) + 0 * x)
        normal, shear = grid.to_spectral(v * v - u * u), grid.to_spectral(u * v)
        return kx * ky * normal + (kx**2 - ky**2) * shear - forcing

    def linearization(w: Tensor, grid: Any, **_: Tensor) -> Pair:
        (kx, ky), (u, v), (to_u, to_v) = grid.k, velocity(w, grid), _velocity_symbols(grid)
        of_normal, of_shear = 2 * kx * ky + 0j, kx**2 - ky**2 + 0j

        def tangent(dw: Tensor) -> Tensor:
            du, dv = grid.to_physical(to_u * dw), grid.to_physical(to_v * dw)
            normal = grid.to_spectral((v * dv).addcmul_(u, du, value=-1))
            shear = grid.to_spectral((u * dv).addcmul_(v, du))
            return (normal * of_normal).addcmul_(shear, of_shear)

        def adjoint(r: Tensor) -> Tensor:
            normal, shear = grid.to_physical(of_normal * r), grid.to_physical(of_shear * r)
            minus_du = grid.to_spectral((u * normal).addcmul_(v, shear, value=-1))
            dv = grid.to_spectral((v * normal).addcmul_(u, shear))
            return (minus_du * to_u).addcmul_(dv, to_v, value=-1)

        return tangent, adjoint

    def symmetries(Re: float, n: float) -> list[Symmetry]:
        if Re <= 0 or n != round(n) or not 1 <= n <= 8:
            raise InputError("kolmogorov needs Re > 0 and a whole number n from 1 to 8")
        shift_reflection = Symmetry(reflect=(True, False), shift=(0, 1 / (2 * n)), sign=-1)
        return [shift_reflection, Symmetry(reflect=(True, True))]

    return PDE(
        lambda grid, Re, n: -(grid.k[0] ** 2 + grid.k[1] ** 2) / Re,
        nonlinear,
        (2 * math.pi, 2 * math.pi),
        {"Re": 40.0, "n": 4.0},
        symmetries=symmetries,
        zero_mean=True,
        dealias=True,
        points=lambda Re, n: max(32, 8 * n, 6.3 * math.sqrt(max(Re, 0))),
        linearization=linearization,
        observables={
            "energy": lambda w, grid, **_: torch.hypot(*velocity(w, grid)) ** 2 / 2,
            "input": lambda w, grid, Re, n: velocity(w, grid)[0] * torch.sin(n * grid.x[1]),
            "dissipation": lambda w, grid, Re, n: grid.to_physical(w) ** 2 / Re,
        },
        name="kolmogorov",
    )


def couette() -> ChannelFlow:
    """Plane Couette flow, in the box and the subspace of Gibson, Halcrow and Cvitanović (2008)."""
    shift_reflection = Symmetry((False, False, True), (0.5, 0, 0), (1, 1, -1))
    shift_rotation = Symmetry((True, True, False), (0.5, 0, 0.5), (-1, -1, 1))
    parameters = {"Re": 400.0, "Lx": 2 * math.pi / 1.14, "Lz": 2 * math.pi / 2.5}
    subspace = shift_reflection, shift_rotation
    return ChannelFlow(lambda y, **_: y, parameters, subspace=subspace, name="couette")


BUILTINS: dict[str, Callable[[], System]] = {
    "ks": kuramoto_sivashinsky,
    "lorenz": lorenz,
    "swift-hohenberg": swift_hohenberg,
    "allen-cahn": allen_cahn,
    "chafee-infante": chafee_infante,
    "ohta-kawasaki": ohta_kawasaki,
    "kolmogorov": kolmogorov,
    "couette": couette,
}
