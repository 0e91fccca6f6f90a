"""Draws the pictures of the tutorials and the gallery: python scripts/manual/pictures.py [NAME...].

A name is that of a tutorial or an example; by default all are drawn. What each tutorial's commands
print is shown too, for comparison with its page.
"""

import runpy
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from PIL import Image
from tutorials import DOCS, PAGES, follow

from torchorb.cli.main import run

EXAMPLES = DOCS.parent / "scripts" / "examples"
TUTORIALS = {
    "ode": {"loop": "runs/loop/E0-E0.png", "branch": "melnikov.png"},
    "search": {"long": "long.png"},
    "walls": {"states": "runs/states/equilibria.png", "orbit": "runs/decay/E1-E2.png"},
}
# The arguments of `connect`, or None for an example that draws its orbit when run as a script.
GALLERY = {
    "nagumo": "--from 0,0 --to 1,0 --free c",
    "circuit": "--from 0,0,0 --to 0,0,0 --free nu",
    "fitzhugh_nagumo": "--from 0,0,0 --to 0,0,0 --free a",
    "lorenz": "--from E0 --to E1 -p rho=30 --free rho --free sigma",
    "brusselator": "--from E0 --to E1",
    "forced_channel": "--from E0 --to E1 --accuracy 1e-2",
    "convection": "--from E0 --to E1",
    "three_body": None,
    "ks_cycles": None,
}


def keep(picture: Path, name: str) -> None:
    """Copy a picture into the manual, in 256 colours, which take a third of the space."""
    Image.open(picture).convert("RGB").quantize().save(DOCS / "images" / name, optimize=True)


def draw_tutorial(name: str, folder: Path) -> None:
    for step in follow(next(page for page in PAGES if page.stem == name), folder):
        print(step.source, step.printed, sep="\n")
    for title, picture in TUTORIALS[name].items():
        keep(folder / picture, f"{name}_{title}.png")


def draw_example(name: str, folder: Path) -> None:
    with chdir(folder):
        if arguments := GALLERY[name]:
            system = name if name == "lorenz" else str(EXAMPLES / f"{name}.py")
            if run(["connect", system, *arguments.split(), "--out", "run"]) or run(["plot", "run"]):
                sys.exit(f"{name} gave no orbit")
        else:
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    keep(min(folder.rglob("*.png")), f"gallery_{name}.png")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*TUTORIALS, *GALLERY]:
        with tempfile.TemporaryDirectory() as folder:
            (draw_tutorial if name in TUTORIALS else draw_example)(name, Path(folder))
