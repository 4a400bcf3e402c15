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
