"""Imports go in one direction."""

import ast
from pathlib import Path

import pyomo_robust

ROOT = Path(pyomo_robust.__file__).parent
# Each of these imports only from those before it.
LAYERS = """
    errors status limits tables wording names numerics parcels parallel evaluation subsolvers
    arithmetic geometry bounds
    sets modeling formulation families lower search counterpart transforms scbp solver
    analysis plots examples plugins __init__
""".split()
# The same within scbp/, after the files that all of these share.
STAGES = ["propose", "accept", "finish", "history", "loop"]
# These only keep the import paths of version 0.1.0 alive. Nothing in the package imports them.
OLD_PATHS = {"analysis.report", "modeling.robustify", "scbp.plugin"}


def imported(path):
    """The dotted names that a file imports, anywhere in it, without the package's own name."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for package, _, name in (name.partition(".") for name in names):
            if package == "pyomo_robust" and name != "__version__":
                yield name


def layer(name):
    first = name.partition(".")[0]
    return LAYERS.index(first if first in LAYERS else "__init__")


def modules():
    paths = ROOT.rglob("*.py")
    return {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}


def test_every_package_has_a_place():
    assert {name.partition(".")[0] for name in modules()} == set(LAYERS)


def test_the_iteration_proposes_then_accepts_then_finishes():
    def stage(name):
        part = name.split(".")[1]
        return STAGES.index(part) if part in STAGES else -1

    inside = {name: path for name, path in modules().items() if name.startswith("scbp.")}
    pairs = [(m, name) for m, path in inside.items() for name in imported(path)]
    pairs = [(m, name) for m, name in pairs if name.startswith("scbp.")]
    assert pairs and not [(m, name) for m, name in pairs if stage(name) > stage(m)]


def test_imports_go_one_way():
    wrong = [
        f"{module} imports {name or 'the whole package'}"
        for module, path in modules().items()
        for name in imported(path)
        if module not in OLD_PATHS
        and not (module.startswith("examples.") and not name)  # they are written as users write
        and (layer(name) > layer(module) or {name, name.rpartition(".")[0]} & OLD_PATHS)
    ]
    assert not wrong, "\n".join(wrong)
