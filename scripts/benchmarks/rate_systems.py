"""Systems with steep and saturating rates, whose equilibria are known by construction.

All rest on one function q(v) = R(v) Π S(v - vₖ) of a leading variable. The switch S has the sign of
its argument and the rate R is positive, so the roots are the vₖ. Either may overflow, underflow or
saturate far from them.

- In an ODE, gates relax to steady curves of v at rates of the same kinds, and feed back on v. The
  feedback vanishes when they are steady. Then all is put into random units.
- In a PDE, u_t = D u_xx + q(u) is periodic or has no-flux walls. D exceeds max q' / k² for the
  first wavenumber k, so by Poincaré's inequality every steady state is uniform.

The counts of unstable directions come from Jacobians that are written out, not from autograd.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import torchorb

Curve = Callable[[Tensor], Tensor]
SWITCHES: dict[str, Curve] = {
    "linear": lambda z: z,
    "tanh": torch.tanh,
    "arctangent": torch.atan,
    "Butler-Volmer": torch.sinh,
    "diode": torch.expm1,
    "logistic": lambda z: 4 * torch.sigmoid(z) - 2,
    "fading": lambda z: z / (1 + z**2),
}
"""Each has the slope one at zero, which is its only root."""
RATES: dict[str, Curve] = {
    "constant": torch.ones_like,
    "exponential": torch.exp,
    "cosh": torch.cosh,
    "bell": lambda z: 1 / torch.cosh(z),
    "Gaussian": lambda z: torch.exp(-(z**2) / 4),
    "Boltzmann": torch.sigmoid,
    "Frank-Kamenetskii": lambda z: torch.exp(z / torch.sqrt(1 + (z / 20) ** 2)),
    "Lorentzian": lambda z: 1 / (1 + z**2),
}
_MARGINAL = 1e-5  # of the largest eigenvalue: a real part below this leaves the count in doubt


@dataclass(frozen=True)
class Case:
    name: str
    system: torchorb.ODE | torchorb.PDE | torchorb.BoundedPDE
    states: np.ndarray
    """(count, components), in the system's units; for a PDE, the uniform values."""
    units: np.ndarray
    """Of each component. Distinct states differ by more than a tenth of the first."""
    counts: list[int | None]
    """Of unstable directions; None where an eigenvalue is all but neutral."""


def _tensor(values: object) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def _rate(random: np.random.Generator) -> tuple[str, Curve]:
    name = str(random.choice(list(RATES)))
    centre, width = random.uniform(-1, 1), random.uniform(0.7, 3) * random.choice([-1, 1])
    return name, lambda v: RATES[name]((v - centre) / width)


def _reaction(random: np.random.Generator) -> tuple[str, Curve, np.ndarray, np.ndarray]:
    """Its name, q, its roots, and its slopes there. One in five has no root at all."""
    count = random.choice([0, 1, 2, 3, 4], p=[0.2, 0.2, 0.15, 0.35, 0.1])
    roots = random.uniform(-2, 0) + np.cumsum(random.uniform(0.3, 1.2, count))
    switch, (kind, rate) = str(random.choice(list(SWITCHES))), _rate(random)
    steepness, sign = random.uniform(0.5, 3), random.choice([-1, 1])

    def product(v: Tensor, factors: np.ndarray) -> Tensor:
        value = sign * rate(v)
        for root in factors:
            value = value * SWITCHES[switch](steepness * (v - root))
        return value

    slopes = [float(product(_tensor(root), roots[roots != root])) for root in roots]
    name = f"{count} × {switch}, {kind}"
    return name, lambda v: product(v, roots), roots, steepness * np.array(slopes)


def _count(values: np.ndarray) -> int | None:
    is_clear = abs(values.real).min() > _MARGINAL * abs(values).max()
    return int((values.real > 0).sum()) if is_clear else None


def _gated(random: np.random.Generator) -> Case:
    """v' = q(v) - Σ gⱼ (wⱼ - σⱼ(v)) and wⱼ' = Rⱼ(v) (σⱼ(v) - wⱼ), for logistic curves σⱼ."""
    (name, q, roots, slopes), gates = _reaction(random), random.integers(0, 4)
    kinds, rates = zip(*(_rate(random) for _ in range(gates)), strict=True) if gates else ((), ())
    middles, gains = random.uniform(-1, 2, gates), random.uniform(-4, 4, gates)
    feedback, paces = random.uniform(-3, 3, gates), 10 ** random.uniform(-1.5, 1, gates)
    units, clock = 10 ** random.uniform(-3, 3, 1 + gates), 10 ** random.uniform(-3, 3)

    def steady(v: Tensor) -> Tensor:
        return torch.sigmoid(_tensor(gains) * (v[..., None] - _tensor(middles)))

    def speeds(v: Tensor) -> Tensor:
        return _tensor(paces) * torch.stack([v, *(rate(v) for rate in rates)], -1)[..., 1:]

    def f(u: Tensor) -> Tensor:
        scaled = u / _tensor(units)
        v, lag = scaled[..., 0], steady(scaled[..., 0]) - scaled[..., 1:]
        leading = q(v) + (_tensor(feedback) * lag).sum(-1)
        return clock * _tensor(units) * torch.cat([leading[..., None], speeds(v) * lag], -1)

    opened, counts = steady(_tensor(roots)).numpy(), []
    for slope, w, r in zip(slopes, opened, speeds(_tensor(roots)).numpy(), strict=True):
        rise, jacobian = gains * w * (1 - w), np.diag(np.r_[0, -r])
        jacobian[0], jacobian[1:, 0] = np.r_[slope + feedback @ rise, -feedback], r * rise
        counts.append(_count(np.linalg.eigvals(jacobian)))
    states = np.column_stack([roots, opened]) * units
    return Case(
        f"ODE: {'; '.join([name, *kinds])}", torchorb.ODE(f, len(units)), states, units, counts
    )


def _diffusing(random: np.random.Generator) -> Case:
    """On [0, π] between walls, or with the period 2π, so that the first wavenumber is one."""
    name, q, roots, slopes = _reaction(random)
    unit, has_walls = 10 ** random.uniform(-1, 2), random.random() < 0.5
    v = torch.linspace(-60, 60, 24001, dtype=torch.float64)
    rises = q(v).diff() / v.diff()
    # Only where q' is bounded above does some diffusion exclude all patterns.
    if not rises.isfinite().all() or rises.max() > 1.01 * rises[10000:14000].max().clamp_min(0):
        return _diffusing(random)
    diffusion = random.uniform(1.5, 4) * max(float(rises.max()), 0.1)

    def source(u: Tensor) -> Tensor:
        return unit * q(u / unit)

    system: torchorb.PDE | torchorb.BoundedPDE = torchorb.PDE(
        lambda grid: -diffusion * grid.k**2,
        lambda u, grid: grid.to_spectral(source(grid.to_physical(u))),
        2 * np.pi,
    )
    if has_walls:
        system = torchorb.BoundedPDE(
            lambda u, grid: diffusion * grid.dx(u, 2) + source(u), np.pi, torchorb.Wall(dn=0)
        )
    counts = [_count(slope - diffusion * np.arange(4) ** 2) for slope in slopes]
    kind = "walls" if has_walls else "periodic"
    return Case(f"{kind}: {name}", system, unit * roots[:, None], np.array([unit]), counts)


def generate(seed: int) -> Case:
    """One seed in eight gives a PDE, whose search takes far longer."""
    random = np.random.default_rng([seed, 1])
    return _diffusing(random) if seed % 8 == 7 else _gated(random)
