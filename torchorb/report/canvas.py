"""What all figures share. Nothing here touches pyplot's global state."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from torchorb.io.atomic import write_atomically
from torchorb.refinement.orbit import Orbit
from torchorb.report.sampling import is_complex

NOISE = 1e-6
"""A variation below this share of a quantity is not magnified."""
RESULT, GUESS = "tab:blue", "tab:orange"
_MOST_NAMED = 10  # lines in a legend; as many as there are colours
PHASE_TICKS = [-np.pi, 0, np.pi], ["−π", "0", "π"]
# Colours are interpolated, since values would pass through zero where a phase wraps around.
PHASE_SCALE = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi, "interpolation_stage": "rgba"}


class Picture(Figure):
    """A figure that a notebook shows, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        return as_png(self, 90)


class Layer(NamedTuple):
    """One real field to draw in colours."""

    label: str
    values: np.ndarray
    scale: dict[str, Any]


def new_figure(width: float, height: float) -> Figure:
    return Picture(figsize=(width, height), layout="constrained")


def plain(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def as_png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def as_gif(figure: Figure, show: Callable[[int], None], count: int) -> bytes:
    """An animation that rests at both ends. `show` changes the figure to a numbered frame."""
    from PIL import Image

    frames, buffer = [], io.BytesIO()
    for number in range(count):
        show(number)
        frames.append(Image.open(io.BytesIO(as_png(figure, 80))).convert("RGB"))
        figure.set_layout_engine("none")
    durations = [800, *[100] * (count - 2), 800]
    frames[0].save(
        buffer, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0
    )
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> Path:
    write_atomically(path, as_png(figure), replace=True)
    return path


def colours(field: np.ndarray, every: np.ndarray | None = None) -> dict[str, Any]:
    """A colour scale, white at zero if the field changes sign, and too coarse to show rounding.

    `every` holds the other components too, for one that is zero throughout.
    """
    low, high = float(field.min()), float(field.max())
    size = (
        max(-low, high, 1e-6 * NOISE * float(abs(field if every is None else every).max())) or 1.0
    )
    if min(-low, high) > 1e-3 * size or max(-low, high) < size:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    margin = 0.1 * size * (high - low < NOISE * size)
    return {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}


def layers(fields: np.ndarray, names: Sequence[str]) -> list[Layer]:
    """Each of the (components, ...) fields; for a complex one, its modulus and its phase."""
    if not is_complex(names):
        labels = names or [f"u[{i}]" if len(fields) > 1 else "u" for i in range(len(fields))]
        pairs = zip(labels, fields, strict=False)
        return [Layer(plain(label), field, colours(field, fields)) for label, field in pairs]
    found = []
    for name, values in zip(names[::2], fields[::2] + 1j * fields[1::2], strict=False):
        modulus = abs(values)
        phase = np.where(modulus > NOISE * modulus.max(), np.angle(values), np.nan)
        found.append(Layer(plain(f"|{name[3:]}|"), modulus, colours(modulus, fields)))
        found.append(Layer(plain(f"arg {name[3:]}"), phase, PHASE_SCALE))
    return found


def add_colour_bar(image: Any, axes: Any, layer: Layer, **options: Any) -> None:
    bar = image.axes.figure.colorbar(image, ax=axes, label=layer.label, **options)
    if layer.scale is PHASE_SCALE:
        bar.set_ticks(PHASE_TICKS[0], labels=PHASE_TICKS[1])


def show_field(
    axes: Any, field: np.ndarray, extent: tuple[float, ...], scale: dict[str, Any]
) -> Any:
    """Draw a two-dimensional array in colours, with its first axis horizontal."""
    options = {"origin": "lower", "aspect": "auto", "interpolation": "bilinear"}
    return axes.imshow(field.T, extent=extent, **scale, **options)


def without_noise(axes: Any, values: np.ndarray, scale: float = 0.0) -> None:
    """Widen the vertical axis for values that are constant but for rounding or a solver's error."""
    size = max(float(abs(values).max()), scale)
    if np.ptp(values) <= NOISE * size:
        axes.set_ylim(values.mean() + (size or 1.0) * np.array([-0.1, 0.1]))


def draw_series(axes: Any, times: np.ndarray, states: np.ndarray, names: Sequence[str]) -> None:
    """Draw each component of (times, components) states, with the small ones magnified."""
    ranges, sizes = np.ptp(states, axis=0), abs(states).max(0)
    if len(ranges) > _MOST_NAMED:
        axes.plot(times, states, lw=0.4)
        return
    for name, values, span, size in zip(names, states.T, ranges, sizes, strict=True):
        is_small = NOISE * ranges.max() < span and size < 0.03 * sizes.max()
        factor = 10 ** int(np.log10(sizes.max() / size)) if is_small else 1
        label = plain(f" {name}")  # a legend hides a label that starts with an underscore
        axes.plot(times, factor * values, label=f"{label} × {factor:g}" if factor > 1 else label)
    axes.legend(fontsize=8, ncols=1 + len(ranges) // 7)


def draw_path(axes: Any, orbit: Orbit, across: np.ndarray, up: np.ndarray) -> None:
    """An orbit in a plane, with its ends marked and named."""
    axes.plot(across, up, color=RESULT)
    axes.plot(across[0], up[0], "ko", label=plain(f"from {orbit.origin}"))
    axes.plot(across[-1], up[-1], "ks", mfc="white", label=plain(f"to {orbit.destination}"))
    axes.legend(fontsize=8)
