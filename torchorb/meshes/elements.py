"""Continuous piecewise polynomials on a finite interval, beyond which a curve rests at its ends."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.meshes import edges as edging
from torchorb.meshes.base import Hints, Mesh, Profile, Shortfall, Trace
from torchorb.meshes.legendre import Rule, gauss_rule, lobatto_rule, nodal_basis

DEGREE = 8
_FITTING_ERROR = 3e-3  # as closely as a guess is worth following
_FITTING_ROUNDS = 12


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
            errors = mesh._last_terms(scaled, 2).nan_to_num().numpy()
            if errors.max() < _FITTING_ERROR or len(edges) > most:
                break
            edges = edging.split(edges, 1 + (errors > max(_FITTING_ERROR, 0.1 * errors.max())))
        return (
            cls.single(edging.filled_to_ladder(mesh.edges[0].numpy(), errors))
            if on_ladder
            else mesh
        )

    @property
    def elements(self) -> int:
        return self.edges.shape[1] - 1

    @property
    def sections(self) -> int:
        return self.elements * self.degree - 1

    @property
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
        rows = (self.degree * index)[..., None].expand(-1, -1, x.shape[-1])
        first = x.gather(1, rows)
        result = first.clone()
        for node in range(1, self.degree + 1):
            result.addcmul_(basis[..., node, None], x.gather(1, rows + node) - first)
        return result

    def trace(self, x: Tensor, density: int) -> Trace:
        """Each edge comes twice, with the slope from either side."""
        rule = lobatto_rule(self.degree, density, x.device)
        values, slopes = self._evaluated(x[None], rule)
        weights = self.lengths[0, :, None] * rule.weights
        return Trace(self._times_of(rule).flatten(), values[0], slopes[0], weights.flatten())

    def _last_terms(self, x: Tensor, count: int) -> Tensor:
        """The size of the last Legendre terms of a single curve, in each element."""
        series = gauss_rule(self.degree, x.device).series[-count:]
        return (series @ self.by_element(x)).flatten(1).norm(dim=1)

    def cell_errors(self, profile: Profile, in_defect: bool) -> Tensor:
        """Only the part of the residual that the slope of a polynomial cannot match is counted."""
        residual = profile.residual.unflatten(0, (self.elements, -1))
        rule = lobatto_rule(self.degree, residual.shape[1] // self.degree, residual.device)
        low, roots = rule.modal[:, : self.degree - 1], rule.weights.sqrt()[:, None]
        high = residual - (low / roots) @ ((low * roots).T @ residual)
        # Stiff rows turn a small error into a large residual, which the last term then bounds.
        lengths = self.lengths[0].to(residual.device)
        integrated = lengths * high.norm(dim=-1).amax(1) / 4
        cells = torch.minimum(integrated, self._last_terms(profile.nodes, 1)) / profile.extent
        if in_defect:
            whole, unmatched = (profile.defect_of(part).amax(1) for part in (residual, high))
            cells = torch.maximum(cells, torch.minimum(whole, 3 * unmatched))
        return cells

    def shortfall(self, profile: Profile, in_defect: bool) -> Shortfall:
        cells, (first, last) = self.cell_errors(profile, in_defect), _tails(profile)
        return Shortfall(cells.cpu().numpy(), (first.remainder, last.remainder))

    def merged(self, shortfall: Shortfall, target: float) -> "ElementMesh":
        edges = self.edges[0].numpy()
        spare = edging.mergeable(edges, shortfall.cells / target, self.degree)
        return ElementMesh.single(np.setdiff1d(edges, spare), self.degree)

    def refined(
        self, profile: Profile, shortfall: Shortfall, target: float, hints: Hints
    ) -> "ElementMesh":
        edges, excess, tails = self.edges[0].numpy(), shortfall.cells / target, hints.tails()
        cuts, allowed = _tails(profile), [min(target, tail.longest_cut) for tail in tails]
        if excess.max() <= 1 and all(np.less_equal(shortfall.tails, allowed)):
            return self
        finer = edging.adapted(edges, excess, self.degree, hints.corners(), cuts, tails, target)
        fits = (len(finer) - 1) * self.degree - 1 <= self.most_sections
        return ElementMesh.single(finer, self.degree) if fits else self


def _tails(profile: Profile) -> tuple[edging.Cut, edging.Cut]:
    times, x = profile.trace.times.cpu().numpy(), profile.trace.x
    leaving, arriving = (
        (x - end).norm(dim=-1).cpu().numpy() / profile.extent for end in x[[0, -1]]
    )
    return edging.Cut.of(-times[::-1], leaving[::-1]), edging.Cut.of(times, arriving)
