"""Time integration, for guesses and as a check on orbits that shares nothing with the solvers."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.rosenbrock import follow
from torchorb.spaces.base import Coordinates

_MAX_STEPS = 20_000
_IMPLICIT_SIZE = 128  # up to here, an implicit step costs about as much as a few explicit ones
_CHECK_INTERVAL = 4  # times between two trials of the step size, for guesses
_STIFF_COUNT = 16  # explicit steps between two times


def by_lsoda(
    rhs: Callable[[Tensor], Tensor], x: Tensor, times: np.ndarray, tolerance: float, radius: float
) -> Tensor:
    """All members as one banded system; see `VectorField.integrate`."""
    from scipy.integrate import LSODA

    start = x.cpu().numpy()

    def velocity(_: float, flat: np.ndarray) -> np.ndarray:
        states = flat.reshape(start.shape)
        f = rhs(torch.tensor(states[:, None], device=x.device))[:, 0].cpu().numpy()
        reach = ((states - start) ** 2).sum(1, keepdims=True) / radius**2
        return np.where(np.isfinite(f), f * np.exp(-reach * reach), 0).ravel()

    band = x.shape[1] - 1  # members are independent, so the stacked Jacobian is banded
    floor = tolerance * 1e-3 * max(abs(start).max(), 1e-100)
    solver = LSODA(
        velocity, 0, start.ravel(), times[-1], rtol=tolerance, atol=floor, lband=band, uband=band
    )
    result, done = np.full((len(times), start.size), np.nan), 0
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            if solver.status != "running" or solver.step() is not None:
                break
            if (reached := int(np.searchsorted(times, solver.t, side="right"))) > done:
                result[done:reached] = solver.dense_output()(times[done:reached]).T
                done = reached
    return torch.tensor(result, device=x.device).view(len(times), *start.shape).transpose(0, 1)


def by_implicit_steps(
    rhs: Callable[[Tensor], Tensor],
    x: Tensor,
    times: np.ndarray,
    radius: float,
    rests: bool = True,
) -> Tensor:
    """To the accuracy of a guess, each member at its own pace.

    One that stops early rests at its last state, or else is NaN from there on.
    """
    from scipy.interpolate import CubicHermiteSpline

    def velocity(states: np.ndarray, _: np.ndarray) -> np.ndarray:
        return rhs(torch.tensor(states, device=x.device)).cpu().numpy()

    starts = x.cpu().numpy()
    sizes = np.linalg.norm(starts, axis=1, keepdims=True)
    paths = follow(velocity, starts, sizes, (1e-3 * times[1], 1.2 * times[-1]), radius)
    result = np.full((len(x), len(times), x.shape[1]), np.nan)
    for index, path in enumerate(map(paths.member, range(len(x)))):
        if len(path.times) > 1:
            spline = CubicHermiteSpline(path.times, path.x, path.velocity)
            result[index] = spline(times.clip(0, path.times[-1] if rests else None), 0, False)
    return torch.tensor(result, device=x.device)


def by_exponentials(
    coordinates: Coordinates | None,
    symbol: Tensor,
    term: Callable[[Tensor], Tensor],
    x: Tensor,
    times: np.ndarray,
    tolerance: float,
    radius: float,
) -> Tensor:
    """ETDRK4 (Cox and Matthews 2002) for û' = symbol û + term(û), halving steps until two agree.

    The symbol and the term act on the modes of `coordinates`; without those, on x itself.

    With a finite radius the trajectories are guesses. If the term proves stiff, or one of them
    blows up, a small state then changes over to implicit steps.
    """
    pack: Callable[[Tensor], Tensor] = coordinates.pack if coordinates else torch.clone
    unpack: Callable[[Tensor], Tensor] = coordinates.unpack if coordinates else torch.clone
    circle = torch.exp(2j * torch.pi * (torch.arange(32).to(x) + 0.5) / 32)[:, None]

    @cache
    def weights(count: int) -> list[Tensor]:
        # Averaging over a circle avoids the cancellation near zero (Kassam and Trefethen 2005).
        h = float(times[1] - times[0]) / count
        z = h * symbol + circle
        e = z.exp()
        phis = [
            ((z / 2).exp() - 1) / z,
            (-4 - z + e * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + e * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + e * (4 - z)) / z**3,
        ]
        means = [h * phi.mean(0) for phi in phis]
        return [(h * symbol / 2).exp(), *(m if symbol.is_complex() else m.real for m in means)]

    generic = 1 + torch.rand(
        x.shape[-1], dtype=torch.float32, generator=torch.Generator().manual_seed(0)
    )
    in_use = unpack(generic.to(x)) != 0

    def nonlinear(u: Tensor) -> Tensor:
        return term(u) * in_use

    def rhs(states: Tensor) -> Tensor:
        return pack(symbol * (u := unpack(states)) + term(u))

    def advance(u: Tensor, count: int) -> Tensor:
        half, q, first, middle, last = weights(count)
        for _ in range(count):
            n_u, decayed = nonlinear(u), half * u
            a = decayed + q * n_u
            n_a = nonlinear(a)
            n_b = nonlinear(decayed + q * n_a)
            n_c = nonlinear(half * a + q * (2 * n_b - n_u))
            u = half * decayed + first * n_u + middle * (n_a + n_b) + last * n_c
        return unpack(pack(u))  # rounding would otherwise grow out of the subspace

    result = x.new_full((len(x), len(times), x.shape[-1]), torch.nan)
    result[:, 0], u, count, steps = x, unpack(x[:, None]), 1, 0
    alive = torch.ones(len(x), 1, 1, dtype=torch.bool, device=x.device)

    def is_inside(states: Tensor) -> Tensor:
        return (pack(states) - x[:, None]).norm(dim=-1, keepdim=True) < radius

    for index in range(1, len(times)):
        rough = fine = advance(u, count)
        while radius == np.inf or index % _CHECK_INTERVAL == 1 or (alive & ~is_inside(fine)).any():
            fine, steps = advance(u, 2 * count), steps + 3 * count
            gap = (fine - rough).abs().where(alive, 0).amax() / u.abs().amax().clamp_min(1e-300)
            if gap <= 15 * tolerance or count >= 1024:
                count = max(1, count // 2) if gap < tolerance / 4 else count
                break
            if count >= _STIFF_COUNT and radius < np.inf and x.shape[-1] <= _IMPLICIT_SIZE:
                return by_implicit_steps(rhs, x, times, radius)
            rough, count = fine, 2 * count
        alive = alive & is_inside(fine)
        u = torch.where(alive, fine, u)
        result[:, index] = pack(u)[:, 0]
        if steps > _MAX_STEPS:
            break
    return result
