"""An orbit's small picture for TensorBoard.

It is drawn with Pillow alone, as importing matplotlib takes longer than most solves.
"""

import io
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchorb.refinement.orbit import Orbit
from torchorb.report.sampling import even_in_time, histories, is_complex, snapshots, window

_SIZE = (480, 240)  # pixels, about the width of a card in TensorBoard
_LEFT, _TOP, _RIGHT, _BOTTOM = 56, 26, 470, 200  # the panel, with room for labels around it
_BLUE_TO_RED = np.array(
    [(20, 70, 140), (120, 175, 215), (250,) * 3, (235, 140, 110), (140, 15, 35)]
)
_LINES = ("#1f77b4", "#e07000", "#2ca02c", "#d62728", "#9467bd", "#8c564b")
_FINE = 3  # lines are drawn this much larger, and reduced to smooth them


@cache
def _font() -> Any:
    spec = find_spec("matplotlib")
    path = Path(spec.origin or "" if spec else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(path), 12) if path.is_file() else ImageFont.load_default()


def _write(image: Image.Image, x: float, y: float, text: str, at: str, ink: str = "black") -> None:
    ImageDraw.Draw(image).text((x, y), " ".join(text.split()), ink, _font(), at)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """A colour range, even about zero for values of both signs, and too wide to show rounding."""
    low, high = float(values.min()), float(values.max())
    size = max(-low, high) or 1.0
    return (-size, size) if low < 0 < high or high - low < 1e-6 * size else (low, high)


def _paste_field(image: Image.Image, field: np.ndarray, limits: Any, box: Any) -> None:
    """Fill a box of the image with a field's colours, with its first axis horizontal."""
    knots, (left, top, right, bottom) = np.linspace(limits[0], limits[1], len(_BLUE_TO_RED)), box
    colours = [np.interp(field.T[::-1], knots, channel) for channel in _BLUE_TO_RED.T]
    panel = Image.fromarray(np.stack(colours, axis=-1).astype(np.uint8))
    image.paste(panel.resize((right - left, bottom - top)), (left, top))


def _first_field(orbit: Orbit, fields: np.ndarray) -> tuple[str, np.ndarray]:
    """The name and the values of the first component, or of its modulus if it is complex."""
    if is_complex(orbit.names):
        return f"|{orbit.names[0][3:]}|", np.hypot(fields[0], fields[1])
    return (*orbit.names, "u")[0], fields[0]


def _draw_field(image: Image.Image, orbit: Orbit) -> None:
    if len(orbit.domain) == 1:
        name, series = _first_field(orbit, histories(orbit))
        _paste_field(image, series, _limits(series), (_LEFT, _TOP, _RIGHT, _BOTTOM))
        first, last = (f"{time:.3g}" for time in window(orbit)) if orbit.ends else ("−∞", "∞")
        _draw_axes(image, (f"s = {first}", last), ("x = 0", f"{orbit.domain[0]:.4g}"))
    else:
        labels, fields = snapshots(orbit, 4)
        name, series = _first_field(orbit, fields)
        for index, (label, field) in enumerate(zip(labels, series, strict=True)):
            left = 6 + 118 * index
            _paste_field(image, field, _limits(series), (left, 60, left + 112, 172))
            _write(image, left + 56, 176, label, "ma")
    low, high = _limits(series)
    _write(image, _SIZE[0] / 2, 222, f"{name} from {low:.3g} (blue) to {high:.3g} (red)", "ma")


def _draw_axes(image: Image.Image, across: tuple[str, str], up: tuple[str, str]) -> None:
    ImageDraw.Draw(image).rectangle((_LEFT, _TOP, _RIGHT, _BOTTOM), outline="black")
    _write(image, _LEFT, _BOTTOM + 3, across[0], "la")
    _write(image, _RIGHT, _BOTTOM + 3, across[1], "ra")
    _write(image, _LEFT - 3, _BOTTOM, up[0], "rs")
    _write(image, _LEFT - 3, _TOP, up[1], "ra")


def _draw_components(image: Image.Image, orbit: Orbit) -> None:
    times = even_in_time(orbit, 800)
    shown = np.sort(np.argsort(-np.ptp(orbit.u, axis=0))[: len(_LINES)])
    states, width, height = orbit.at(times)[:, shown], _RIGHT - _LEFT, _BOTTOM - _TOP
    size = float(abs(states).max()) or 1.0
    low, high = (round(float(end) / size, 4) * size + 0.0 for end in (states.min(), states.max()))
    across = (times - times[0]) / np.ptp(times) * width
    down = np.interp(states, (low, max(high, low + 1e-4 * size)), (height - 3, 3))
    panel = Image.new("RGB", (_FINE * width, _FINE * height), "white")
    for place, (index, colour) in enumerate(zip(shown, _LINES, strict=False)):
        points = _FINE * np.c_[across, down[:, place]]
        ImageDraw.Draw(panel).line(points.ravel().tolist(), colour, _FINE + 2)
        name = orbit.names[index][:9] if orbit.names else f"u[{index}]"
        _write(image, _LEFT + 70 * place, 222, name, "la", colour)
    image.paste(panel.reduce(_FINE), (_LEFT, _TOP))
    _draw_axes(image, (f"s = {times[0]:.3g}", f"{times[-1]:.3g}"), (f"{low:.3g}", f"{high:.3g}"))


def thumbnail(orbit: Orbit) -> bytes:
    """A PNG picture of an orbit's field or components over time."""
    image, buffer = Image.new("RGB", _SIZE, "white"), io.BytesIO()
    orbit = replace(orbit, u=np.nan_to_num(orbit.u, posinf=0, neginf=0))
    (_draw_field if orbit.domain else _draw_components)(image, orbit)
    _write(image, _SIZE[0] / 2, 5, f"{orbit.origin} → {orbit.destination}: {orbit.status}", "ma")
    image.save(buffer, "png", compress_level=3)
    return buffer.getvalue()
