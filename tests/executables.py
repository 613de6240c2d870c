"""Solver executables for the tests."""

import shutil
import sys
from pathlib import Path

import pytest


def link_ipopt(folder):
    """Make POUNCE, which has Ipopt's file interface, the `ipopt` of a folder."""
    pounce = shutil.which("pounce", path=Path(sys.executable).parent) or shutil.which("pounce")
    if not pounce:
        pytest.skip("needs pyomo-pounce")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "ipopt").symlink_to(pounce)
    return str(folder / "ipopt")
