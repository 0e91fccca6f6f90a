"""Solver settings, and the limits of memory that they must respect."""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchorb.equations.base import System, VectorField
from torchorb.errors import InputError
from torchorb.linalg.gmres import RESTART
from torchorb.meshes.chebyshev import MAX_SECTIONS
from torchorb.runtime import autodiff, usercode
from torchorb.runtime.devices import CPU, find_device
from torchorb.runtime.memory import available_bytes
from torchorb.spaces.base import Resolution
from torchorb.symmetry.operations import Generators

_ERROR_PER_DEFECT = 100  # local defects add up along a curve, and soft directions amplify them
_LARGEST_ERROR = 0.03  # of the extent; an orbit any further away is another one
# A CPU's batch is this large or has this many members, whichever is more; see `Footprint`.
_CPU_BATCH_BYTES, _CPU_MEMBERS = 2**27, 32
_PER_ENTRY = 14  # numbers held for each entry of a coupled block, on the rational grid


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve. The grids are chosen and refined automatically, unless N, M or S is given.

    Args:
        method: "gauss-newton", or the paper's "descent".
        N: The number of grid points along each spatial axis; even, and at least 8.
        M: The number of interior points in time, from 4 to 4,095. It selects the rational grid.
        S: The time scale of the rational grid, half of whose points lie within S of its centre.
        tol: The bound on the defect, from 1e-12 to 1e-2.
        accuracy: A bound on the error, from 1e-10 to 0.1, which takes the place of `tol`.
        J_arc: A further bound, on the paper's J_arc at the collocation points.
        free: The names of the parameters to solve for.
        preconditioner: "coarse" couples the large scales; "diagonal" treats each mode alone.
        max_iterations: The most steps for each member; by default 400 of Gauss-Newton, or
            2,000,000 of the descent.
        max_step: The largest Δτ of the descent; by default 0.1 for `ks`. The paper uses 0.01.
        device: "auto", "cpu", "cuda" or "cuda:INDEX".
    """

    method: str = "gauss-newton"
    N: int | None = None
    M: int | None = None
    S: float | None = None
    tol: float = 1e-6
    accuracy: float | None = None
    J_arc: float | None = None
    free: tuple[str, ...] = ()
    preconditioner: str = "coarse"
    max_iterations: int | None = None
    max_step: float | None = None
    device: str = "auto"

    def __post_init__(self) -> None:
        names = [self.free] if isinstance(self.free, str) else self.free
        object.__setattr__(self, "free", tuple(dict.fromkeys(names)))
        choices = {"method": ("gauss-newton", "descent"), "preconditioner": ("coarse", "diagonal")}
        for name, allowed in choices.items():
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"{name} must be {' or '.join(allowed)}, not {value!r}")
        for name in ("S", "J_arc", "max_iterations", "max_step"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be positive and finite, not {value}")
        if not 1e-12 <= self.tol <= 1e-2:
            raise InputError(f"tol must be between 1e-12 and 1e-2, not {self.tol}")
        if self.accuracy is not None and not 1e-10 <= self.accuracy <= 1e-1:
            raise InputError(f"accuracy must be between 1e-10 and 1e-1, not {self.accuracy}")
        if self.M is not None and not 4 <= self.M <= MAX_SECTIONS:
            raise InputError(
                f"M must be from 4 to {MAX_SECTIONS} (dense time matrices take memory like M²), "
                f"not {self.M}"
            )
        if self.N is not None and (self.N < 8 or self.N % 2):
            raise InputError(f"N must be even and at least 8, not {self.N}")
        if self.free and self.method == "descent":
            raise InputError("free parameters need the gauss-newton method")

    def __repr__(self) -> str:
        values = [(each, getattr(self, each.name)) for each in fields(self)]
        changed = [f"{each.name}={value!r}" for each, value in values if value != each.default]
        return f"Settings({', '.join(changed)})"

    @property
    def iterations(self) -> int:
        return self.max_iterations or (2_000_000 if self.method == "descent" else 400)

    @property
    def error_bound(self) -> float:
        """The largest error of a converged orbit."""
        return self.accuracy or min(_ERROR_PER_DEFECT * self.tol, _LARGEST_ERROR)

    @property
    def needs_rational_grid(self) -> bool:
        return bool(self.M or self.S or self.J_arc) or self.method == "descent"

    def resolution(self, system: System) -> Resolution | None:
        """The one that N asks for."""
        return None if self.N is None else system.space().with_points(self.N)

    def remarks(self, system: System) -> list[str]:
        """What a user should hear before a long wait."""
        if self.accuracy or not system.spatial_share:
            return []
        return [f"a defect of {self.tol:g} takes a very fine grid here; consider --accuracy 1e-2"]

    def check(self, system: System) -> None:
        """Refuse what cannot work for this system, before anything large is allocated."""
        system.require_parameters(self.free)
        for name in self.free:
            _require_solvable(system, name)
        device = find_device(self.device)
        resolution = self.resolution(system) or system.space().resolution
        needed = sum(footprint(system, resolution, self.M or 63))
        available = available_bytes(device)
        if needed > available:
            raise InputError(
                f"this grid needs about {needed / 2**30:.1f} GiB of memory, "
                f"and {device} has {available / 2**30:.1f} GiB free"
            )


def _require_solvable(system: System, name: str) -> None:
    """A free parameter differs between members, and f must depend on it differentiably."""
    system.require_free(name)
    field = system.field(tuple(12 for _ in system.space().resolution))
    generator = torch.Generator().manual_seed(0)
    x = 0.1 + torch.rand(2, 3, field.size, dtype=torch.float64, generator=generator)

    def f(per_member: Tensor) -> Tensor:
        return field.rhs(x, {name: per_member})

    # A value near zero is no guide to the size of a step, so larger ones are tried after it.
    tried = x.new_tensor([system.parameters[name], 1e-4, 1.0])[:, None].expand(3, 2)
    if not any(f(each).isfinite().all() for each in tried):  # outside f's domain, nothing shows
        return
    effects = [min(usercode.relative_gap(f(1.1 * each), f(each)), 1e-7) for each in tried]
    if not any(effect > 0 for effect in effects):
        raise InputError(f"{name} cannot be solved for: the equation does not depend on it")
    values = tried[effects.index(max(each for each in effects if each > 0))].clone()
    along = autodiff.linearize(f, values)
    usercode.require_differentiable(f, along, values, f"the effect of {name}")


class Footprint(NamedTuple):
    """Upper estimates of working memory, in bytes."""

    member: int
    """Its fields, and its coupled blocks."""
    shared: int
    """The M × M matrices of a rational grid, and what it takes to build them."""

    def members_that_fit(self, device: torch.device) -> int:
        """Into half of the free memory; at least one."""
        count = max(1, (available_bytes(device) - self.shared) // 2 // self.member)
        # Beyond its caches a CPU gains nothing, and all members wait for the slowest one's CG.
        return (
            min(count, max(_CPU_MEMBERS, _CPU_BATCH_BYTES // self.member))
            if device == CPU
            else count
        )


def footprint(
    system: System,
    resolution: Resolution,
    sections: int,
    elements: bool = False,
    symmetries: Generators = (),
    widened: int = 0,
) -> Footprint:
    values, coupled = math.prod(system.space(resolution).shape), system.coarse_size()
    per_value, per_entry, matrices = (100, 60, 0) if elements else (50, _PER_ENTRY, 8)
    if system.field().eliminates:  # its blocks shrink with symmetry, and so do GMRES's vectors
        field = system.field(None, symmetries)
        coupled = field.coarse_size()
        per_value += math.ceil(1.5 * RESTART * field.size / math.prod(field.space.shape))
    return Footprint(
        8 * sections * (per_value * values + per_entry * max(coupled, widened) ** 2),
        8 * matrices * sections**2,
    )


def coupled_on_rational(field: VectorField, sections: int) -> int:
    """As many as pay, if their blocks fit into a quarter of the free memory."""
    usual = field.coarse_size()
    if (wide := field.wide_size()) == usual:
        return usual
    most = math.sqrt(available_bytes(field.device) / 4 / (8 * _PER_ENTRY * sections))
    return max(usual, min(wide, 64 * int(most / 64)))
