"""The layout, the docs' examples and the notebooks."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import botorch_gpei

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "botorch_gpei"
FLOORS = [
    {"_checks", "_extras", "_text"},
    {"models"},
    {"acquisition"},
    {"optim"},
    {"search"},
    {"loop"},
    {"problems"},
    {
        "cli",
        "device_check",
        "plots",
        "_axes",
        "_figures",
        "_marks",
        "_overview",
        "_slices",
        "_summary",
        "integrations",
        "__init__",
    },
]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


def test_imports_run_down_the_floors():
    floor = {name: level for level, names in enumerate(FLOORS) for name in names}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                for target in (name.split(".")[0] for name in names):
                    assert floor[target] <= floor[parts[0]], f"{path} imports {target}"
                    assert target != "problems" or parts == ("cli",)


def private(name):
    return name.startswith("_") and not name.endswith("__")


def trespasses(sources):
    """Private names that one floor defines and another uses. `sources` maps paths to code."""
    defined, used = defaultdict(set), []
    for path, code in sources.items():
        floor = path.parts[0]
        for node in ast.walk(ast.parse(code)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[node.name].add(floor)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[node.id].add(floor)
            elif isinstance(node, ast.Attribute):
                own = ast.unparse(node.value) in ("self", "cls", "super()")
                if own and isinstance(node.ctx, ast.Store):
                    defined[node.attr].add(floor)
                elif not own:
                    used.append((path, node.attr))
            elif isinstance(node, ast.ImportFrom) and node.level:
                used += [(path, alias.name) for alias in node.names]
    return [
        (str(path), name)
        for path, name in used
        if private(name) and defined[name] and path.parts[0] not in defined[name]
    ]


def test_no_floor_touches_anothers_private_members():
    sources = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}
    assert trespasses(sources) == []
    planted = {
        Path("search/new.py"): "model._cache.cells\nfrom ..models.fitting import _LARGEST_STEP"
    }
    assert {name for _, name in trespasses(sources | planted)} == {"_cache", "_LARGEST_STEP"}


def test_importing_the_package_imports_no_extra():
    extras = {"ax", "optuna", "matplotlib", "dask", "mlxtend", "pandas"}
    code = f"import sys, botorch_gpei.cli; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in botorch_gpei.__all__ if name not in reference] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_has_its_outputs_and_runs(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    monkeypatch.setenv("SMOKE_TEST", "1")
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
