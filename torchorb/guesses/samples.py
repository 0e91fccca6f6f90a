"""Guesses through given states: a trajectory, or a user's table."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.routes import Route
from torchorb.equations.base import System
from torchorb.guesses.base import Guess
from torchorb.meshes.conversion import core_of
from torchorb.meshes.curves import as_real
from torchorb.meshes.rational import RationalMesh
from torchorb.spaces.base import Resolution, States
from torchorb.symmetry.operations import Matrix

SAMPLED_SECTIONS = 95  # of a first rational grid; a trajectory has more detail than a blend
_CORE_ELEMENTS = 12  # of the first mesh, between its tails


@dataclass(frozen=True)
class Samples:
    """Increasing times, and the modes at each."""

    times: np.ndarray
    modes: Tensor
    resolution: Resolution
    slopes: Tensor | None = None
    """Their rates of change, where those are known."""
    remark: str = ""
    """How their file was read, if the user should be told."""


def _spline(samples: Samples) -> Callable[[np.ndarray], np.ndarray]:
    """Known slopes fix each cubic, which spares an import that takes as long as a small solve."""
    times, values = samples.times, samples.modes.numpy()
    if samples.slopes is None:
        from scipy.interpolate import CubicSpline

        return CubicSpline(times, values)
    slopes = samples.slopes.numpy()

    def hermite(at: np.ndarray) -> np.ndarray:
        i = (np.searchsorted(times, at) - 1).clip(0, len(times) - 2)
        h, rise = (times[i + 1] - times[i])[:, None], values[i + 1] - values[i]
        t = (at - times[i])[:, None] / h
        bend = (1 - t) * (h * slopes[i] - rise) - t * (h * slopes[i + 1] - rise)
        return values[i] + t * rise + t * (1 - t) * bend

    return hermite


def through_samples(
    route: Route, samples: Samples, sections: int = SAMPLED_SECTIONS, is_near: bool = True
) -> Guess:
    """A spline through the samples that decays to each end at that end's rate."""
    space, times = route.system.space(samples.resolution), samples.times
    values, (leaving, arriving) = space.adopt(samples).numpy(), route.tails()
    spline = _spline(samples)

    def path(at: Tensor, resolution: Resolution) -> Tensor:
        inside = at.clamp(times[0], times[-1])
        before = (leaving.rate * (at - inside).clamp_max(0)).exp()[:, None]
        after = (-arriving.rate * (at - inside).clamp_min(0)).exp()[:, None]
        origin, destination = route.ends(resolution)
        core = States(torch.tensor(spline(inside.numpy())), space.resolution)
        modes = route.system.space(resolution).adopt(core) * before * after
        return modes + (1 - before) * origin + (1 - after) * destination

    early, late = core_of(times, values, 0.04)
    scale = 0.45 * (late - early) + 1 / np.sqrt(leaving.rate * arriving.rate)
    # Even steps in time and in length together miss neither a slow stretch nor a sharp layer.
    travelled = np.r_[0, np.linalg.norm(np.diff(values, axis=0), axis=1).cumsum()]
    share = (times - times[0]) / np.ptp(times) + travelled / max(travelled[-1], 1e-300)
    core = np.interp(np.linspace(0, share[-1], _CORE_ELEMENTS + 1), share, times)
    grid = RationalMesh.single(sections, scale, (early + late) / 2)
    return Guess.along(route, path, grid, core, is_near)


def mirrored(samples: Samples, reversor: Matrix) -> Samples:
    """A first half that ends where a reversor fixes the state, followed by its reflection."""
    times, modes = samples.times, samples.modes
    images = modes @ torch.from_numpy(reversor.entries.T).to(modes)
    return Samples(
        np.r_[times, 2 * times[-1] - times[-2::-1]],
        torch.cat([modes[:-1], (modes[-1:] + images[-1:]) / 2, images[:-1].flip(0)]),
        samples.resolution,
    )


def clock_factor(system: System, samples: Samples, least_cosine: float = 0.95) -> float | None:
    """By what to multiply the times so that the samples move at the speed that f prescribes.

    None if they do not follow f closely enough to tell.
    """
    modes = samples.modes
    moves = as_real(modes.diff(dim=0)).numpy()
    middles = system.rhs(States((modes[1:] + modes[:-1]) / 2, samples.resolution))
    predicted = as_real(middles).numpy() * np.diff(samples.times)[:, None]
    overlap, size = (moves * predicted).sum(), (predicted**2).sum()
    if not overlap > least_cosine * np.sqrt((moves**2).sum() * size):
        return None
    return float(overlap / size)
