import ast
from pathlib import Path

import cevjax

LAYERS = [
    "numerics",
    "ranges",
    "status",
    "fields",
    "batching",
    "labels",
    "display",
    "option",
    "models",
    "methods",
    "runtime",
    "pricing",
    "tables",
    "calibration",
    "plots",
    "cli",
    "__main__",
]
PACKAGE = Path(cevjax.__file__).parent


def test_imports_point_one_way():
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cevjax."):
                upward += [(path.name, node.module)] * (
                    LAYERS.index(node.module.split(".")[1]) > LAYERS.index(layer)
                )
    assert upward == []
