"""Connecting orbits of ODEs and PDEs, by a batched, Jacobian-free variational method.

The names in `__all__` are the public interface; the subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchorb.api.branches import continue_bogdanov_takens, continue_orbit
    from torchorb.api.inputs import Member, load_system
    from torchorb.api.motions import cycles, waves
    from torchorb.api.pictures import figure, plot
    from torchorb.api.solving import connect, equilibria, reproduce, search
    from torchorb.api.stored import export, load_orbit, save_orbit, verify
    from torchorb.ends.cycle import Cycle
    from torchorb.ends.equilibrium import Equilibrium
    from torchorb.ends.wave import Wave
    from torchorb.equations.channel.system import ChannelFlow
    from torchorb.equations.ode.system import ODE
    from torchorb.equations.periodic.system import PDE
    from torchorb.equations.walls.conditions import Wall
    from torchorb.equations.walls.system import BoundedPDE
    from torchorb.errors import InputError
    from torchorb.refinement.orbit import Orbit, Status
    from torchorb.refinement.settings import Settings
    from torchorb.studies.branches.records import Branch
    from torchorb.studies.search.records import Network
    from torchorb.studies.verify import Verification
    from torchorb.symmetry.operations import Symmetry

__all__ = [
    "ODE", "PDE", "BoundedPDE", "Branch", "ChannelFlow", "Cycle", "Equilibrium", "InputError",
    "Member", "Network", "Orbit", "Settings", "Status", "Symmetry", "Verification", "Wall", "Wave",
    "connect", "continue_bogdanov_takens", "continue_orbit", "cycles", "equilibria", "export",
    "figure", "load_orbit", "load_system", "plot", "reproduce", "save_orbit", "search", "verify",
    "waves",
]  # fmt: skip

# Names load on first use, so that `torchorb --help` need not import torch.
_HOMES = {
    "api.inputs": "Member load_system",
    "api.solving": "connect equilibria reproduce search",
    "api.branches": "continue_bogdanov_takens continue_orbit",
    "api.stored": "export load_orbit save_orbit verify",
    "api.pictures": "figure plot",
    "api.motions": "cycles waves",
    "ends.cycle": "Cycle",
    "ends.wave": "Wave",
    "equations.channel.system": "ChannelFlow",
    "errors": "InputError",
    "equations.ode.system": "ODE",
    "equations.periodic.system": "PDE",
    "equations.walls.system": "BoundedPDE",
    "equations.walls.conditions": "Wall",
    "symmetry.operations": "Symmetry",
    "studies.branches.records": "Branch",
    "ends.equilibrium": "Equilibrium",
    "refinement.orbit": "Orbit Status",
    "studies.search.records": "Network",
    "refinement.settings": "Settings",
    "studies.verify": "Verification",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"torchorb.{home}"), name)
    raise AttributeError(f"module 'torchorb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
