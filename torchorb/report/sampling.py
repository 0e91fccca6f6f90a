"""The times at which to draw an orbit, and the names of its components."""

import numpy as np

from torchorb.refinement.orbit import Orbit
from torchorb.report.canvas import plain


def even_in_angle(orbit: Orbit, count: int) -> np.ndarray:
    return orbit.s0 - orbit.S / np.tan(np.linspace(1e-9, np.pi - 1e-9, count))


def even_in_length(orbit: Orbit, shares: np.ndarray) -> np.ndarray:
    """The times at which the given shares of the arc length have been travelled."""
    steps = np.linalg.norm(np.diff(orbit.u.reshape(len(orbit.u), -1), axis=0), axis=1)
    times = orbit.s.clip(orbit.s[1], orbit.s[-2])
    return np.interp(shares * steps.sum(), np.r_[0, steps.cumsum()], times)


def smooth(orbit: Orbit) -> np.ndarray:
    """States close enough to be joined by straight lines, however many turns the curve makes."""
    if orbit.edges is None:
        return orbit.at(even_in_angle(orbit, 900))
    return orbit.at(between_nodes(orbit))


def between_nodes(orbit: Orbit) -> np.ndarray:
    nodes = orbit.s[1:-1]
    return np.interp(
        np.linspace(0, len(nodes) - 1, max(900, 3 * len(nodes))), range(len(nodes)), nodes
    )


def component_label(orbit: Orbit, index: int) -> str:
    """A legend would hide a label that starts with an underscore."""
    if not orbit.names:
        return f"u[{index}]" if orbit.u.ndim > 1 + len(orbit.domain) else "u"
    return " " * orbit.names[index].startswith("_") + plain(orbit.names[index])
