"""The cost on elements: the sum of the squared distances by which the flow strays in each.

An element of length h adds the mean of |h W r|², where W scales down the rows that relax within it.
Unlike J², this does not fall when a mismatch is spread over a longer time, so a curve gains nothing
by creeping along a neutral direction. It also makes every entry of the normal equations of order
one, from the shortest element to the longest.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.base import Free
from torchorb.linalg.cg import Operator, dot
from torchorb.linalg.condensation import Condensed, interior_first
from torchorb.meshes.elements import ElementMesh
from torchorb.meshes.legendre import gauss_rule, lobatto_rule
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import per_member
from torchorb.solvers.iterate import (
    Equations,
    Iterate,
    Jacobian,
    Scheme,
    row_scaling_for,
    times_vectors,
)
from torchorb.solvers.schemes.preconditioners import column_squares

_RIDGE = 1e-11  # keeps the factors definite; CG recovers the few softer directions
SMOOTH_TERMS = 3  # Legendre terms of a residual, which a solve removes on any mesh
_ALIGNED = 0.8  # the cosine between a curve and the flow, below which an element keeps its length
_TINY = 4  # components; a product for each element would then be mostly overhead


class _Reference(NamedTuple):
    """Matrices of the reference element, for steps carried times the roots of the nodes' masses."""

    roots: Tensor
    """Of the first `degree` nodes; an edge has the mass of two elements."""
    both: Tensor
    """Steps -> values, then slopes, at the Gauss points: (2 points, degree + 1)."""
    products: Tensor
    """Of each two nodes' rows of `both`, by `interior_first`: ((degree + 1)², points * 4)."""
    shares: Tensor
    """The part of each node's damping that falls to one element, in that order."""


@lru_cache(maxsize=8)
def _reference(degree: int, device: torch.device) -> _Reference:
    rule, order = gauss_rule(degree, device), interior_first(degree)
    shares = torch.ones(degree + 1, dtype=torch.float64, device=device)
    shares[::degree] = 0.5
    roots = (lobatto_rule(degree, 1, device).weights / shares).sqrt()
    both = torch.stack([rule.values, rule.slopes]) / roots
    ordered = both[..., order]
    products = torch.einsum("sqi,tqj,q->ijqst", ordered, ordered, rule.weights)
    return _Reference(
        roots[:-1], both.flatten(0, 1), products.reshape((degree + 1) ** 2, -1), shares[order]
    )


def _mesh(point: Iterate) -> ElementMesh:
    assert isinstance(point.mesh, ElementMesh)
    return point.mesh


def _durations(mesh: ElementMesh) -> Tensor:
    """The length of the element of each quadrature point: (batch, points, 1)."""
    return mesh.lengths.repeat_interleave(mesh.degree + 2, dim=1)[..., None]


def _assembled(mesh: ElementMesh, grams: Tensor, damping: Tensor) -> Tensor:
    """Element matrices from [h W A, -W]ᵀ [h W A, -W] at each point, (batch, points, 2 K, 2 K)."""
    reference, size, nodes = (
        _reference(mesh.degree, grams.device),
        grams.shape[-1] // 2,
        mesh.degree + 1,
    )
    batch = len(grams), mesh.elements
    pairs = grams.view(-1, mesh.degree + 2, 2, size, 2, size).transpose(-3, -2)
    if size <= _TINY:  # one product for all elements
        pairs = pairs.permute(0, 4, 5, 1, 2, 3).flatten(3).flatten(0, 2)
        blocks = (pairs @ reference.products.T).view(-1, size, size, nodes, nodes)
        blocks = blocks.permute(0, 3, 1, 4, 2)
    else:
        blocks = reference.products @ pairs.reshape(len(pairs), -1, size**2)
        blocks = blocks.view(-1, nodes, nodes, size, size).transpose(-3, -2)
    matrices = blocks.reshape(*batch, nodes * size, nodes * size)
    ridge = per_member(damping + _RIDGE) * reference.shares.repeat_interleave(size)
    matrices.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return matrices


def one_by_one(solve: Operator) -> Operator:
    """For (batch, nodes, coordinates), from a solver that takes each coordinate as a member."""
    return lambda r: solve(r.mT.flatten(0, 1)[..., None]).reshape(len(r), r.shape[-1], -1).mT


def side_by_side(solvers: Sequence[Operator], count: int) -> Operator:
    """One solver for all coordinates; or one for the first `count`, and one for the rest."""
    if len(solvers) == 1:
        return solvers[0]
    return lambda r: torch.cat([solvers[0](r[..., :count]), solvers[1](r[..., count:])], dim=-1)


@dataclass(frozen=True)
class OnElements(Scheme):
    """`row_scaling` holds, for each point, W on the coupled coordinates flattened, and then the
    diagonal of W on the rest.

    With `stretches`, each element's length is an unknown too. A curve of the right shape on a wrong
    clock is then one linear step from the orbit, where moving its states would take hundreds. The
    cost is quadratic in a length, so those unknowns are eliminated element by element.
    """

    stretches: bool = False
    stretch_damping: float = 0.0
    """The cost of doubling an element's length, however little ground it covers."""

    def _stretching(self, point: Iterate, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By element: the weighted rows, their change when it doubles in length, and the damped
        square of that change.

        The damping keeps edges from sliding far along the curve for no more than the mesh's own
        error, and elements at rest from being stretched by rounding.
        """
        rows, column = (
            self.weigh(point, point.x, each).view(len(point), _mesh(point).elements, -1)
            for each in (point.residual, point.residual + point.velocity)
        )
        # Where the curve does not yet run with the flow, the best length would be none at all.
        cosine = torch.cosine_similarity(column, column - rows, dim=-1, eps=1e-150)
        column = column * (cosine > _ALIGNED)[..., None]
        squares, mean = column.square().sum(-1, keepdim=True), rows.square().sum(-1).mean(1)
        relative = mean.sqrt() / point.extent()
        squares = squares * per_member(1 + damping + relative)
        return rows, column, squares + per_member(mean + self.stretch_damping)

    def without_stretches(self, point: Iterate, damping: Tensor) -> tuple[Tensor | None, Operator]:
        """The weighted rows of a unit stretch of each element, and the map P on weighted rows r
        for which |P r|² is the cost that the best stretches leave.
        """
        if not self.stretches:
            return None, lambda rows: rows
        _, column, squares = self._stretching(point, damping)
        column = column * squares.clamp_min(1e-300).rsqrt()
        # I - dual columnᵀ is the square root of I - column columnᵀ.
        dual = column / (1 + (1 - column.square().sum(-1, keepdim=True)).clamp_min(0).sqrt())

        def project(rows: Tensor) -> Tensor:
            flat = rows.reshape(dual.shape)
            return (flat - dual * (column * flat).sum(-1, keepdim=True)).view_as(point.residual)

        return column.view_as(point.residual), project

    def retimed(self, point: Iterate, damping: Tensor) -> Iterate:
        if not self.stretches:
            return point
        mesh, (rows, column, squares) = _mesh(point), self._stretching(point, damping)
        change = -(rows * column).sum(-1) / squares[..., 0]
        moved = mesh.stretched(1 + change.nan_to_num(0, 0, 0).clamp(-0.7, 3))
        velocity = point.velocity * _durations(mesh) / _durations(moved)
        residual = point.residual + point.velocity - velocity
        return replace(point, mesh=moved, velocity=velocity, residual=residual)

    def row_scaling(self, point: Iterate, jacobian: Callable[[], Jacobian], free: Free) -> Tensor:
        times = _durations(_mesh(point)) / _mesh(point).degree
        parts = []
        if (blocks := jacobian().blocks) is not None:
            scaled = blocks * times[..., None]
            parts.append(row_scaling_for(scaled @ scaled.mT).flatten(2))
        if self.coupled < self.field.size:
            rates = self.field.rates(point.x, free)[..., self.coupled :]
            parts.append((1 + (times * rates) ** 2).rsqrt())
        return torch.cat(parts, dim=-1)

    def _split(self, row_scaling: Tensor | None) -> tuple[Tensor, Tensor]:
        assert row_scaling is not None
        leading, rest = row_scaling.tensor_split([self.coupled**2], dim=-1)
        return leading.unflatten(-1, (self.coupled, self.coupled)), rest

    def _scale_rows(
        self, row_scaling: Tensor | None, rows: Tensor, transpose: bool = False
    ) -> Tensor:
        matrices, diagonal = self._split(row_scaling)
        leading = times_vectors(matrices.mT if transpose else matrices, rows[..., : self.coupled])
        if self.coupled == self.field.size:
            return leading
        return torch.cat([leading, diagonal * rows[..., self.coupled :]], dim=-1)

    def _root_weights(self, mesh: ElementMesh) -> Tensor:
        return mesh.rule.weights.sqrt().repeat(mesh.elements)[:, None]

    def damping_unit(self, point: Iterate) -> Tensor:
        return torch.ones_like(point.cost)

    def weigh(self, point: Iterate, x: Tensor, residual: Tensor) -> Tensor:
        mesh = _mesh(point)
        weights = _durations(mesh) * self._root_weights(mesh)
        return self._scale_rows(point.row_scaling, point.balanced(residual)) * weights

    def weigh_ends(self, point: Iterate, residual: Tensor) -> Tensor:
        assert point.row_scaling is not None
        outermost = point.row_scaling[:, :: point.row_scaling.shape[1] - 1]
        return self._scale_rows(outermost, point.balanced(residual)) * per_member(
            point.terms.time_scale
        )

    def node_weights(self, point: Iterate) -> Tensor:
        mesh = _mesh(point)
        return _reference(mesh.degree, point.x.device).roots.repeat(mesh.elements)[1:, None]

    def phase_condition(self, point: Iterate, at_zero: bool = False) -> Tensor:
        """The direction of the flow at the edge that covers most ground, or is nearest s = 0.

        Penalising steps along it fixes the shift in time, which would otherwise slide the curve to
        wherever the mesh suits it best. Shape (batch, elements - 1, coupled).
        """
        degree = _mesh(point).degree
        x = point.balanced(point.x)[..., : self.coupled]
        chords = x[:, degree + 1 :: degree] - x[:, degree - 1 : -degree : degree]
        sizes = torch.linalg.vector_norm(chords, dim=-1, keepdim=True)
        merit = -_mesh(point).edges[:, 1:-1, None].abs() if at_zero else sizes
        chosen = torch.zeros_like(sizes).scatter_(1, merit.argmax(1, keepdim=True), 1.0)
        return chords * chosen / sizes.clamp_min(1e-300)

    def _preconditioner(
        self,
        point: Iterate,
        jacobian: Jacobian,
        damping: Tensor,
        phase: Tensor,
        relief: Tensor | None,
        free: Free,
    ) -> Operator:
        """Exact on the coupled coordinates, and on each of the others by itself."""
        count, others, solvers = self.coupled, self.field.size - self.coupled, list[Operator]()
        if jacobian.blocks is not None:
            elements = self.coupled_matrices(point, jacobian.blocks, damping, phase, relief)
            solvers.append(Condensed(elements, count).solve)
        if others:
            single = Condensed(self.single_matrices(point, jacobian, damping, free), 1)
            solvers.append(one_by_one(single.solve))
        return side_by_side(solvers, count)

    def coupled_matrices(
        self,
        point: Iterate,
        blocks: Tensor,
        damping: Tensor,
        phase: Tensor,
        relief: Tensor | None = None,
    ) -> Tensor:
        """The normal equations of the coupled coordinates, element by element.

        Each element's matrix loses the square of its `relief`, the pull of a unit stretch on its
        nodes: (batch, elements, degree + 1, size).
        """
        mesh, count, (matrices, _) = _mesh(point), self.coupled, self._split(point.row_scaling)
        rows = torch.cat([matrices @ blocks * _durations(mesh)[..., None], -matrices], dim=-1)
        elements = _assembled(mesh, rows.mT @ rows, damping)
        elements[:, :-1, -count:, -count:] += phase[..., None] * phase[..., None, :]
        if relief is not None:
            relief = relief[:, :, interior_first(mesh.degree)].flatten(2)
            elements.addcmul_(relief[..., None], relief[..., None, :], value=-1)
        return elements

    def single_matrices(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> Tensor:
        """Those of each other coordinate by itself, as members of a larger batch."""
        mesh, count, (_, diagonal) = _mesh(point), self.coupled, self._split(point.row_scaling)
        rates = self.field.rates(point.x, free)
        squares = column_squares(jacobian.along.adjoint, rates, point.residual)[..., count:]
        entries = torch.stack([_durations(mesh) ** 2 * squares * diagonal**2, diagonal**2], dim=-1)
        grams = torch.diag_embed(entries.transpose(1, 2).flatten(0, 1))
        return _assembled(mesh, grams, damping.repeat_interleave(self.field.size - count))

    def element_maps(self, point: Iterate, along: Linearization) -> Linearization:
        """From steps of all nodes to weighted rows; and back, to each element's own nodes."""
        mesh = _mesh(point)
        both = _reference(mesh.degree, point.x.device).both
        durations, roots = _durations(mesh), self._root_weights(mesh)

        def tangent(y: Tensor) -> Tensor:
            values, slopes = (both @ mesh.by_element(y)).chunk(2, dim=2)
            change = along.tangent(values.flatten(1, 2)) * durations - slopes.flatten(1, 2)
            return self._scale_rows(point.row_scaling, change) * roots

        def by_node(rows: Tensor) -> Tensor:
            r = self._scale_rows(point.row_scaling, rows * roots, transpose=True)
            parts = [along.adjoint(r * durations), -r]
            return both.T @ torch.cat([p.unflatten(1, (mesh.elements, -1)) for p in parts], dim=2)

        return Linearization(tangent, by_node)

    def equations(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, free: Free
    ) -> Equations:
        mesh, (tangent, by_node) = _mesh(point), self.element_maps(point, jacobian.along)
        degree = mesh.degree
        shape, at_edges = (len(point), mesh.sections, self.field.size), self.phase_condition(point)
        phase = point.x.new_zeros(shape)
        phase[:, degree - 1 :: degree, : self.coupled] = at_edges
        phase = phase.flatten(1)
        column, project = self.without_stretches(point, damping)
        relief = None if column is None else by_node(column)
        inverse = self._preconditioner(point, jacobian, damping, at_edges, relief, free)

        def pull_back(rows: Tensor) -> Tensor:
            nodes = by_node(project(rows))
            nodes[:, :-1, -1] += nodes[:, 1:, 0]
            return nodes[:, :, 1:].flatten(1, 2)[:, :-1].flatten(1)

        def normal(z: Tensor) -> Tensor:
            image = pull_back(project(tangent(pad(z.view(shape), (0, 0, 1, 1)))))
            return image.addcmul_(damping[:, None], z).addcmul_(phase, dot(phase, z))

        return Equations(pull_back, normal, lambda r: inverse(r.view(shape)).flatten(1), project)

    def _terms(self, point: Iterate, residual: Tensor) -> Tensor:
        """The size of each Legendre term of h W r: (batch, elements, degree + 2)."""
        mesh = _mesh(point)
        rows = self.weigh(point, point.x, residual).unflatten(1, (mesh.elements, -1))
        return torch.linalg.vector_norm(mesh.rule.modal.T @ rows, dim=-1)

    def misfit(self, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        x, degree, extent = point.x, _mesh(point).degree, point.extent()
        terms = self._terms(point, point.residual) / per_member(extent)
        outermost = torch.stack([x[:, degree] - x[:, 0], x[:, -1 - degree] - x[:, -1]], dim=1)
        cut = torch.linalg.vector_norm(point.balanced(outermost), dim=-1).amax(1) / extent
        return terms[..., :SMOOTH_TERMS].amax((1, 2)), terms[..., -3:].amax((1, 2)), cut

    def jumps(self, point: Iterate, residual: Tensor, free: Free) -> Tensor:
        return self._terms(point, residual)[..., :SMOOTH_TERMS].amax(-1)
