import ast
import graphlib
import re

from support import ROOT

ORDER = [
    "commands",
    "pipeline",
    "report",
    "analysis simulation",
    "stages",
    "inference",
    "formats",
    "engine",
    "imaging",
    "runtime",
]
LAYERS = {folder: depth for depth, folders in enumerate(ORDER) for folder in folders.split()}


def test_imports_point_down():
    for path in ROOT.glob("specvols_cli/*/**/*.py"):
        own = path.relative_to(ROOT).parts[1]
        for folder in re.findall(r"from specvols_cli\.(\w+)", path.read_text()):
            assert folder == own or LAYERS[folder] > LAYERS[own], (path, folder)


def test_the_method_knows_nothing_of_ranks_or_checkpoints():
    for path in [*ROOT.glob("specvols_cli/stages/**/*.py"), *ROOT.glob("specvols_cli/inference/*.py")]:
        assert not re.search(r"^from specvols_cli.runtime\b.*\b(ranks|checkpoint)\b", path.read_text(), re.M), path


def test_no_modules_import_each_other():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("specvols_cli/**/*.py")
    }
    imports = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.col_offset == 0 or ".runtime." in name):
                imports[name] |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    assert set(modules) <= set(graphlib.TopologicalSorter(imports).static_order())
