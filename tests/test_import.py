"""The package's public names, and what importing it costs."""

import subprocess
import sys
from importlib.metadata import version

import pyomo.environ as pyo
import pytest

import pyomo_robust as ro
from pyomo_robust.plugins import TRANSFORMATIONS

FRESH = """
import sys
import pyomo.environ as pyo
before = set(sys.modules)
import pyomo_robust
assert pyo.SolverFactory("scbp").available()
assert "robust.kkt" in pyo.TransformationFactory
print(*{name.partition(".")[0] for name in set(sys.modules) - before})
print(type(pyo.TransformationFactory("robust.nominal")).__name__)
"""


def test_import_registers_the_plugins_and_loads_no_numerical_library():
    run = subprocess.run([sys.executable, "-c", FRESH], capture_output=True, text=True, check=True)
    loaded, transformation = run.stdout.splitlines()
    heavy = {"numpy", "scipy", "casadi", "clarabel", "highspy", "matplotlib", "pandas"}
    assert not heavy & set(loaded.split())
    assert transformation == "Nominal"


def test_every_public_name_resolves_and_is_listed():
    assert set(ro.__all__) <= set(dir(ro))
    assert all(callable(getattr(ro, name)) for name in ro.__all__)
    with pytest.raises(AttributeError, match="Sphere"):
        ro.Sphere  # noqa: B018


def test_version_is_that_of_the_distribution():
    assert ro.__version__ == version("pyomo-robust")


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_each_transformation_is_registered(name):
    assert pyo.TransformationFactory(name).name == name
