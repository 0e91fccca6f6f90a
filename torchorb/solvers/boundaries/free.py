"""Curves of finite duration, whose first and last node are unknowns that must meet `Conditions`.

Such a curve lies on elements. Its `values` are its free parameters, and then a shift along each
axis that it may move along. Its further unknowns are those, and the stretches of its duration.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.base import VectorField
from torchorb.errors import InputError
from torchorb.linalg.cg import Operator, dot
from torchorb.linalg.condensation import Unpinned
from torchorb.meshes.conversion import mesh_of
from torchorb.meshes.curves import Curves
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime import autodiff
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import squared_norm
from torchorb.runtime.memory import available_bytes
from torchorb.solvers.iterate import Conditions, Iterate, Jacobian, Scheme, Terms, end_sections
from torchorb.solvers.levenberg import Model
from torchorb.solvers.problem import CurveProblem, Ends, Linearised, Unknowns
from torchorb.solvers.schemes.elements import OnElements, one_by_one, side_by_side

_ALL_COUPLED = 16  # a field with no more coordinates gets exact steps
_MOST_COUPLED, _MOST_OF_ODE = 96, 256  # beyond these, factoring the blocks costs more than it saves
_PER_ENTRY, _PER_VALUE = 300, 400  # numbers that a step holds for each element


def elements_of(point: Iterate) -> ElementMesh:
    assert isinstance(point.mesh, ElementMesh)
    return point.mesh


def _conditions(terms: Terms) -> Conditions:
    assert terms.conditions is not None
    return terms.conditions


def _units(point: Iterate) -> Tensor:
    return torch.ones_like(point.x[:, :1]) if point.units is None else point.units


def on_elements_only(point: Iterate, inner_map: Operator) -> Operator:
    """For flat rows, those of the elements and then of the ends, which stay as they are."""

    def apply(rows: Tensor) -> Tensor:
        inner, outer = rows.tensor_split([point.residual[0].numel()], dim=1)
        return torch.cat([inner_map(inner).flatten(1), outer], dim=1)

    return apply


class FreeEnds(Ends):
    def prepared(self, terms: Terms, units: Tensor) -> Terms:
        return replace(terms, conditions=_conditions(terms).in_units(units))

    def residual(self, problem: CurveProblem, point: Iterate) -> Tensor:
        ends, free = end_sections(point.x), problem.named(point.values, point.terms)
        return _conditions(point.terms).residual(ends, point.values, _units(point), free)

    def rows(self, scheme: Scheme, point: Iterate, residual: Tensor) -> Tensor:
        return residual

    def gap(self, point: Iterate, residual: Tensor) -> Tensor:
        return residual.norm(dim=1)

    def misfit(self, scheme: Scheme, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        assert point.end_residual is not None
        inner, truncation, _ = scheme.misfit(point)
        at_ends = self.gap(point, point.end_residual) / point.extent()
        return inner.maximum(at_ends), truncation, 0 * inner + _conditions(point.terms).own_error()

    def linearised(
        self, problem: CurveProblem, point: Iterate, jacobian: Jacobian, damping: Tensor
    ) -> Linearised:
        return _Linearisation(problem, point, jacobian, damping).damped()


class _Linearisation:
    """At one point. Steps hold all nodes, and rows those of the elements and then of the ends."""

    def __init__(
        self, problem: CurveProblem, point: Iterate, jacobian: Jacobian, damping: Tensor
    ) -> None:
        assert isinstance(problem.scheme, OnElements) and point.end_residual is not None
        self.problem, self.scheme, self.field = problem, problem.scheme, problem.field
        self.point, self.mesh, self.end_rows = point, elements_of(point), point.end_residual
        self.conditions, self.units = _conditions(point.terms), _units(point)
        self.free = problem.named(point.values, point.terms)
        inner, degree = self.scheme.node_weights(point), self.mesh.degree
        self.weights = torch.cat([inner[degree - 1 : degree], inner, inner[degree - 1 : degree]])
        self.jacobian, self.damping = jacobian, damping
        self.elements = self.scheme.element_maps(point, jacobian.along)
        column, project = self.scheme.without_stretches(point, damping)
        self.relief = None if column is None else self.elements.adjoint(column)
        self._projected = project if column is None else on_elements_only(point, project)

    def _rows_at(self, point: Iterate) -> Tensor:
        assert point.end_residual is not None
        inner = self.scheme.weigh(point, point.x, point.residual)
        return torch.cat([inner.flatten(1), point.end_residual], dim=1)

    def _at_ends(self, *copies: int) -> Linearization:
        """Of the conditions, for flat changes of both ends and then of the values."""
        point, size = self.point, self.field.size
        flat = torch.cat([end_sections(point.x).flatten(1), point.values], dim=1)

        def rows(each: Tensor) -> Tensor:
            ends = each[..., : 2 * size].unflatten(-1, (2, size))
            return self.conditions.residual(ends, each[..., 2 * size :], self.units, self.free)

        return autodiff.linearize(rows, flat.expand(*copies, *flat.shape).contiguous())

    def _node_maps(self, at_ends: Linearization) -> Linearization:
        point = self.point
        (tangent, by_node), extra = self.elements, point.values
        scales = self.units / self.weights[0]

        def forward(z: Tensor) -> Tensor:
            y = z.view(point.x.shape)
            ends = torch.cat([(end_sections(y) * scales).flatten(1), 0 * extra], dim=1)
            return torch.cat([tangent(y).flatten(1), at_ends.tangent(ends)], dim=1)

        def backward(rows: Tensor) -> Tensor:
            inner, outer = rows.tensor_split([point.residual[0].numel()], dim=1)
            parts = by_node(inner.reshape(point.residual.shape))
            parts[:, :-1, -1] += parts[:, 1:, 0]
            nodes = torch.cat([parts[:, :1, 0], parts[:, :, 1:].flatten(1, 2)], dim=1)
            pulled = at_ends.adjoint(outer)[:, : 2 * self.field.size]
            end_sections(nodes).add_(pulled.unflatten(1, (2, -1)) * scales)
            return nodes.flatten(1)

        return Linearization(forward, backward)

    def _preconditioner(self, phase: Tensor) -> Operator:
        jacobian, damping = self.jacobian, self.damping
        point, scheme, count, size = self.point, self.scheme, self.scheme.coupled, self.field.size
        assert jacobian.blocks is not None
        weight, axes = self.weights[0], torch.eye(count, size).to(point.x)
        moves = torch.block_diag(axes, axes)[:, None] * self.units[:, 0].repeat(1, 2) / weight
        columns = self._at_ends(2 * count).tangent(pad(moves, (0, point.values.shape[1])))
        ends = columns.transpose(0, 1) @ columns.permute(1, 2, 0)
        elements = scheme.coupled_matrices(point, jacobian.blocks, damping, phase, self.relief)
        solvers: list[Operator] = [Unpinned(elements, count, ends, self.conditions.is_ring).solve]
        if count < size:  # these decay, so the conditions hold them at the start
            single = scheme.single_matrices(point, jacobian, damping, self.free)
            held = torch.diag(pad(weight**-2, (0, 1))).expand(len(single), 2, 2)
            solvers.append(one_by_one(Unpinned(single, 1, held).solve))
        solve = side_by_side(solvers, count)
        return lambda r: solve(r.view(point.x.shape)).flatten(1)

    def _stretches(self) -> Tensor:
        """Those of the conditions, which do nothing where each element has its own."""
        return self.conditions.stretches(self.mesh) * (self.relief is None)

    def _columns(self, nodes: Operator, at_ends: Operator) -> Tensor:
        """The change of the rows with each of the values, and then with each stretch."""
        point, field, scheme, mesh, columns = self.point, self.field, self.scheme, self.mesh, []
        effect = autodiff.linearize(
            lambda v: field.rhs(point.states, self.problem.named(v, point.terms)), point.values
        )
        for index, unit in enumerate(torch.eye(point.values.shape[1]).to(point.x)):
            direction = unit.expand_as(point.values)
            outer = at_ends(pad(direction, (2 * field.size, 0)))
            if index < len(self.problem.free):
                inner = scheme.weigh(point, point.x, effect.tangent(direction))
                columns.append(torch.cat([inner.flatten(1), outer], dim=1))
                continue
            axis = self.problem.shift_axes[index - len(self.problem.free)]
            slide = field.pack(field.space.translation_rate(field.unpack(point.x), axis))
            lift = point.balanced(slide) * self.conditions.dragged(mesh)[..., None]
            moved = nodes((lift * self.weights).flatten(1))
            columns.append(moved + pad(outer, (point.residual[0].numel(), 0)))
        flow = scheme.weigh(point, point.x, point.residual + point.velocity)
        others = self.end_rows.shape[1]
        for shares in self._stretches().unbind(1):
            inner = flow.view(len(point), mesh.elements, -1) * shares[..., None]
            columns.append(pad(inner.flatten(1), (0, others)))
        return torch.stack(list(map(self._projected, columns)), dim=1)

    def _moved(self, step: Tensor, changes: Tensor) -> Iterate:
        point, field, mesh, count = self.point, self.field, self.mesh, self.point.values.shape[1]
        x = point.x + point.plain(step.view(point.x.shape) / self.weights)
        shifts = changes[:, len(self.problem.free) : count].unbind(1)
        for axis, shift in zip(self.problem.shift_axes, shifts, strict=True):
            amounts = self.conditions.dragged(mesh) * shift[:, None]
            x = field.pack(field.space.translate(field.unpack(x), amounts, axis))
        growth = (changes[:, None, count:] @ self._stretches())[:, 0]
        retimed = replace(point, mesh=mesh.stretched(growth.clamp(-1, 1).exp()))
        moved = self.problem.sampled(retimed, x, point.values + changes[:, :count])
        return self.problem.weighed(self.scheme.retimed(moved, self.damping))

    def damped(self) -> Linearised:
        point, degree, at_ends = self.point, self.mesh.degree, self._at_ends()
        plain, damping = self._node_maps(at_ends), self.damping
        nodes = Linearization(
            lambda z: self._projected(plain.tangent(z)), lambda r: plain.adjoint(self._projected(r))
        )
        at_edges = self.scheme.phase_condition(point, at_zero=not self.conditions.is_ring)
        phase = torch.zeros_like(point.x)
        phase[:, degree:-1:degree, : self.scheme.coupled] = at_edges
        phase, whole = phase.flatten(1), self._rows_at(point)
        rows = self._projected(whole)
        bonus = 0.0 if rows is whole else squared_norm(whole) - squared_norm(rows)

        def normal(z: Tensor) -> Tensor:
            image = nodes.adjoint(nodes.tangent(z))
            return image.addcmul_(damping[:, None], z).addcmul_(phase, dot(phase, z))

        inverse = self._preconditioner(at_edges)
        model = Model(point, damping, -nodes.adjoint(rows), normal, inverse, lambda _: point, bonus)
        columns, along_arclength = self._columns(plain.tangent, at_ends.tangent), None
        if (
            arclength := point.terms.arclength
        ):  # its direction is normal to the curve's translations
            stretches = columns.shape[1] - point.values.shape[1]
            inner = (point.plain(arclength.along) / self.weights).flatten(1)
            along_arclength = inner, pad(arclength.along_values, (0, stretches))
        unknowns = Unknowns(columns, self._moved, along_arclength)
        return Linearised(model, rows, self._rows_at, nodes.adjoint, nodes.tangent, unknowns)


def problem_on(
    field: VectorField, free: tuple[str, ...] = (), stretches: bool = False
) -> CurveProblem:
    """The boundary-value problem in a field, whose curves may shift along its free axes.

    With `stretches` each element's length is an unknown, provided that the steps are exact.
    """
    is_small = field.size <= _ALL_COUPLED or not field.space.resolution
    coupled = min(field.size, _MOST_OF_ODE) if is_small else min(field.coarse_size(), _MOST_COUPLED)
    scheme = OnElements(field, coupled, stretches and coupled == field.size)
    return CurveProblem(scheme, FreeEnds(), free, field.shift_axes)


def members_that_fit(problem: CurveProblem, curves: Curves) -> int:
    """How many curves on these grids the device holds at once; an error if not even one."""
    values = math.prod(problem.field.space.shape)
    per_element = _PER_ENTRY * problem.scheme.coupled**2 + _PER_VALUE * values
    needed = 8 * per_element * mesh_of(curves).elements
    if not (count := available_bytes(problem.field.device) // needed):
        raise InputError(f"this curve needs about {needed / 2**30:.1f} GiB, more than is free")
    return count
