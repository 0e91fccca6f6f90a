"""Continuous piecewise polynomials on a finite interval, beyond which a curve rests at its ends."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.meshes import edges as edging
from torchorb.meshes.base import Hints, Mesh, Profile, Shortfall, Trace
from torchorb.meshes.legendre import Rule, gauss_rule, lobatto_rule, nodal_basis

DEGREE = 8  # high enough that ten digits take only a few dozen elements
_FITTING_ERROR = 3e-3  # as closely as a guess is worth following
_FITTING_ROUNDS = 12  # of halving, which reach a layer 4,000 times shorter than an element
_FEW_VALUES = 2**12  # up to here, fewer calls are worth a copy of all nodes around each time


@dataclass(frozen=True)
class ElementMesh(Mesh):
    """Each element has degree + 1 Gauss-Lobatto nodes, and shares its edges with its neighbours."""

    edges: Tensor
    """(batch, elements + 1)."""
    degree: int = DEGREE

    kind = "elements"
    most_sections = 16384 * DEGREE - 1

    @classmethod
    def single(cls, edges: np.ndarray, degree: int = DEGREE) -> "ElementMesh":
        return cls(torch.tensor(edges, dtype=torch.float64)[None], degree)

    @classmethod
    def following(
        cls, path: Callable[[Tensor], Tensor], edges: np.ndarray, on_ladder: bool = True
    ) -> "ElementMesh":
        """Halve elements until they hold a path, (count,) times -> (count, size), roughly.

        Noise cannot be held, so the number of elements at most quadruples.
        """
        most = 4 * len(edges)
        for _ in range(_FITTING_ROUNDS):
            mesh = cls.single(edges)
            x = path(mesh.times()[0])
            ranges = x.amax(0) - x.amin(0)
            scaled = x / ranges.clamp_min(1e-9 * float(ranges.max()) + 1e-300)
            errors = mesh.last_terms(scaled[None], 2)[0].nan_to_num().numpy()
            if errors.max() < _FITTING_ERROR or len(edges) > most:
                break
            edges = edging.split(edges, 1 + (errors > max(_FITTING_ERROR, 0.1 * errors.max())))
        if not on_ladder:
            return mesh
        return cls.single(edging.filled_to_ladder(mesh.edges.numpy(), errors[None])[0])

    @property
    def elements(self) -> int:
        return self.edges.shape[1] - 1

    @property
    def sections(self) -> int:
        return self.elements * self.degree - 1

    @cached_property
    def lengths(self) -> Tensor:
        return self.edges.diff(dim=1)

    @property
    def rule(self) -> Rule:
        return gauss_rule(self.degree, self.edges.device)

    def stretched(self, factors: Tensor) -> "ElementMesh":
        """Multiply each length, (batch, elements), working outwards from s = 0 to keep digits."""
        gains = self.lengths * (factors - 1)
        is_late = self.edges[:, :-1] + self.edges[:, 1:] > 0
        later, earlier = (gains * is_late).cumsum(1), (gains * ~is_late).flip(1).cumsum(1).flip(1)
        return ElementMesh(self.edges + (pad(later, (1, 0)) - pad(earlier, (0, 1))), self.degree)

    def by_element(self, x: Tensor) -> Tensor:
        """(..., nodes, size) -> a view (..., elements, degree + 1, size)."""
        return x.unfold(-2, self.degree + 1, self.degree).mT

    def _times_of(self, rule: Rule) -> Tensor:
        return self.edges[:, :-1, None] + self.lengths[..., None] * rule.points

    def _evaluated(self, x: Tensor, rule: Rule) -> tuple[Tensor, Tensor]:
        nodes = self.by_element(x)
        # Differences keep a large constant, or a short element, from adding to the rounding.
        changes = nodes - nodes[:, :, :1]
        slopes = (rule.slopes @ changes) / self.lengths[..., None, None]
        return (rule.values @ changes + nodes[:, :, :1]).flatten(1, 2), slopes.flatten(1, 2)

    def times(self) -> Tensor:
        nodes = self._times_of(lobatto_rule(self.degree, 1, self.edges.device))
        return torch.cat([nodes[..., :-1].flatten(1), self.edges[:, -1:]], dim=1)

    def slowed(self, factor: float, still: float) -> "ElementMesh":
        return ElementMesh(still + factor * (self.edges - still), self.degree)

    def weights(self) -> Tensor:
        return (self.lengths[..., None] * self.rule.weights).flatten(1)

    def sample(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._evaluated(x, self.rule)

    def at(self, x: Tensor, times: Tensor) -> Tensor:
        index = torch.searchsorted(self.edges[:, 1:-1].contiguous(), times.contiguous())
        offsets = (times - self.edges.gather(1, index)) / self.lengths.gather(1, index)
        basis = nodal_basis(self.degree, offsets.clamp(0, 1))
        if index.numel() * x.shape[-1] <= _FEW_VALUES:
            nodes = self.by_element(x).take_along_dim(index[..., None, None], 1)
            first = nodes[:, :, 0]
            return first + (basis[..., None] * (nodes - first[:, :, None])).sum(2)
        rows = (self.degree * index)[..., None].expand(-1, -1, x.shape[-1])
        first = x.gather(1, rows)
        result = first.clone()
        for node in range(1, self.degree + 1):
            result.addcmul_(basis[..., node, None], x.gather(1, rows + node) - first)
        return result

    def trace(self, x: Tensor, density: int) -> Trace:
        """Each edge comes twice, with the slope from either side."""
        rule = lobatto_rule(self.degree, density, x.device)
        weights = (self.lengths[..., None] * rule.weights).flatten(1)
        return Trace(self._times_of(rule).flatten(1), *self._evaluated(x, rule), weights)

    def last_terms(self, x: Tensor, count: int) -> Tensor:
        """The size of the last Legendre terms in each element: (batch, elements)."""
        series = gauss_rule(self.degree, x.device).series[-count:]
        return (series @ self.by_element(x)).flatten(2).norm(dim=2)

    def cell_errors(self, profile: Profile, in_defect: bool) -> Tensor:
        """Only the part of the residual that the slope of a polynomial cannot match is counted."""
        residual = profile.residual.unflatten(1, (self.elements, -1))
        rule = lobatto_rule(self.degree, residual.shape[2] // self.degree, residual.device)
        low, roots = rule.modal[:, : self.degree - 1], rule.weights.sqrt()[:, None]
        high = residual - (low / roots) @ ((low * roots).T @ residual)
        # Stiff rows turn a small error into a large residual, which the last term then bounds.
        integrated = self.lengths.to(residual.device) * high.norm(dim=-1).amax(2) / 4
        cells = integrated.minimum(self.last_terms(profile.nodes, 1)) / profile.extent[:, None]
        if in_defect:
            whole, unmatched = (
                profile.defect_of(part.flatten(1, 2)).view(part.shape[:3]).amax(2)
                for part in (residual, high)
            )
            cells = torch.maximum(cells, torch.minimum(whole, 3 * unmatched))
        return cells

    def shortfall(self, profile: Profile, in_defect: bool) -> Shortfall:
        times, x = profile.trace.times.cpu().numpy(), profile.trace.x
        leaving, arriving = (
            ((x - x[:, end, None]).norm(dim=-1) / profile.extent[:, None]).cpu().numpy()
            for end in (0, -1)
        )
        cuts = [edging.cut_of(-times[:, ::-1], leaving[:, ::-1]), edging.cut_of(times, arriving)]
        return Shortfall(self.cell_errors(profile, in_defect).cpu().numpy(), *np.stack(cuts, -1))

    def merged(self, shortfall: Shortfall, target: float) -> "ElementMesh":
        """A single mesh, without the edges that the target does not need."""
        is_spare = edging.mergeable(self.edges.numpy(), shortfall.cells / target, self.degree)
        return ElementMesh.single(self.edges.numpy()[~is_spare], self.degree)

    def refined(
        self, profile: Profile, shortfall: Shortfall, targets: np.ndarray, hints: Hints
    ) -> list["ElementMesh | None"]:
        tails, targets = hints.tails(), targets[:, None]
        is_enough = (shortfall.cells <= targets).all(1)
        is_enough &= (shortfall.tails <= np.minimum(targets, tails.longest_cut)).all(1)
        if is_enough.all():
            return [None] * len(targets)
        edges = self.edges.numpy()
        finer = edging.adapted(edges, self.degree, shortfall, hints.corners(), tails, targets)
        counts = np.isfinite(finer).sum(1)
        stays = is_enough | ((counts - 1) * self.degree - 1 > self.most_sections)
        return [
            None if keep else ElementMesh(torch.tensor(row[None, :count]), self.degree)
            for keep, row, count in zip(stays, finer, counts, strict=True)
        ]
