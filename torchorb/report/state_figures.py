"""Pictures of an equilibrium, a wave or a cycle from its file alone."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchorb.io.state_file import StoredState
from torchorb.meshes.elements import ElementMesh
from torchorb.report.canvas import new_figure
from torchorb.report.equilibrium_figures import Layout, draw_state, equilibrium_title
from torchorb.report.motion_figures import draw_motion, motion_title, panel_count


def state_figure(stored: StoredState) -> Figure:
    """Draw a cycle over one period, or the one state of a wave or an equilibrium."""
    record, figures = stored.record, stored.figures
    count = stored.u.shape[1] if stored.u.ndim > 1 + len(stored.domain) else 1
    layout = Layout(count, stored.domain, stored.walls, stored.names)
    unstable = figures["unstable_dimension"]
    if record.kind != "cycle":
        if record.kind == "wave":
            title = motion_title(
                stored.label, unstable, 0.0, figures["speed"], figures["frequency"]
            )
        else:
            title = equilibrium_title(stored.label, figures["energy"], unstable)
        figure = new_figure(4.8, 3.6)
        draw_state(figure.add_subplot(), layout, stored.u[0], title)
        return figure
    mesh = ElementMesh.single(edges := record.times[:: ElementMesh.degree])

    def at(times: np.ndarray) -> np.ndarray:
        values = mesh.at(torch.tensor(stored.u).flatten(1)[None], torch.tensor(times)[None])[0]
        return values.numpy().reshape(len(times), *stored.u.shape[1:])

    columns = panel_count(layout)
    figure = new_figure(4.2 * columns, 3.4)
    panels = [figure.add_subplot(1, columns, place + 1) for place in range(columns)]
    draw_motion(panels, layout, at, edges, motion_title(stored.label, unstable, edges[-1]))
    return figure
