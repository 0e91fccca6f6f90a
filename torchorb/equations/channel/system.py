"""Incompressible flow between two no-slip walls."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchorb.equations.base import FIXED, Free, System, inherited
from torchorb.equations.channel.field import ChannelField, Driving
from torchorb.errors import InputError
from torchorb.runtime import usercode
from torchorb.runtime.batched import per_member
from torchorb.runtime.devices import CPU
from torchorb.runtime.memory import available_bytes
from torchorb.spaces.base import Resolution, Resolved, States
from torchorb.spaces.channel.grid import Products
from torchorb.spaces.channel.space import MAX_POINTS, ChannelSpace
from torchorb.symmetry.groups import minimal_generators
from torchorb.symmetry.operations import Generators, Symmetry

_TRIAL = 6, 10, 6  # points of the small grid on which a user's functions are tried
_MOST_COUPLED = 768  # coordinates; the memory of a block grows with their square
_STATES_PER_PASS = 8  # bounds the memory of f on an audit's grid
_BYTES_PER_PAIR = 14 * 8 * 64  # of coupled coordinates, on a curve of 64 sections


class ChannelFlow(System):
    """The Navier-Stokes equations for the deviation u from a laminar flow U(y) e_x.

        ∂u/∂t = -(U e_x + u)·∇(U e_x + u) - ∇p + ∇²u / Re + F,   ∇·u = 0,

    with u = 0 at y = ±1, and periods Lx and Lz. The mean pressure gradient is that which holds U.
    Reflections and translations are detected.

    Args:
        profile: `profile(y, **parameters)` returns U.
        parameters: The values of Re, Lx and Lz, and of any parameters of your own.
        forcing: `forcing(x, y, z, **parameters)` returns the three components of F.
        subspace: The search for equilibria keeps to the states that these symmetries fix.
        points: The coarsest grid, (Nx, Ny, Nz), in even numbers of at least 8. By default it
            follows the box and Re.
        name: The system's name in files and pictures.
    """

    names = ("u", "v", "w")
    spatial_share = 0.3
    dimensions = 3

    def __init__(
        self,
        profile: Callable[..., Any],
        parameters: Mapping[str, float],
        *,
        forcing: Callable[..., Any] | None = None,
        subspace: Sequence[Symmetry] = (),
        points: Sequence[int] | None = None,
        name: str = "channel",
    ) -> None:
        super().__init__(name, parameters)
        self.require_parameters(("Re", "Lx", "Lz"))
        self.profile, self.forcing, self._subspace = profile, forcing, tuple(subspace)
        if points is not None and (len(points) != 3 or any(n % 2 or n < 8 for n in points)):
            raise InputError(f"points must be three even numbers of at least 8, not {points}")
        self._points = tuple(map(int, points or ()))

    def _profile(self, grid: Products, parameters: Mapping[str, Tensor]) -> Tensor:
        return usercode.call(self.profile, grid.y, **parameters) + 0 * grid.y

    def _force(self, grid: Products, parameters: Mapping[str, Tensor]) -> Tensor:
        assert self.forcing is not None
        parts = usercode.call(self.forcing, grid.x, grid.y, grid.z, **parameters)
        if not isinstance(parts, tuple | list) or len(parts) != 3:
            raise InputError("forcing must return its three components")
        zero = 0 * (grid.x + grid.y + grid.z)
        return torch.stack(torch.broadcast_tensors(*(part + zero for part in parts)), dim=-4)

    def _field(
        self, space: ChannelSpace, symmetries: Generators, device: torch.device
    ) -> ChannelField:
        force, parameters = self._force if self.forcing else None, self.parameter_tensors(device)
        driving = Driving(self._profile, force, parameters, partial(self._coupled, device))
        return ChannelField(space.coordinates(symmetries, device), driving)

    def _coupled(self, device: torch.device, symmetries: Generators) -> int:
        """Half the coordinates of the usual first grid, or what half of the free memory holds."""
        if (key := f"coupled {device} {symmetries}") not in self._facts:
            most = 64 * int(math.sqrt(available_bytes(device) / 2 / _BYTES_PER_PAIR) / 64)
            wanted = self.space(self._usual_points()).coordinates(symmetries).size // 2
            self._facts[key] = min(wanted, max(most, 64), _MOST_COUPLED)
        return self._facts[key]

    def _bare_space(self, resolution: Resolution) -> ChannelSpace:
        if min(self.parameters[name] for name in ("Re", "Lx", "Lz")) <= 0:
            raise InputError("Re, Lx and Lz must be positive")
        return ChannelSpace(3, resolution, (self.parameters["Lx"], 2.0, self.parameters["Lz"]))

    def _commutes(self, g: Symmetry) -> bool:
        """Judged on the base flow and the force themselves, at points that no grid has."""
        if list(g.sign) != [-1 if flip else 1 for flip in g.reflect] or g.shift[1]:
            return False
        places = torch.tensor(np.random.default_rng(0).uniform(-1, 1, (3, 200, 1, 1)))
        lengths, values = self._bare_space(_TRIAL).domain, self.parameter_tensors(CPU)
        places = places * places.new_tensor([lengths[0], 1, lengths[2]]).view(3, 1, 1, 1)
        signs, moves = (
            places.new_tensor(v).view(3, 1, 1, 1) for v in (g.sign, np.multiply(g.shift, lengths))
        )

        def driving(at: Tensor) -> Tensor:
            grid: Any = SimpleNamespace(x=at[0], y=at[1], z=at[2])
            flow = torch.stack([self._profile(grid, values), 0 * at[0], 0 * at[0]])
            return torch.stack([flow, self._force(grid, values) if self.forcing else flow])

        pairs = zip(signs * driving(signs * places + moves), driving(places), strict=True)
        return all((a - b).norm() <= 1e-10 * b.norm() for a, b in pairs)

    @inherited
    def coarsest_space(self) -> ChannelSpace:
        bare = self._bare_space(_TRIAL)
        axes = tuple(a for a in (0, 2) if self._commutes(bare.step(a, math.sqrt(2))))
        shifts = product(*([0.0] if a in (1, *axes) else [0.0, 0.5] for a in range(3)))
        candidates = [
            Symmetry(flips, shift, [-1 if flip else 1 for flip in flips])
            for shift, flips in product(shifts, product([False, True], repeat=3))
        ]
        generators = minimal_generators(bare.identity, [g for g in candidates if self._commutes(g)])
        return replace(
            bare,
            resolution=self._at_least(self._points or self._usual_points()),
            generators=generators,
            translation_axes=axes,
        )

    def _usual_points(self) -> Resolution:
        """Enough for the rolls, streaks and waves of this box and Re to be recognisable."""
        growth = max(1.0, self.parameters["Re"] / 400) ** 0.5
        x, z = (
            max(8, 2 * math.ceil(growth * self.parameters[name] * density) + 2)
            for name, density in (("Lx", 0.72), ("Lz", 1.58))
        )
        return x, 2 * math.ceil(9 * growth), z

    def check(self) -> None:
        grid = Products(self._bare_space(_TRIAL), CPU)
        try:
            values = self.parameter_tensors(CPU)
            parts = [
                self._profile(grid, values),
                *([self._force(grid, values)] if self.forcing else []),
            ]
        except (TypeError, RuntimeError) as error:
            raise InputError(f"profile and forcing must give real tensors: {error}") from None
        if parts[0].shape != grid.y.shape or not all(each.isfinite().all() for each in parts):
            raise InputError("profile and forcing must give a finite value at each point")
        for g in self._subspace:
            is_whole = (
                isinstance(g, Symmetry) and len(g.reflect) == len(g.shift) == len(g.sign) == 3
            )
            if not is_whole or not self._commutes(g):
                raise InputError(f"{g} is no symmetry of {self.name}; give all three axes")
        if (size := math.prod(self.space().resolution)) > math.prod(MAX_POINTS) / 8:
            raise InputError(f"the coarsest grid has {size} points, which leaves no room to refine")

    def search_symmetries(self) -> Generators:
        return self._subspace

    def typical_size(self) -> float:
        """Two thirds of the base flow's variation: a shear flow needs a finite push."""
        grid = Products(space := self._bare_space(_TRIAL), CPU)
        flow = self._profile(grid, self.parameter_tensors(CPU))
        spread = float(((flow - (flow * grid.weights).sum()) ** 2 * grid.weights).sum().sqrt())
        return (2 / 3 * spread or 1.0) * math.sqrt(math.prod(space.domain))

    def field(
        self,
        resolution: Resolution | None = None,
        symmetries: Generators = (),
        device: torch.device = CPU,
    ) -> ChannelField:
        fields = self._facts.setdefault("fields", {})
        if (key := (resolution or self.space().resolution, symmetries, device)) not in fields:
            if len(fields) >= 8:
                del fields[next(iter(fields))]
            fields[key] = self._field(self.coarsest_space().resized(key[0]), symmetries, device)
        return fields[key]

    def rhs(self, states: Resolved, free: Free = FIXED) -> Tensor:
        """Pressure is known only by what it removes, so f is projected onto the Stokes modes."""
        field, modes = self.field(states.resolution, (), states.modes.device), states.modes
        curves = modes if free else modes.reshape(1, -1, modes.shape[-1])
        parts = curves.split(max(1, _STATES_PER_PASS // len(curves)), 1)
        f = torch.cat([field.unpack(field.rhs(field.pack(part), free)) for part in parts], 1)
        return f.view_as(modes)

    def audit_space(self, resolution: Resolution) -> ChannelSpace:
        x, y, z = (2 * math.ceil(0.75 * n) for n in resolution)
        return self.coarsest_space().resized((x, y, z))

    def response(
        self, residual: Tensor, resolution: Resolution, rates: Tensor, free: Free = FIXED
    ) -> Tensor:
        field = self.field(resolution)
        x = field.pack(residual)
        return field.unpack(x / (per_member(rates) - field.rates(x, free)))

    def require_free(self, name: str) -> None:
        if name in ("Lx", "Lz"):
            raise InputError(f"{name} shapes the Stokes modes, so it cannot be free or varied")

    def active_number(self) -> int:
        return 3

    def is_gradient(self) -> bool:
        return False

    def energy(self, states: Resolved) -> Tensor:
        return super().energy(states) / math.prod(self.space().domain)

    def observe(self, states: Resolved, free: Free = FIXED) -> dict[str, Tensor]:
        """Dissipation is D = mean |W|² over that of the base flow. The input I is the work of the
        walls, the pressure and the force in the same unit, so that I - D changes mean |V|² / 2.
        """
        if free:  # the base flow is each member's own
            values = zip(*(each.tolist() for each in free.values()), strict=True)
            members = [
                self.beside(**dict(zip(free, own, strict=True))).observe(
                    States(m, states.resolution)
                )
                for own, m in zip(values, states.modes, strict=True)
            ]
            return {name: torch.stack([each[name] for each in members]) for name in members[0]}
        field, rows = self.field(states.resolution, (), states.modes.device), []
        grid, x = field.products, field.pack(states.modes)
        unit = grid.mean(field.totals(0 * x.reshape(-1, field.size)[:1])[1] ** 2)
        for part in x.reshape(-1, field.size).split(4):
            velocity, vorticity = field.totals(part)
            growth = grid.mean(velocity * grid.values(field.unpack(field.rhs(part[None])[0])))
            loss = grid.mean(vorticity**2)
            rows.append(
                torch.stack([loss + self.parameters["Re"] * growth, loss]) / (unit + (unit == 0))
            )
        power, loss = torch.cat(rows, dim=1).view(2, *x.shape[:-1])
        return {"energy": self.energy(states), "input": power, "dissipation": loss}
