"""How an ODE's orbit, and the bounded solution of its adjoint equation, meet the ends."""

import math
from functools import cached_property

import numpy as np
import torch

from torchorb.ends.routes import Route
from torchorb.meshes.curves import Curves
from torchorb.meshes.edges import split

_FAR, _NEAR = 0.3, 1e-5  # of the curve's extent
_DECAYS = 10  # e-foldings along a tail, after which only its slowest direction is left
# Of the adjoint's integration, in its fastest time scale; and their most.
_LONGEST_STEP, _MOST_STEPS = 8, 5000
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6  # the nodes of Gauss's two-stage method
_MIX = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6  # and its coefficients


class Geometry:
    """Ends are numbered 0 and 1. Vectors are in the coordinates of the route's field."""

    def __init__(self, route: Route, curve: Curves) -> None:
        self.route, self.curve, self.field = route, curve, route.field()
        self.spectra = route.spectra()
        x = self.field.pack(curve.modes[0]).numpy()
        self._gaps = x - x[[0, -1], None]
        self._distances = np.linalg.norm(self._gaps, axis=-1)
        self.extent = float(self._distances[0].max())
        # The outermost nodes of a rational grid are at infinity.
        self._times = curve.mesh.times()[0].numpy()

    def leading(self, end: int) -> np.ndarray:
        """The numbers of the eigenvalues by which an orbit can meet an end, slowest first."""
        return self.spectra[1].stable if end else self.spectra[0].unstable[::-1]

    def _crossing(self, end: int, share: float) -> int:
        """The node at which the curve is last this far out, on its way to an end."""
        outside = np.flatnonzero(self._distances[end] >= share * self._distances[end].max())
        return int(np.clip(outside[-end], 1, len(self._times) - 2))

    def _part(self, end: int, index: int, vector: np.ndarray, dual: bool = False) -> np.ndarray:
        """A vector's part along one eigenvector, or along one of the transposed Jacobian."""
        right = self.spectra[end].vectors
        left = np.linalg.pinv(right.T)
        measure, along = (right, left) if dual else (left, right)
        return (measure[index] @ vector) * along[index]

    def slow_share(self, end: int) -> float:
        """How much of the tail runs along the slowest direction: about one, unless avoided."""
        gap = self._gaps[end, self._crossing(end, 1e-3)]
        return float(
            np.linalg.norm(self._part(end, self.leading(end)[0], gap)) / np.linalg.norm(gap)
        )

    def neutral_offset(self, end: int) -> float:
        """How far a tail still is from its fold once its hyperbolic part has died; else NaN."""
        spectrum, leading = self.spectra[end], self.leading(end)
        if len(spectrum.null) != 1 or not len(leading):
            return np.nan
        distances, index = self._distances[end], self._crossing(end, _FAR)
        pair = [index + (1 if end else -1), index]
        time = np.interp(_FAR * distances.max(), distances[pair], self._times[pair])
        for _ in range(3):  # Newton's method, since a limit needs this to be smooth
            nudge = 1e-4 * abs(np.diff(self._times[pair])[0])
            near = np.linalg.norm(self._gap_at(end, [time, time + nudge]), axis=1)
            time -= (near[0] - _FAR * distances.max()) * nudge / (near[1] - near[0])
        gap = self._gap_at(end, [time - _DECAYS / spectrum.values[leading[0]].real])[0]
        return float(np.linalg.norm(self._part(end, spectrum.null[0], gap)))

    def _gap_at(self, end: int, times: list[float]) -> np.ndarray:
        states = self.curve.at(torch.tensor([times], dtype=torch.float64))[0]
        return self.field.pack(states - self.curve.modes[0, -end]).numpy()

    def tail_amplitude(self, end: int, error: float) -> np.ndarray:
        """The vector q in u - end ≈ q exp(rate t), for the slowest rate; zero if within `error`."""
        index, (far, near) = self.leading(end)[0], (self._crossing(end, s) for s in (_FAR, _NEAR))
        part = self._part(end, index, self._gaps[end, near]).real
        if np.linalg.norm(part) < max(1e-4 * _NEAR, 3 * error) * self.extent:
            return 0 * part
        rate = self.spectra[end].values[index].real
        return part * math.exp(min(rate * (self._times[far] - self._times[near]), 300))

    def adjoint_amplitude(self, end: int) -> np.ndarray | None:
        """The same for the bounded solution of dφ/dt = -Aᵀ φ on a loop, whose sign is arbitrary.

        It is returned as the outer product with φ halfway along, which has no such freedom.
        It is None where the two rates are too far apart to tell.
        """
        if self._adjoint is None:
            return None
        spectrum, (middle, tails) = self.spectra[end], self._adjoint
        index = spectrum.unstable[-1] if end else spectrum.stable[0]
        direction, growth, duration = tails[end]
        part = self._part(end, index, direction, dual=True).real
        if not np.linalg.norm(part) > 1e-8:
            return np.zeros(self.field.size**2)
        exponent = growth + spectrum.values[index].real * duration
        return np.outer(middle, part).ravel() * math.exp(np.clip(exponent, -300, 300))

    def _propagators(self, times: np.ndarray) -> np.ndarray:
        """Of dv/dt = A v between successive times, by a commutator-free Magnus rule of order 4."""
        steps, field = np.diff(times)[:, None], self.field
        states = self.curve.at(torch.tensor(times[:-1, None] + steps * _GAUSS).view(1, -1))
        blocks = field.jacobian(field.pack(states), field.size)[0].unflatten(0, (-1, 2))
        halves = torch.linalg.matrix_exp(
            torch.einsum(
                "ab,kbij,k->kaij", torch.tensor(_MIX), blocks, torch.tensor(steps[:, 0])
            ).contiguous()
        )
        return (halves[:, 1] @ halves[:, 0]).nan_to_num(0, 0, 0).numpy()

    @cached_property
    def _adjoint(self) -> tuple[np.ndarray, list[tuple[np.ndarray, float, float]]] | None:
        """Unit φ halfway along; and near each end its direction, log size, and time from there.

        φ is normal to both manifolds. The unstable one's tangents are carried forwards and the
        stable one's normals backwards, which are the senses in which neither is lost to rounding.
        """
        first, last = (self._crossing(end, 1e-2 * _NEAR) for end in (0, 1))
        times, x = self._times[first : last + 1], self._gaps[0, first : last + 1]
        travelled = np.linalg.norm(np.diff(x, axis=0), axis=1).cumsum()
        half = int(np.searchsorted(travelled, travelled[-1] / 2))
        # Over a longer step, rounding in the leading growth would swamp the leading decay.
        spread = max(abs(self.spectra[end].values[self.leading(end)[0]].real) for end in (0, 1))
        parts = np.ceil(np.diff(times) * spread / _LONGEST_STEP).astype(int)
        if parts.sum() > _MOST_STEPS:
            return None
        times, half = split(times, parts), int(parts[:half].sum())
        steps, (origin, destination) = self._propagators(times), self.spectra

        tangents = [_real_basis(origin.vectors[origin.unstable])]
        for step in steps[:half]:
            tangents.append(np.linalg.qr(step @ tangents[-1])[0])
        normals = _real_basis(np.linalg.pinv(destination.vectors.T)[destination.unstable])
        outermost, stretches = normals, []
        for step in steps[half:][::-1]:
            normals, stretch = np.linalg.qr(step.T @ normals)
            stretches.append(stretch)
        weights = np.linalg.svd(tangents[-1].T @ normals)[2][-1]
        middle = earlier = normals @ weights

        before = after = 0.0
        for step, frame in zip(steps[:half][::-1], tangents[-2::-1], strict=True):
            earlier = step.T @ earlier
            earlier, before = _unit(earlier - frame @ (frame.T @ earlier), before)
        for shrink in np.linalg.pinv(np.array(stretches[::-1])):
            weights, after = _unit(shrink @ weights, after)
        return middle, [
            (earlier, before, times[0] - times[half]),
            (outermost @ weights, after, times[-1] - times[half]),
        ]


def _real_basis(rows: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span complex rows which come in conjugate pairs."""
    return np.linalg.svd(np.vstack([rows.real, rows.imag]).T)[0][:, : len(rows)]


def _unit(vector: np.ndarray, log_size: float) -> tuple[np.ndarray, float]:
    length = float(np.linalg.norm(vector)) + 1e-300
    return vector / length, log_size + math.log(length)
