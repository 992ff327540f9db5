"""What the project declares agrees with what it uses."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
USERS_EXTRAS = [
    requirement
    for extra, requirements in PROJECT["optional-dependencies"].items()
    if extra not in ("all", "test", "dev", "bench")
    for requirement in requirements
]
DISTRIBUTIONS = {"PIL": "pillow", "skimage": "scikit-image", "odc.loader": "odc-stac"}
# Imported only once the user has handed us one of their objects, or is running inside them.
THE_USERS_OWN = {"IPython", "cftime", "icechunk", "obstore"}


def imported_packages(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                parts = (prefix + alias.name).split(".")
                yield ".".join(parts[:2]) if parts[0] == "odc" else parts[0]


def test_every_import_is_declared():
    declared = {re.match(r"[\w-]+", line)[0].lower() for line in PROJECT["dependencies"] + USERS_EXTRAS}
    imported = {name for file in (ROOT / "xr_nllrtc").rglob("*.py") for name in imported_packages(file)}
    imported -= {"xr_nllrtc", *sys.stdlib_module_names, *THE_USERS_OWN}
    needed = {DISTRIBUTIONS.get(name, re.sub(r"[._]", "-", name).lower()) for name in imported}
    assert "xarray" in needed
    assert needed - declared == set()


def test_conda_gets_the_same_floors():
    text = (ROOT / "environment.yml").read_text("utf-8").replace("matplotlib-base", "matplotlib")
    floors = {re.sub(r"\[.*\]", "", line).lower() for line in PROJECT["dependencies"] + USERS_EXTRAS}
    assert set(re.findall(r"- (\S+>=\S+)", text)) == {*floors, f"python{PROJECT['requires-python']}"}
