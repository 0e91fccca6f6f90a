"""The public names: what their docstrings cover, and how results print."""

import ast
import dataclasses
import inspect
import re
from enum import Enum

import numpy as np
import pytest
from cases import NAGUMO, ROOT

import torchorb
from torchorb import Member, Settings, Wall

RESULTS = "Branch", "Cycle", "Equilibrium", "Network", "Orbit", "Verification", "Wave"
METHODS = "ODE.with_parameters", "Orbit.at", "Cycle.at", "Wave.at"
# Fields of results that only the solvers read.
INTERNAL = {"modes", "resolution", "placement", "facts", "curve", "operation", "shape", "turns"}


def written_docstring(thing):
    """From the source, since a dataclass without a docstring makes one up."""
    source = inspect.getsource(inspect.unwrap(thing))
    node = ast.parse(f"if True:\n{source}" if source.startswith(" ") else source).body[0]
    return ast.get_docstring(node.body[0] if isinstance(node, ast.If) else node) or ""


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", text, re.MULTILINE)
    return found[1] if found else ""


def entries(text, title):
    """The names in a section that come with a description."""
    return set(re.findall(r"^    \**(\w+): \S+ \S+", section(text, title), re.MULTILINE))


def gaps(thing, is_result=False):
    """What a docstring leaves out, or describes although it does not exist."""
    text = written_docstring(thing)
    found = set() if text else {"summary"}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return found
    if inspect.isclass(thing) and issubclass(thing, Enum):
        return found | entries(text, "Attributes") ^ set(thing.__members__)
    if is_result:
        fields = {each.name for each in dataclasses.fields(thing) if not each.name.startswith("_")}
        listed = entries(text, "Attributes")
        return found | (fields - INTERNAL - listed) | (listed - fields - set(dir(thing)))
    signature = inspect.signature(thing)
    found |= entries(text, "Args") ^ set(signature.parameters) - {"self"}
    has_result = not inspect.isclass(thing) and signature.return_annotation is not None
    return found | {"Returns"} if has_result and not section(text, "Returns") else found


@pytest.mark.parametrize("name", [*torchorb.__all__, *METHODS])
def test_a_docstring_gives_each_argument_and_the_result(name):
    owner, _, method = name.partition(".")
    thing = getattr(torchorb, owner)
    assert not gaps(getattr(thing, method) if method else thing, name in RESULTS)


def test_the_check_of_docstrings_finds_what_is_missing():
    @dataclasses.dataclass
    class Bare:
        size: int

    def stale(old, new) -> int:
        """Do something.

        Args:
            old: An argument.
            gone: One that was removed.
        """

    assert Bare.__doc__
    assert gaps(Bare) == gaps(Bare, is_result=True) == {"summary", "size"}
    assert gaps(stale) == {"new", "gone", "Returns"}


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "python.md").read_text()
    for name in torchorb.__all__:
        assert re.search(rf"`{name}\b", manual), name


def test_inputs_print_as_they_are_written():
    for text in (
        "Settings()",
        "Settings(tol=1e-08, free=('c',))",
        "Member(origin='E1', destination=[1, 0], shift=0.25)",
        "Wall(u=0, dn='g')",
        "Wall(dn2=1) | Wall(robin=(1, 2, 0.5))",
    ):
        assert repr(eval(text, {"Settings": Settings, "Member": Member, "Wall": Wall})) == text
    member = Member(np.zeros(64), "E1", guess=(np.zeros(9), np.zeros((9, 64))))
    assert repr(member) == "Member(origin=<ndarray>, destination='E1', guess=<tuple>)"


def test_results_print_one_line_with_what_matters(front, E):
    branch = torchorb.continue_orbit(front, "a", 0.3)
    circle = torchorb.load_system("lorenz", {"rho": 24})
    (cycle,) = torchorb.cycles(circle, guesses=0)
    for result, pattern in (
        (torchorb.load_system(NAGUMO), r"<ODE nagumo: a=0.25, c=0.1>"),
        (front, r"<Orbit of nagumo, 0,0 → 1,0: converged, c=0.353553\d+, error \S+>"),
        (torchorb.verify(front), r"<Verification: converged, defect \S+, error \S+, drift \S+>"),
        (branch, r"<Branch in a from 0.25 to 0.3 \(orbits: \d+, events: 0\): .{5,40}>"),
        (E[1], r"<Equilibrium E1: energy 0.\d+>"),
        (torchorb.equilibria(circle)[0], r"<Equilibrium E0: u = \(0, 0, 0\)>"),
        (cycle, r"<Cycle C1: period 0.6\d+>"),
        (torchorb.Network([], [front], [], []), r"<Network \(orbits: 1, members: 0\): 0,0 → 1,0>"),
    ):
        assert re.fullmatch(pattern, repr(result))
