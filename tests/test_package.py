import ast
import subprocess
import sys
from pathlib import Path

import torchinv as ti

LAYERS = ["core", "systems", "resampling", "forward", "inverse", "learned", "metrics", "data", "training", "cli"]


def test_import_loads_no_heavy_library():
    heavy = "{'lightning', 'hydra', 'omegaconf', 'matplotlib', 'ot', 'pandas'}"
    code = f"import sys, torchinv; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_imports_point_only_to_earlier_layers():
    for rank, layer in enumerate(LAYERS):
        for file in (Path(ti.__file__).parent / layer).glob("*.py"):
            imports = [n.module for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
            used = {name.split(".")[1] for name in imports if name.startswith("torchinv.")}
            assert used <= set(LAYERS[: rank + 1]), file
