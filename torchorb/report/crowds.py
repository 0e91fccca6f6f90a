"""How many members of a batch are reported one by one."""

from collections.abc import Sequence

FEW = 12
"""So many get a note, a row of the printed table and a thumbnail each. They fit on a screen."""
CROWD = 100
"""So many get a TensorBoard run each, or share one chart. More could not be told apart."""


def sample(members: Sequence[str]) -> set[str]:
    """At most `FEW` of the members, evenly spread from the first to the last."""
    steps = range(FEW) if members else ()
    return {members[round(step * (len(members) - 1) / (FEW - 1))] for step in steps}
