"""Pictures of equilibria and their unstable eigenvectors."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchorb.ends.equilibrium import Equilibrium
from torchorb.report.canvas import (
    NOISE,
    colours,
    new_figure,
    plain,
    save,
    show_field,
    without_noise,
)
from torchorb.report.channel_figures import draw_section
from torchorb.report.sampling import cross_sections, on_even_grid

# Panels of states, and rows and columns of eigenvectors; more would be too small to read.
_MOST_STATES, _MOST_ROWS, _MOST_VECTORS = 24, 8, 6


def _draw_state(axes: Any, state: Equilibrium, values: np.ndarray, title: str) -> None:
    space, title = state.system.space(), plain(title)
    count, domain = space.components, space.domain
    names = [plain(f" {name}") for name in state.system.names] or [f"u[{i}]" for i in range(count)]
    if not domain:
        axes.stem(values, basefmt="k-")
        if count <= 12:
            axes.set_xticks(range(count), names)
        axes.set_title(title, fontsize=9)
        return
    if len(domain) == 3:
        is_wavy = abs(values.mean(1)).max() < 0.05 * abs(values).max()
        draw_section(axes, cross_sections(values[:, :1] if is_wavy else values), domain[2])
        axes.set_title(f"{title}\nat x = 0" if is_wavy else title, fontsize=9)
        return
    fields = on_even_grid(values.reshape(count, *values.shape[-len(domain) :]), space.walls)
    axes.set_title(title, fontsize=9)
    if len(domain) == 2:  # one above the other, each in its own scale
        for index, field in enumerate(fields):
            bottom = 1.1 * domain[1] * (count - 1 - index)
            show_field(
                axes, field, (0, domain[0], bottom, bottom + domain[1]), colours(field, fields)
            )
        middles = domain[1] * (0.5 + 1.1 * np.arange(count)[::-1])
        axes.set_yticks(middles[: count * (count > 1)], names[: count * (count > 1)])
        axes.set(aspect="equal", xticks=[], ylim=(0, (1.1 * count - 0.1) * domain[1]))
        return
    x, sizes = np.linspace(0, domain[0], fields.shape[1], endpoint=False), abs(fields).max(1)
    for name, field, size in zip(names, fields, sizes, strict=True):
        is_small = NOISE * sizes.max() < size < 0.03 * sizes.max()
        factor = 10 ** int(np.log10(sizes.max() / size)) if is_small else 1
        axes.plot(
            x + space.walls[0] * x[1] / 2,
            factor * field,
            label=f"{name} × {factor:g}" if factor > 1 else name,
        )
    without_noise(axes, fields)
    axes.set(xlabel="x", xlim=(0, domain[0]))
    if count > 1:
        axes.legend(fontsize=7)


def draw_equilibria(states: Sequence[Equilibrium], folder: Path) -> list[Path]:
    """equilibria.png, and eigenvectors.png with the real and imaginary parts of complex pairs."""
    shown = states[:_MOST_STATES]
    columns = min(len(shown), 4 if len(shown) <= 8 else 6)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(2.8 * columns, 2.5 * rows)
    for index, state in enumerate(shown, 1):
        title = f"{state.label}: energy {state.energy:.4g}, {state.unstable_dimension} unstable"
        _draw_state(figure.add_subplot(rows, columns, index), state, state.u, title)
    paths = [save(figure, folder / "equilibria.png")]

    unstable = [state for state in states if state.unstable_dimension][:_MOST_ROWS]
    if not unstable:
        return paths
    columns = min(max(state.unstable_dimension for state in unstable), _MOST_VECTORS)
    figure = new_figure(2.4 * columns, 2.1 * len(unstable))
    for row, state in enumerate(unstable):
        count = min(state.unstable_dimension, columns)
        pairs = zip(state.eigenvalues[:count], state.eigenvectors, strict=False)
        for column, (value, vector) in enumerate(pairs, 1):
            is_complex = abs(value.imag) > 1e-7 * abs(value)
            part = "Im" if is_complex and value.imag < 0 else "Re"
            label = f"{value.real:.4f}"
            if is_complex:
                label += f" ± {abs(value.imag):.4f}i, {part}"
            axes = figure.add_subplot(len(unstable), columns, row * columns + column)
            _draw_state(
                axes,
                state,
                vector.imag if part == "Im" else vector.real,
                f"{state.label}: λ = {label}",
            )
    return [*paths, save(figure, folder / "eigenvectors.png")]
