"""Collecting the distinct roots that starts lead to, and counting how often each is reached."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchorb.ends.equilibrium import same_up_to_symmetry
from torchorb.equations.base import System, VectorField
from torchorb.finding.starts import Starts
from torchorb.runtime.memory import in_parts
from torchorb.runtime.progress import Progress
from torchorb.runtime.resuming import resumable
from torchorb.solvers.fading import has_faded
from torchorb.solvers.steady import descend, roots_near
from torchorb.spaces.base import States
from torchorb.symmetry.operations import Generators

MAX_KEPT = 200  # a continuum of roots would otherwise fill the list without end
_BATCH_ENTRIES = 2**23  # Jacobian entries in one batch of starts
_ENTRIES_PER_CALL = 16_000  # whose arithmetic takes as long as the calls of one batch


def _roots_from(field: VectorField, starts: Tensor) -> tuple[Tensor, int]:
    """The modes of the roots that (batch, 1, size) starts reach, and the number of faded ones."""

    def reached(some: Sequence[Tensor]) -> list[tuple[Tensor, int]]:
        x = descend(field, torch.stack(list(some)), 60)
        solved, is_root = roots_near(field, x, steps=50, damping=1e-2)
        if field.space.angles and is_root.any():  # a root many turns away has lost digits
            wrapped = field.space.wrapped(field.unpack(solved[is_root]))
            solved, is_root = roots_near(field, field.pack(wrapped))
        roots = solved[is_root]
        kept = roots[~has_faded(field, roots)] if len(roots) else roots
        return [(field.unpack(kept)[:, 0].cpu(), len(roots) - len(kept))]

    modes, counts = zip(*in_parts(reached, starts.unbind()), strict=True)
    return torch.cat(modes), sum(counts)


@dataclass
class Root:
    state: States
    size: float
    copies: Tensor
    """Those met so far; most roots repeat one of them, which is cheap to tell."""
    hits: int = 1


class Multistart:
    """The roots on the coarsest grid, in the order in which they were first reached."""

    def __init__(
        self, system: System, device: torch.device, progress: Progress, title: str = "equilibria"
    ) -> None:
        self.system, self.space = system, system.space()
        self.device, self.progress, self.title = device, progress, title
        self.roots: list[Root] = []
        self.finds: Counter[Generators] = Counter()
        """How many roots were first reached within each subspace."""
        self.arrivals = 0
        """How many starts reached a root."""
        self.faded = 0
        """How many starts ended where f has faded to zero, which is not taken for a root."""
        self.starts, self.work = 0, 0.0
        """Work counts batches, each more by its arithmetic; unlike a clock it is repeatable."""

    def add(self, modes: Tensor, hits: int = 1) -> Root:
        """Count a root, and return its record. Beyond `MAX_KEPT`, new records are not kept."""
        state, size = States(modes, self.space.resolution), float(self.space.norm(modes))
        alike = [root for root in self.roots if abs(root.size - size) <= 1e-3 * size]
        for root in alike:
            if self.space.norm(root.copies - modes).min() <= 1e-3 * size:
                root.hits += hits
                return root
        for root in alike:
            if same_up_to_symmetry(self.system, state, root.state, 1e-3):
                root.copies, root.hits = (
                    torch.cat([root.copies[:31], modes[None]]),
                    root.hits + hits,
                )
                return root
        root = Root(state, size, modes[None], max(hits, 1))
        if len(self.roots) < MAX_KEPT:
            self.roots.append(root)
        return root

    def descend_from(self, starts: Starts, hits: int = 1) -> None:
        """Starts that were chosen by what is known already count for no `hits`."""
        groups: dict[Generators, list[Tensor]] = defaultdict(list)
        for symmetries, start in starts:
            groups[symmetries].append(start)
        batches = []
        for symmetries, members in groups.items():
            field = self.system.field(None, symmetries, self.device)
            every = field.pack(torch.stack(members))[:, None]
            self.starts += len(members) * hits
            for x in every.split(1 + _BATCH_ENTRIES // field.size**2) if field.size else ():
                self.work += 1 + len(x) * field.size * members[0].numel() / _ENTRIES_PER_CALL
                batches.append((field, x))
        batches.sort(key=lambda batch: -batch[1].numel())
        results = resumable(f"{self.title}: descending", lambda batch: _roots_from(*batch), batches)
        for done, ((roots, flat), (field, _)) in enumerate(zip(results, batches, strict=True), 1):
            known = len(self.roots)
            self.faded += flat
            self.arrivals += len(roots)
            for modes in roots:
                self.add(modes, hits)
            self.finds[field.symmetries] += len(self.roots) - known
            self.progress.stage(f"{self.title}: descending", done, len(batches))
