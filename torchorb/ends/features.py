"""States as vectors whose distances mean something: with their angles, and all their copies."""

import torch
from torch import Tensor

from torchorb.equations.base import VectorField
from torchorb.symmetry.groups import closure
from torchorb.symmetry.operations import Operation

_LEADING = 64  # coordinates that are enough to tell whether two states are near
SHIFT_SAMPLES = 32
"""Translations along an axis among which the nearest copy of a state is sought."""


def features(field: VectorField, modes: Tensor) -> Tensor:
    """Coordinates in which distances ignore whole turns of angles, and the finest scales."""
    if angles := list(field.space.angles):
        u = modes.real.clone()
        turning, u[..., angles] = u[..., angles].clone(), 0
        return torch.cat([u, turning.cos(), turning.sin()], dim=-1)
    return field.pack(modes)[..., : _LEADING if field.space.resolution else None]


def copies(field: VectorField, x: Tensor) -> tuple[Tensor, list[tuple[Operation, float]]]:
    """The features of states' symmetric copies, (copies, ..., features), and how each is made."""
    space, modes, parts, made = field.space, field.unpack(x), [], []
    count = SHIFT_SAMPLES if field.shift_axes else 1
    shifts = torch.arange(count, dtype=x.dtype, device=x.device).view(-1, *[1] * (x.ndim - 1))
    for g in keeping(field):
        images = space.act(g, modes)[None]
        if field.shift_axes:
            images = space.translate(images, shifts / count, field.shift_axes[0])
        parts.append(features(field, images))
        made += [(g, index / count) for index in range(count)]
    return torch.cat(parts), made


def keeping(field: VectorField) -> list[Operation]:
    """The discrete symmetries that map a subspace to itself, one for each action on it."""
    space, kept = field.space, []
    halves = [space.step(a, 0.5) for a in space.translation_axes if a not in field.shift_axes]
    generator = torch.Generator().manual_seed(0)
    probe = torch.randn(field.size, dtype=torch.float64, generator=generator)
    probe = field.unpack(probe.to(field.device))
    images: list[Tensor] = []
    for g in closure(space.identity, (*space.generators, *halves)):
        image = space.act(g, probe)
        is_inside = space.norm(image - field.unpack(field.pack(image))) < 1e-9 * space.norm(probe)
        if is_inside and all(space.norm(image - other) > 1e-9 for other in images):
            kept.append(g)
            images.append(image)
    return kept
