"""Options that several commands share, and the parsing of their text."""

from fractions import Fraction
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from torchorb.cli.startup import OWN_PROCESS, hide_gpus
from torchorb.errors import InputError

MAX_MEMBERS = 10_000  # so that a slip in a range is refused before it fills a disk with files
_STATE = "A label (E1, W1, C1), numbers (--from=-1,0), or a file (FILE, or FILE:NAME for a column)."


def _chosen_device(context: Context, name: str) -> str:
    if name == "cpu" and context.obj is OWN_PROCESS:
        hide_gpus()
    return name


System = Annotated[
    str,
    Argument(
        help="ks, lorenz, swift-hohenberg, allen-cahn, chafee-infante, ohta-kawasaki, "
        "kolmogorov, couette, or a .py file that defines `system`."
    ),
]
SystemOfOrbit = Annotated[
    str | None, Option("--system", help="The .py file of the orbit's system, if it has moved.")
]
Parameters = Annotated[
    list[str] | None, Option("-p", "--parameter", metavar="NAME=VALUE", help="Set a parameter.")
]
ParameterRanges = Annotated[
    list[str] | None,
    Option(
        "-p",
        "--parameter",
        metavar="NAME=VALUE",
        help="Set a parameter; NAME=FIRST:LAST:COUNT solves for each value, as a batch.",
    ),
]
Origin = Annotated[str | None, Option("--from", metavar="STATE", help=_STATE)]
Destination = Annotated[str | None, Option("--to", metavar="STATE", help="Like --from.")]
Free = Annotated[
    list[str] | None, Option("--free", metavar="NAME", help="Solve for this parameter too.")
]
Symmetries = Annotated[
    list[str] | None,
    Option("--symmetry", metavar="TEXT", help="Keep this symmetry, such as '-u(-x)'."),
]
Starts = Annotated[
    list[str] | None,
    Option("--from", metavar="STATE", help="Polish this state too. Repeat for several."),
]
Method = Annotated[str, Option(help="gauss-newton, or the paper's descent.")]
Preconditioner = Annotated[str, Option(help="coarse or diagonal.")]
Points = Annotated[
    int | None, Option("-N", help="Grid points per spatial axis. Default: automatic.")
]
Sections = Annotated[int | None, Option("-M", help="Interior time sections. Default: automatic.")]
Scale = Annotated[float | None, Option("-S", help="Scale of the time grid. Default: automatic.")]
Tolerance = Annotated[float, Option("--tol", help="Bound on the defect.")]
Accuracy = Annotated[float | None, Option(help="Bound the estimated error instead of the defect.")]
MaxIterations = Annotated[
    int | None, Option(help="Steps per member. Default: 400, or 2,000,000 for descent.")
]
Dealias = Annotated[
    bool | None,
    Option("--dealias/--no-dealias", help="The 2/3 rule. Default: the system's choice."),
]
Seed = Annotated[int, Option(help="Seed of the random guesses.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:INDEX.", callback=_chosen_device)]
Out = Annotated[
    Path | None,
    Option(help="Run folder; the same command resumes in it. Default: a new one under runs/."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]


def number(text: str, what: str) -> float:
    """A decimal or a fraction: 0.25 or 1/4."""
    try:
        return float(Fraction(text.strip())) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{what} must be a number such as 0.25 or 1/4, not {text!r}") from None


def assignment(text: str, flag: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{flag} takes NAME=VALUE, not {text!r}")
    return name.strip(), number(value, name)


def parameter_values(texts: list[str] | None) -> dict[str, float]:
    return dict(assignment(text, "-p") for text in texts or [])


def parameter_ranges(texts: list[str] | None) -> dict[str, list[float]]:
    """NAME=FIRST:LAST:COUNT gives evenly spaced values, and NAME=VALUE one."""
    ranges = {}
    for text in texts or []:
        start, *rest = text.split(":")
        name, first = assignment(start, "-p")
        ranges[name] = [first]
        if rest:
            if len(rest) != 2 or not rest[1].isdecimal() or not 2 <= int(rest[1]) <= MAX_MEMBERS:
                raise InputError(
                    f"a range is NAME=FIRST:LAST:COUNT, of 2 to {MAX_MEMBERS} values, not {text!r}"
                )
            span, steps = number(rest[0], name) - first, int(rest[1]) - 1
            ranges[name] = [float(f"{first + span * i / steps:.15g}") for i in range(steps + 1)]
    return ranges
