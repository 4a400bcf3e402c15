import re

from support import ROOT

LAYERS = {
    "commands": 0,
    "report": 0.7,
    "pipeline": 0.5,
    "analysis": 1,
    "simulation": 1,
    "stages": 2,
    "formats": 3,
    "engine": 4,
    "imaging": 5,
    "runtime": 6,
}


def test_imports_point_down():
    for path in ROOT.glob("specvols_cli/*/*.py"):
        for folder in re.findall(r"from specvols_cli\.(\w+)", path.read_text()):
            assert folder == path.parent.name or LAYERS[folder] > LAYERS[path.parent.name], (path, folder)
