"""Pictures of equilibria and their unstable eigenvectors."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchorb.ends.equilibrium import Equilibrium
from torchorb.equations.base import System
from torchorb.report.canvas import (
    NOISE,
    PHASE_TICKS,
    Layer,
    layers,
    new_figure,
    plain,
    save,
    show_field,
    without_noise,
)
from torchorb.report.channel_figures import draw_section
from torchorb.report.sampling import cross_sections, is_complex, on_even_grid

# Panels of states, and rows and columns of eigenvectors; more would be too small to read.
_MOST_STATES, _MOST_ROWS, _MOST_VECTORS = 24, 8, 6


class Layout(NamedTuple):
    """What a picture needs to know of a system. A file tells it as well as the system does."""

    components: int
    domain: tuple[float, ...]
    walls: tuple[bool, ...]
    names: tuple[str, ...]

    @classmethod
    def of(cls, system: System) -> "Layout":
        space = system.space()
        return cls(space.components, space.domain, space.walls, system.names)


def equilibrium_title(label: str, energy: float, unstable: float) -> str:
    return f"{label}: energy {energy:.4g}, {unstable:g} unstable"


def _draw_planes(axes: Any, shown: Sequence[Layer], domain: Sequence[float]) -> None:
    """Draw 2D fields one above the other, each in its own scale and with its own y axis."""
    (width, height), ticks, labels = domain, [], []
    for index, layer in enumerate(reversed(shown)):
        bottom = 1.2 * height * index
        show_field(axes, layer.values, (0, width, bottom, bottom + height), layer.scale)
        ticks += [bottom, bottom + height / 2, bottom + height]
        labels += ["0", f"{layer.label}\ny" if len(shown) > 1 else "y", f"{height:.3g}"]
    axes.set_yticks(ticks, labels)
    axes.tick_params(labelsize=8)
    axes.set(aspect="equal", xlabel="x", ylim=(0, ticks[-1]))


def _draw_phases(axes: Any, x: np.ndarray, phases: Sequence[Layer]) -> None:
    """Draw phases as dots, since a line would cross the panel wherever one wraps around."""
    for colour, layer in enumerate(phases, len(phases)):
        axes.plot(x, layer.values, ".", ms=1.5, color=f"C{colour}")
    axes.set_yticks(*PHASE_TICKS)
    axes.set(ylim=(-3.5, 3.5), ylabel=f"{', '.join(each.label for each in phases)} (dots)")


def draw_state(axes: Any, layout: Layout, values: np.ndarray, title: str) -> None:
    """Draw one state in physical space into one panel."""
    count, domain, title = layout.components, layout.domain, plain(title)
    names = [plain(f" {name}") for name in layout.names] or [f"u[{i}]" for i in range(count)]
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
    fields = on_even_grid(values.reshape(count, *values.shape[-len(domain) :]), layout.walls)
    axes.set_title(title, fontsize=9)
    if len(domain) == 2:
        _draw_planes(axes, layers(fields, layout.names), domain)
        return
    x = (np.arange(fields.shape[1]) + layout.walls[0] / 2) * domain[0] / fields.shape[1]
    if is_complex(layout.names):
        parts = layers(fields, layout.names)
        _draw_phases(axes.twinx(), x, parts[1::2])
        names, fields = [each.label for each in parts[::2]], np.hypot(fields[::2], fields[1::2])
    sizes = abs(fields).max(1)
    for name, field, size in zip(names, fields, sizes, strict=True):
        is_small = NOISE * sizes.max() < size < 0.03 * sizes.max()
        factor = 10 ** int(np.log10(sizes.max() / size)) if is_small else 1
        axes.plot(x, factor * field, label=f"{name} × {factor:g}" if factor > 1 else name)
    without_noise(axes, fields)
    axes.set(xlabel="x", xlim=(0, domain[0]))
    if count > 1:
        axes.legend(fontsize=7)


def equilibria_figure(states: Sequence[Equilibrium]) -> Figure:
    shown = states[:_MOST_STATES]
    columns = min(len(shown), 4 if len(shown) <= 8 else 6)
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(2.8 * columns, 2.5 * rows)
    for index, state in enumerate(shown, 1):
        title = equilibrium_title(state.label, state.energy, state.unstable_dimension)
        draw_state(
            figure.add_subplot(rows, columns, index), Layout.of(state.system), state.u, title
        )
    return figure


def draw_equilibria(states: Sequence[Equilibrium], folder: Path) -> list[Path]:
    """equilibria.png, and eigenvectors.png with the real and imaginary parts of complex pairs."""
    paths = [save(equilibria_figure(states), folder / "equilibria.png")]
    unstable = [state for state in states if state.unstable_dimension][:_MOST_ROWS]
    if not unstable:
        return paths
    columns = min(max(state.unstable_dimension for state in unstable), _MOST_VECTORS)
    figure = new_figure(2.4 * columns, 2.1 * len(unstable))
    for row, state in enumerate(unstable):
        count = min(state.unstable_dimension, columns)
        pairs = zip(state.eigenvalues[:count], state.eigenvectors, strict=False)
        for column, (value, vector) in enumerate(pairs, 1):
            is_pair = abs(value.imag) > 1e-7 * abs(value)
            part = "Im" if is_pair and value.imag < 0 else "Re"
            label = f"{value.real:.4f}"
            if is_pair:
                label += f" ± {abs(value.imag):.4f}i, {part}"
            axes = figure.add_subplot(len(unstable), columns, row * columns + column)
            draw_state(
                axes,
                Layout.of(state.system),
                vector.imag if part == "Im" else vector.real,
                f"{state.label}: λ = {label}",
            )
    return [*paths, save(figure, folder / "eigenvectors.png")]
