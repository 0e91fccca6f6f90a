"""Routes: the ways in which two ends can share a symmetric subspace."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.base import End
from torchorb.ends.equilibrium import Equilibrium, same_up_to_symmetry
from torchorb.ends.spectrum import Counts, Spectrum
from torchorb.equations.base import System, VectorField
from torchorb.equations.sweeps import common
from torchorb.meshes.base import Tail
from torchorb.meshes.curves import Curves, shapes_of
from torchorb.runtime.batched import by_groups
from torchorb.runtime.devices import CPU
from torchorb.spaces.base import Resolution, Resolved, Space, stacked
from torchorb.symmetry.groups import subgroups
from torchorb.symmetry.operations import Generators, Matrix


@dataclass(frozen=True)
class Route:
    """Two ends, and the symmetries that a curve between them is to keep."""

    origin: End
    destination: End
    symmetries: Generators

    @classmethod
    def most_symmetric(cls, origin: End, destination: End, *others: Resolved) -> "Route":
        """With every symmetry that the ends and some other states have in common."""
        space = origin.system.common_space(origin, destination, *others)
        states = [torch.atleast_2d(space.adopt(each)) for each in (origin, destination, *others)]
        return cls(origin, destination, space.stabilizer(torch.cat(states)))

    @property
    def system(self) -> System:
        return self.origin.system

    @property
    def is_truncated(self) -> bool:
        """Whether an end moves, so that a curve can follow it only for a finite time."""
        return type(self.origin) is not Equilibrium

    def within(self, symmetries: Generators) -> "Route":
        """The same ends in another subspace."""
        return (
            self
            if symmetries == self.symmetries
            else Route(self.origin, self.destination, symmetries)
        )

    def field(self, device: torch.device = CPU) -> VectorField:
        return self.system.field(None, self.symmetries, device)

    def ends(self, resolution: Resolution | None = None) -> tuple[Tensor, Tensor]:
        """The modes of both ends on one grid, by default the coarsest."""
        space = self.system.space(resolution)
        return space.adopt(self.origin), space.adopt(self.destination)

    def is_loop(self) -> bool:
        (origin, destination), norm = self.ends(), self.system.space().norm
        return bool(norm(origin - destination) <= 1e-7 * norm(origin))

    def spectra(self) -> tuple[Spectrum, Spectrum]:
        return self.origin.spectrum(self.symmetries), self.destination.spectrum(self.symmetries)

    @cached_property
    def counts(self) -> tuple[Counts, Counts]:
        first, last = self.spectra()
        return first.counts, last.counts

    @property
    def is_linearised(self) -> bool:
        return "counts" in self.__dict__

    def unstable_dimensions(self) -> tuple[int, ...]:
        return self.counts[0].unstable, self.counts[1].unstable

    def tails(self) -> tuple[Tail, Tail]:
        """From the slowest eigenvalue by which an orbit can leave, and by which it can arrive."""
        first, last = self.counts
        out = first.leaving if first.unstable else self._slowest_rate()
        back = last.arriving if last.stable else self._slowest_rate()
        return (
            Tail(out.real, abs(out.imag), first.centre > 0),
            Tail(back.real, abs(back.imag), last.centre > 0),
        )

    def _slowest_rate(self) -> complex:
        """The least that is not zero at either end, for a tail that no eigenvalue governs."""
        sizes = abs(np.concatenate([each.values for each in self.spectra()]))
        least = sizes[sizes > 1e-8 * sizes.max(initial=0)].min(initial=np.inf)
        return complex(least if np.isfinite(least) else 1.0)

    def time_scale(self) -> float:
        """The width of a blend, as a power of two."""
        rates = [math.hypot(tail.rate, tail.frequency) for tail in self.tails()]
        return self.system.time_scale() or 2.0 ** round(-math.log2(math.prod(rates)) / 2)

    def first_scale(self) -> float:
        """S for a first, coarse grid."""
        first, last = self.tails()
        return min(3.5 / math.sqrt(first.rate * last.rate), 22 * self.time_scale())

    def spare_dimensions(self, free: int = 0, algebraic: tuple[bool, bool] | None = None) -> int:
        """The dimension of the family of orbits if the manifolds meet transversally.

        Sliding in time and translating in space are not counted. A negative value is the number of
        parameters that must be freed.

        Neutral directions count only if `algebraic` says which tails run along one. Any other at
        the destination is a condition to meet, unless the origin has one too, as a conserved
        quantity would give it.
        """
        first, last = self.counts
        spare = first.unstable - last.unstable - 1 + free - self.turning_directions
        if self.is_truncated:  # the phase of a cycle adds to its manifold
            spare, algebraic = spare + bool(self.origin.period), (False, False)
        if algebraic is None:
            return spare
        unused = first.centre - algebraic[0], last.centre - algebraic[1]
        return spare + algebraic[0] - max(0, unused[1] - unused[0])

    @cached_property
    def turning_directions(self) -> int:
        """How many continuous symmetries fix the origin, but move the orbits that leave it."""
        if not self.origin.resolution:
            return 0
        leaving = self.origin.spectrum(self.symmetries)
        axes = self.system.reference.space().unmirrored_axes(self.symmetries)
        if leaving.translations.sum() - bool(self.origin.period) >= len(
            axes
        ):  # all move the origin
            return 0
        field = self.field()
        vectors = leaving.vectors[leaving.unstable]
        directions = field.unpack(torch.tensor(np.vstack([vectors.real, vectors.imag])))
        states = torch.cat([torch.stack(self.ends()), directions])
        states = (
            states
            / field.space.norm(states)[:, None].clamp_min(1e-300)
            * (field.space.norm(states) > 1e-9 * field.space.norm(states).max())[:, None]
        )
        slides = np.array(
            [
                field.pack(field.space.translation_rate(states, axis)).numpy()
                for axis in field.shift_axes
            ]
        )
        every, own = (
            np.linalg.matrix_rank(each.reshape(len(slides), -1), 1e-5)
            for each in (slides, slides[:, 0])
        )
        return int(every - own)

    def reversors(self) -> list[Matrix]:
        """Those that exchange the two ends."""
        ends = torch.stack(self.ends())[None]
        return [g for g in self.system.reversors if _are_exchanged(self.system, g, ends)]

    def reversors_of(self, curve: Curves) -> list[Matrix]:
        """Those that map a single curve to itself, run backwards."""
        return reversors_of(self.system, curve)[0]

    def levels(self) -> tuple[float, float] | None:
        """The first integral at both ends, if one is declared and they differ in it."""
        first, last = (self.system.level(end) for end in (self.origin, self.destination))
        if first is None or last is None or math.isclose(first, last, rel_tol=1e-9, abs_tol=1e-15):
            return None
        return first, last

    def within_planes(self, states: Tensor | None = None) -> "Route":
        """Confined to the invariant coordinate planes that hold both ends and any other states."""
        every = torch.cat([torch.stack(self.ends()), *([] if states is None else [states])])
        return self.within((*self.symmetries, *flat_planes(self.system, every[None])[0]))

    def obstacle(self) -> str:
        """Why there can be no orbit at these parameters, if that is known."""
        return self._uphill() or self._across_planes()

    def _uphill(self) -> str:
        if not self.system.is_gradient():
            return ""
        field, (points, weights) = self.system.field(), np.polynomial.legendre.leggauss(24)
        first, last = field.pack(torch.stack(self.ends()))
        between = torch.lerp(first, last, torch.tensor(points[:, None] + 1) / 2)
        falls = (field.rhs(between[None])[0] @ (last - first)).numpy() * weights
        is_level = same_up_to_symmetry(self.system, self.origin, self.destination, 1e-7)
        if is_level or falls.sum() < -1e-2 * abs(falls).sum():
            return "The flow descends a potential, and the destination lies no lower."
        return ""

    def _across_planes(self) -> str:
        """No orbit crosses an invariant coordinate plane. One that leaves an end on an attracting
        plane, or arrives at an end on a repelling one, lies in that plane throughout.
        """
        if not (planes := list(self.system.invariant_planes())):
            return ""
        field, states = self.system.field(), torch.stack(self.ends()).real
        jacobians = field.jacobian(states[None], field.size)[0].numpy()
        signs = (states.sign() * (states.abs() > 1e-9 * states.abs().max())).numpy()[:, planes]
        rates = jacobians[:, planes, planes] * [[-1], [1]]
        is_held = ((signs == 0) & (rates > 1e-8 * abs(jacobians).max())).any(0)
        is_parted = (signs[0] * signs[1] < 0) | (is_held & signs.any(0))
        if is_parted.any():
            index = planes[is_parted.argmax()]
            name = self.system.names[index] if self.system.names else f"component {index}"
            return f"The plane on which {name} is zero is invariant, and keeps these ends apart."
        loose = np.setdiff1d(np.arange(field.size), np.array(planes)[is_held])
        first, last = (np.linalg.eigvals(each[np.ix_(loose, loose)]).real for each in jacobians)
        noise = 1e-8 * abs(jacobians).max()
        if is_held.any() and ((first < -noise).all() or (last > noise).all()):
            return "Invariant planes hold the orbit where it cannot both leave and arrive."
        return ""

    def bonus_dimensions(self, reversors: Sequence[Matrix], is_level: bool | None = None) -> int:
        """How many more spare dimensions the equation's structure gives than a general one has.

        A first integral that is equal at both ends (`is_level`, if that is known) makes one
        condition hold by itself; along cycles it is a neutral direction, and already counted. An
        orbit that a reversor maps to itself need only meet the states which that fixes.
        """
        (first, last), is_level = (
            self.counts,
            are_level([self])[0] if is_level is None else is_level,
        )
        is_counted = self.is_truncated and first.centre and last.centre
        counts = [int(is_level and not is_counted)]
        for g in reversors:
            size, fixed = _fixed_dimensions(self.system.space(), self.symmetries, g)
            counts.append(first.unstable + fixed - size - self.spare_dimensions())
        return max(counts)

    def family_dimension(self, free: int = 0, algebraic: tuple[bool, bool] | None = None) -> int:
        """The most spare dimensions in this subspace or any that contains it."""
        groups = subgroups(self.system.space().identity, self.symmetries)
        return max(replace(self, symmetries=g).spare_dimensions(free, algebraic) for g in groups)


@lru_cache(maxsize=64)
def _fixed_dimensions(space: Space, symmetries: Generators, reversor: Matrix) -> tuple[int, int]:
    """That of a subspace, and that of its states which a reversor fixes."""
    coordinates = space.coordinates(symmetries)
    axes = coordinates.unpack(torch.eye(coordinates.size, dtype=torch.float64))
    trace = float(coordinates.pack(space.act(reversor, axes)).trace())
    return coordinates.size, round((coordinates.size + trace) / 2)


def _are_exchanged(system: System, reversor: Matrix, ends: Tensor) -> Tensor:
    """For (batch, 2, modes) ends."""
    space = system.space()
    gaps = space.norm(space.act(reversor, ends[:, 0]) - ends[:, 1])
    return gaps <= 1e-7 * space.norm(ends).amax(1)


def reversors_of(system: System, curves: Curves) -> list[list[Matrix]]:
    """For each curve, the reversors that exchange its ends and map it to itself, run backwards."""
    if not system.reversors:
        return [[] for _ in range(len(curves))]
    space, ends, columns = system.space(), curves.modes[:, [0, -1]], []
    shapes = shapes_of(space, curves)
    limits = 1e-2 * space.norm(shapes - shapes[:, :1]).amax(1)
    for g in system.reversors:
        gaps = space.norm(space.act(g, shapes) - shapes.flip(1)).amax(1)
        columns.append(_are_exchanged(system, g, ends) & (gaps < limits))
    return [list(compress(system.reversors, row)) for row in torch.stack(columns, 1).tolist()]


def flat_planes(system: System, states: Tensor) -> list[Generators]:
    """For each member's (batch, count, modes) states, the invariant planes that hold them all.

    For counting, those are the subspace of one reflection, though that is no symmetry.
    """
    sizes = states.abs().amax(1)
    is_flat = (sizes <= 1e-9 * sizes.amax(1, keepdim=True)).numpy()
    is_flat &= np.isin(np.arange(sizes.shape[1]), system.invariant_planes())

    def reflection(members: list[int]) -> list[Generators]:
        flat = is_flat[members[0]]
        return [(Matrix(np.diag(np.where(flat, -1.0, 1.0))),) if flat.any() else ()] * len(members)

    return by_groups(map(tuple, is_flat.tolist()), reflection)


def are_level(routes: Sequence[Route]) -> np.ndarray:
    """Whether a first integral is declared, and equal at both ends of each route."""
    if routes[0].system.level(routes[0].origin) is None:
        return np.zeros(len(routes), bool)
    system, free = common([route.system for route in routes])
    ends = stacked(system.space(), [end for r in routes for end in (r.origin, r.destination)])
    first, last = system.conserved(ends.real.unflatten(0, (-1, 2)), free).numpy().T
    return abs(first - last) <= np.maximum(1e-9 * np.maximum(abs(first), abs(last)), 1e-15)


def routes_through(
    systems: Sequence[System],
    ends: Resolved,
    like: Sequence[Route],
    symmetries: Sequence[Generators],
) -> list[Route]:
    """Between each member's (batch, 2, modes) equilibria, with the labels of other routes."""
    firsts, lasts = (part.unbind() for part in ends.modes.unbind(1))
    return [
        Route(
            Equilibrium(system, first, route.origin.label, ends.resolution),
            Equilibrium(system, last, route.destination.label, ends.resolution),
            own,
        )
        for system, first, last, route, own in zip(
            systems, firsts, lasts, like, symmetries, strict=True
        )
    ]


def symmetries_of(system: System, curve: Curves, tolerance: float) -> Generators:
    """Of a single curve, with any that it has gained on the way."""
    modes = curve.modes[0]
    return system.space(curve.resolution).stabilizer(modes[:: 1 + len(modes) // 32], tolerance)


def route_of(
    system: System, curve: Curves, symmetries: Generators, labels: tuple[str, str] = ("", "")
) -> Route:
    """Between the ends of a single curve, wherever they are now."""
    first, last = (Equilibrium.at(system, curve.end(i), labels[i]) for i in (0, -1))
    return Route(first, last, symmetries)


def shift_between(system: System, reference: Resolved, state: Resolved) -> float:
    """The translation, along the first invariant axis, that takes `reference` nearest `state`."""
    space = system.common_space(reference, state)
    if not space.translation_axes:
        return 0.0
    shift = space.fitting_shift(space.adopt(state), space.adopt(reference))
    return round(float(shift[space.translation_axes[0]]), 7) % 1.0
