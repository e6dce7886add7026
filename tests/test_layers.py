import ast
import subprocess
import sys
from pathlib import Path

import cevjax

# A module may import those in its own entry and in the entries above it.
LAYERS = [
    "numerics",
    "core",
    "runtime",
    "option",
    "models",
    "methods",
    "pricing",
    "tables",
    "tables.chains",
    "tables.books",
    "tables.positions",
    "calibration",
    "frames",
    "risk",
    "plots",
    "cli",
    "__main__",
]
PACKAGE = Path(cevjax.__file__).parent


def imports():
    """(module, what it imports) for every import of the package in itself, those inside functions too."""
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{module} has a relative import"
                parent = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((module, parent + alias.name) for alias in node.names)


def layer(module):
    return max(place for place, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_imports_point_one_way():
    upward = [
        (module, name)
        for module, name in imports()
        if name.startswith("cevjax.") and name != "cevjax.__version__"
        if layer(name.removeprefix("cevjax.")) > layer(module)
    ]
    assert upward == []


def test_formats_know_nothing_of_tables_with_roles():
    assert [
        (module, name)
        for module, name in imports()
        if module.startswith("tables.formats") and name.startswith("cevjax.tables.table.")
    ] == []


def test_tables_import_no_jax():
    from_tables = [(module, name) for module, name in imports() if module.startswith("tables.")]
    ours = ("cevjax.tables.", "cevjax.core.ranges.", "cevjax.core.calendars.")
    assert [
        pair for pair in from_tables if pair[1].startswith(("cevjax", "jax")) > pair[1].startswith(ours)
    ] == []
    modules = ", ".join(sorted({f"cevjax.{module}" for module, _ in from_tables}))
    code = f"import sys, {modules}; cevjax.read_chain; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
