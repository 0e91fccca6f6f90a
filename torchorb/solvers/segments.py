"""Curves of finite duration, whose outermost nodes are unknowns too.

The cost is that on elements, plus the squares of some conditions on the first and last state. A
curve's `values` are its free parameters, and then a shift along each axis that it may move along.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchorb.equations.base import Free
from torchorb.linalg.cg import Operator, dot
from torchorb.linalg.condensation import Unpinned
from torchorb.meshes.elements import ElementMesh
from torchorb.runtime import autodiff
from torchorb.runtime.autodiff import Linearization
from torchorb.runtime.batched import squared_norm
from torchorb.solvers.extra_unknowns import bordered, end_sections
from torchorb.solvers.iterate import Conditions, Iterate, Jacobian, Start, Terms
from torchorb.solvers.levenberg import Model
from torchorb.solvers.on_elements import OnElements, one_by_one, side_by_side
from torchorb.solvers.problem import CurveProblem


class Linear(NamedTuple):
    """A `Model`, with the maps between its steps and the rows of `SegmentProblem.rows`."""

    model: Model
    maps: Linearization


def elements_of(point: Iterate) -> ElementMesh:
    assert isinstance(point.mesh, ElementMesh)
    return point.mesh


@dataclass(frozen=True, kw_only=True)
class SegmentProblem(CurveProblem):
    scheme: OnElements

    def named(self, values: Tensor, terms: Terms | None = None) -> Free:
        return super().named(values[:, : len(self.free)], terms)

    def start(self, start: Start) -> Iterate:
        start = start.to(self.field.device)
        x, terms = self.field.pack(start.curves.modes), start.terms
        units = self.field.units(x, terms.time_scale, self.named(start.curves.values, terms))
        assert terms.conditions is not None
        conditions = terms.conditions.in_units(
            torch.ones_like(x[:, :1]) if units is None else units
        )
        return super().start(replace(start, terms=replace(terms, conditions=conditions)))

    def _sampled(self, point: Iterate, x: Tensor, values: Tensor) -> Iterate:
        states, velocity = point.mesh.sample(x)
        residual = self.field.rhs(states, self.named(values, point.terms)) - velocity
        return replace(
            point, x=x, values=values, states=states, velocity=velocity, residual=residual
        )

    def end_rows(self, point: Iterate) -> Tensor:
        free = self.named(point.values, point.terms)
        return _conditions(point).residual(end_sections(point.x), point.values, _units(point), free)

    def rows(self, point: Iterate) -> Tensor:
        inner = self.scheme.weigh(point, point.x, point.residual)
        return torch.cat([inner.flatten(1), self.end_rows(point)], dim=1)

    def _weighed(self, point: Iterate) -> Iterate:
        point = super()._weighed(point)
        return replace(point, cost=point.cost + squared_norm(self.end_rows(point)))

    def gap(self, point: Iterate) -> Tensor:
        return super().gap(point) + self.end_rows(point).norm(dim=1) / point.extent()

    def misfit(self, point: Iterate) -> tuple[Tensor, Tensor, Tensor]:
        inner, truncation, _ = self.scheme.misfit(point)
        at_ends = self.end_rows(point).norm(dim=1) / point.extent()
        return inner.maximum(at_ends), truncation, 0 * inner + _conditions(point).own_error()

    def _at_ends(self, point: Iterate, *copies: int) -> Linearization:
        """Of the conditions, for flat changes of both ends and then of the values."""
        size, units, free = self.field.size, _units(point), self.named(point.values, point.terms)
        flat = torch.cat([end_sections(point.x).flatten(1), point.values], dim=1)

        def rows(each: Tensor) -> Tensor:
            ends = each[..., : 2 * size].unflatten(-1, (2, size))
            return _conditions(point).residual(ends, each[..., 2 * size :], units, free)

        return autodiff.linearize(rows, flat.expand(*copies, *flat.shape).contiguous())

    def _node_weights(self, point: Iterate) -> Tensor:
        inner, degree = self.scheme.node_weights(point), elements_of(point).degree
        return torch.cat([inner[degree - 1 : degree], inner, inner[degree - 1 : degree]])

    def _node_maps(
        self, point: Iterate, jacobian: Jacobian, at_ends: Linearization
    ) -> Linearization:
        (tangent, by_node), extra = self.scheme.element_maps(point, jacobian.along), point.values
        scales = _units(point) / self._node_weights(point)[0]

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

    def _preconditioner(
        self, point: Iterate, jacobian: Jacobian, damping: Tensor, pin: Tensor
    ) -> Operator:
        scheme, count, size = self.scheme, self.scheme.coupled, self.field.size
        assert jacobian.blocks is not None
        weight, axes = self._node_weights(point)[0], torch.eye(count, size).to(point.x)
        moves = torch.block_diag(axes, axes)[:, None] * _units(point)[:, 0].repeat(1, 2) / weight
        columns = self._at_ends(point, 2 * count).tangent(pad(moves, (0, point.values.shape[1])))
        ends = columns.transpose(0, 1) @ columns.permute(1, 2, 0)
        elements = scheme.coupled_matrices(point, jacobian.blocks, damping, pin)
        solvers: list[Operator] = [
            Unpinned(elements, count, ends, _conditions(point).is_ring).solve
        ]
        if count < size:  # these decay, so the conditions hold them at the start
            single = scheme.single_matrices(
                point, jacobian, damping, self.named(point.values, point.terms)
            )
            held = torch.diag(pad(weight**-2, (0, 1))).expand(len(single), 2, 2)
            solvers.append(one_by_one(Unpinned(single, 1, held).solve))
        solve = side_by_side(solvers, count)
        return lambda r: solve(r.view(point.x.shape)).flatten(1)

    def _columns(self, point: Iterate, nodes: Operator, at_ends: Operator) -> Tensor:
        """The change of the rows with each of the values, and then with each stretch."""
        field, scheme, mesh, columns = self.field, self.scheme, elements_of(point), []
        effect = autodiff.linearize(
            lambda v: field.rhs(point.states, self.named(v, point.terms)), point.values
        )
        for index, unit in enumerate(torch.eye(point.values.shape[1]).to(point.x)):
            direction = unit.expand_as(point.values)
            outer = at_ends(pad(direction, (2 * field.size, 0)))
            if index < len(self.free):
                inner = scheme.weigh(point, point.x, effect.tangent(direction))
                columns.append(torch.cat([inner.flatten(1), outer], dim=1))
                continue
            axis = self.shift_axes[index - len(self.free)]
            slide = field.pack(field.space.translation_rate(field.unpack(point.x), axis))
            lift = point.balanced(slide) * _conditions(point).dragged(mesh)[..., None]
            moved = nodes((lift * self._node_weights(point)).flatten(1))
            columns.append(moved + pad(outer, (point.residual[0].numel(), 0)))
        flow = scheme.weigh(point, point.x, point.residual + point.velocity)
        others = self.end_rows(point).shape[1]
        for shares in _conditions(point).stretches(mesh).unbind(1):
            inner = flow.view(len(point), mesh.elements, -1) * shares[..., None]
            columns.append(pad(inner.flatten(1), (0, others)))
        return torch.stack(columns, dim=1)

    def _moved(self, point: Iterate, step: Tensor, changes: Tensor) -> Iterate:
        field, mesh, count = self.field, elements_of(point), point.values.shape[1]
        x = point.x + point.plain(step.view(point.x.shape) / self._node_weights(point))
        shifts = changes[:, len(self.free) : count].unbind(1)
        for axis, shift in zip(self.shift_axes, shifts, strict=True):
            amounts = _conditions(point).dragged(mesh) * shift[:, None]
            x = field.pack(field.space.translate(field.unpack(x), amounts, axis))
        growth = (changes[:, None, count:] @ _conditions(point).stretches(mesh))[:, 0]
        retimed = replace(point, mesh=mesh.stretched(growth.clamp(-1, 1).exp()))
        return self.evaluate(retimed, x, point.values + changes[:, :count])

    def _arclength_row(self, point: Iterate, units: Tensor) -> tuple[Tensor, Tensor] | None:
        """Its direction in the states must be normal to their translations."""
        if (arclength := point.terms.arclength) is None:
            return None
        inner = (point.plain(arclength.along) / self._node_weights(point)).flatten(1)
        border = pad(arclength.along_values, (0, units.shape[1] - point.values.shape[1])) * units
        gap = arclength.of(point.x, point.values) - arclength.level
        return torch.cat([inner, border], dim=1), gap[:, None]

    def linear(self, point: Iterate, damping: Tensor) -> Linear:
        scheme, jacobian, at_ends = self.scheme, self.jacobian(point), self._at_ends(point)
        softening = scheme.softening(point, lambda: jacobian, self.named(point.values, point.terms))
        point = self._weighed(replace(point, softening=softening))
        nodes, degree = self._node_maps(point, jacobian, at_ends), elements_of(point).degree
        at_edges = scheme.pin(point, at_zero=not _conditions(point).is_ring)
        pin = torch.zeros_like(point.x)
        pin[:, degree:-1:degree, : scheme.coupled] = at_edges
        pin, rows = pin.flatten(1), self.rows(point)

        def normal(z: Tensor) -> Tensor:
            image = nodes.adjoint(nodes.tangent(z))
            return image.addcmul_(damping[:, None], z).addcmul_(pin, dot(pin, z))

        inverse = self._preconditioner(point, jacobian, damping, at_edges)
        interior = Model(point, damping, -nodes.adjoint(rows), normal, inverse, lambda _: point)
        columns = self._columns(point, nodes.tangent, at_ends.tangent)
        norms, count = columns.norm(dim=-1), columns.shape[1]
        units = torch.where(norms > 1e-12 * point.extent()[:, None], 1 / norms, 0)
        columns = columns * units[..., None]

        def backward(r: Tensor) -> Tensor:
            return torch.cat([nodes.adjoint(r), (columns @ r[..., None])[..., 0]], dim=1)

        def forward(z: Tensor) -> Tensor:
            return nodes.tangent(z[:, :-count].contiguous()) + (z[:, None, -count:] @ columns)[:, 0]

        model = bordered(
            interior,
            torch.stack([nodes.adjoint(column) for column in columns.unbind(1)], dim=1),
            columns @ columns.mT + torch.diag_embed(damping[:, None] + (units == 0)),
            -(columns @ rows[..., None])[..., 0],
            lambda z: self._moved(point, z[:, :-count].contiguous(), z[:, -count:] * units),
            self._arclength_row(point, units),
        )
        if point.terms.arclength is None:
            model = model._replace(downhill_at=lambda other: -backward(self.rows(other)))
        return Linear(model, Linearization(forward, backward))

    def model(self, point: Iterate, damping: Tensor) -> Model:
        return self.linear(point, damping).model


def _conditions(point: Iterate) -> Conditions:
    assert point.terms.conditions is not None
    return point.terms.conditions


def _units(point: Iterate) -> Tensor:
    return torch.ones_like(point.x[:, :1]) if point.units is None else point.units
