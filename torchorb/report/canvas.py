"""What all figures share. Nothing here touches pyplot's global state."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchorb.io.atomic import write_atomically
from torchorb.refinement.orbit import Orbit

NOISE = 1e-6
"""A variation below this share of a quantity is not magnified."""
RESULT, GUESS = "tab:blue", "tab:orange"


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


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


def component_label(orbit: Orbit, index: int) -> str:
    """A component's name, after a space if it starts with an underscore, which legends hide."""
    if not orbit.names:
        return f"u[{index}]" if orbit.u.ndim > 1 + len(orbit.domain) else "u"
    name = plain(orbit.names[index])
    return f" {name}" if name.startswith("_") else name


def draw_path(axes: Any, orbit: Orbit, across: np.ndarray, up: np.ndarray) -> None:
    """An orbit in a plane, with its ends marked and named."""
    axes.plot(across, up, color=RESULT)
    axes.plot(across[0], up[0], "ko", label=plain(f"from {orbit.origin}"))
    axes.plot(across[-1], up[-1], "ks", mfc="white", label=plain(f"to {orbit.destination}"))
    axes.legend(fontsize=8)
