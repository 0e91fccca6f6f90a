"""Travelling and rotating waves as ends. Beside a moving end, an equilibrium is a wave at rest."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchorb.ends.equilibrium import Equilibrium
from torchorb.ends.invariant import InvariantSolution, in_passes, own_parameters, split_within
from torchorb.ends.spectrum import DENSE_SIZE, spectrum
from torchorb.ends.splitting import Splitting, splittings
from torchorb.equations.base import VectorField
from torchorb.equations.frames import group_tangents, in_frame
from torchorb.spaces.base import Resolution, States
from torchorb.symmetry.operations import Generators

_UNIFORM = 1e-7  # of a state: a shorter group tangent is rounding, and the state does not move


@dataclass(frozen=True, eq=False, kw_only=True)
class Wave(InvariantSolution):
    """A travelling or rotating wave, u(x, t) = U(x - speed t) exp(i frequency t).

    Attributes:
        label: Its name, such as "W1".
        system: The equation, at the parameters of this wave.
        u: The state at time zero, in physical space.
        energy: As for an `Equilibrium`.
        speed: Positive if the wave moves towards larger x. If it also moves along another axis,
            this is the size of its velocity.
        velocity: The signed speed along each spatial axis.
        frequency: The angular frequency, positive if a complex field turns anticlockwise. A plane
            wave, for which a translation is a turn of phase, has its whole rate here and no speed.
        eigenvalues: In the moving frame, by falling real part; of a large state, the leading ones.
        unstable_dimension: The number of unstable directions, in the whole space.
        neutral_dimension: The number of directions that neither grow nor decay.
        defect: The relative residual of the equation.
        error: An estimate of the relative distance from the exact solution.
    """

    shape: States = field(repr=False)
    turns: tuple[float, ...] = field(repr=False)
    """Per time, along each axis of the space's translations."""

    def __repr__(self) -> str:
        turning = f", frequency {self.frequency:.7g}" if self.frequency else ""
        speed = self.speed if self.resolution else 0.0
        return f"<Wave {self.label}: speed {speed:.7g}{turning}, energy {self.energy:.6g}>"

    @classmethod
    def at_rest(cls, state: Equilibrium) -> "Wave":
        shape, turns = States(state.modes, state.resolution), (0.0,) * state.system.space().axes
        return cls(system=state.system, label=state.label, shape=shape, turns=turns)

    @property
    def resolution(self) -> Resolution:
        return self.shape.resolution

    @property
    def marked(self) -> Tensor:
        return self.shape.modes

    @property
    def layout(self) -> Hashable:
        return self.shape.resolution

    @property
    def is_at_rest(self) -> bool:
        return not any(self.turns)

    @property
    def placed_turns(self) -> np.ndarray:
        return np.where(getattr(self.placement, "reflect", False), -1, 1) * np.array(self.turns)

    @property
    def velocity(self) -> tuple[float, ...]:
        """Along each spatial axis."""
        domain = self.system.space().domain
        return tuple((0.0 - self.placed_turns[: len(domain)] * domain).tolist())

    @property
    def speed(self) -> float:
        """Along x; or, where it can also move along y, the size of its velocity."""
        return math.hypot(*self.velocity) if any(self.velocity[1:]) else self.velocity[0]

    @property
    def frequency(self) -> float:
        """At which the phase of a complex field turns."""
        return 2 * math.pi * float(self.placed_turns[len(self.resolution) :].sum())

    @property
    def eigenvalues(self) -> np.ndarray:
        """In the moving frame, by falling real part; of a large state, the leading ones."""
        return self.splitting().values

    @classmethod
    def _trajectories(cls, ends: Sequence[Self], times: Tensor) -> Tensor:
        modes = torch.stack([end.shape.modes for end in ends]).to(times.device)
        modes, turns = modes[:, None].expand(*times.shape, -1), np.array([e.turns for e in ends])
        space = ends[0].system.space(ends[0].resolution)
        for axis in np.flatnonzero(turns.any(0)).tolist():
            modes = space.translate(modes, times * times.new_tensor(turns[:, [axis]]), axis)
        return modes

    def later(self, duration: float) -> tuple["Wave", float]:
        if not any(self.turns):
            return self, duration
        move = self.system.space().translation(self.placed_turns * duration)
        return self.transformed(move), duration

    @classmethod
    def _splittings(
        cls, ends: Sequence[Self], symmetries: Generators, device: torch.device
    ) -> list[Splitting | None]:
        field = ends[0]._field_within(DENSE_SIZE // 2, symmetries, device)
        if field.size > DENSE_SIZE:
            return [end._leading_splitting(field.space.resolution, symmetries) for end in ends]
        results = []
        for part in in_passes(ends, field.size**2):
            frame, x, tangents = _in_own_frames(field, ends[part])
            free = own_parameters(ends[part], ends[0].system, device)
            jacobians = frame.jacobian(x, field.size, free)[:, 0]
            results += splittings(jacobians, tangents, None, field.unpack, field.space.resolution)
        return results

    def _leading_splitting(
        self, resolution: Resolution, symmetries: Generators
    ) -> Splitting | None:
        """For a large state, within the span of its leading eigenvectors."""
        frame, x, tangents = _in_own_frames(self.system.field(resolution, symmetries), [self])
        vectors = torch.from_numpy(spectrum(frame, self.shape).vectors)
        _, sizes, basis = torch.linalg.svd(torch.cat([vectors.real, vectors.imag]), False)
        basis = basis[sizes > 1e-6]
        along = frame.linearize(x.expand(1, len(basis), -1).contiguous())
        within = basis @ along.tangent(basis[None]).mT
        return split_within(frame, basis, within, tangents, None)


def _in_own_frames(field: VectorField, waves: Sequence[Wave]) -> tuple[VectorField, Tensor, Tensor]:
    """The field as each wave sees it, their (batch, 1, size) states, and their group tangents."""
    modes = torch.stack([wave.shape.modes for wave in waves])[:, None]
    x = field.adopt(States(modes, waves[0].resolution))
    turns = x.new_tensor([wave.turns for wave in waves])[:, list(field.shift_axes)]
    tangents = group_tangents(field, x[:, 0])
    does_move = tangents.norm(dim=-1, keepdim=True) > _UNIFORM * x.norm(dim=-1, keepdim=True)
    return in_frame(field, turns), x, tangents * does_move
