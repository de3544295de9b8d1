"""The layout, the docs' examples and the notebooks."""

import ast
import re
import subprocess
import sys
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import nbformat
import pytest
from botorch.models.model import Model
from nbclient import NotebookClient

import botorch_gpei

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "botorch_gpei"
FLOORS = [
    {"migrations"},
    {"_utils"},
    {"models"},
    {"acquisition"},
    {"optim"},
    {"search"},
    {"loop"},
    {"problems"},
    {"cli", "plots", "integrations", "__init__"},
]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """Each module of the package, mapped to those of the package that it imports."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                source = "." * node.level + (node.module or "")
                source = resolve_name(source, module_name(path.parent))
                targets = (f"{source}.{alias.name}" for alias in node.names)
                found[name] |= {t if t in paths else source for t in targets} & paths.keys()
    return found


def test_imports_run_down_the_floors():
    floor = {name: level for level, names in enumerate(FLOORS) for name in names}
    for module, targets in imports().items():
        ours = [*module.split("."), "__init__"][1]
        for theirs in ([*target.split("."), "__init__"][1] for target in targets):
            assert floor[theirs] <= floor[ours], f"{module} imports {theirs}"
            assert theirs != "problems" or ours in ("cli", "problems")


def test_no_imports_form_a_circle():
    graph = imports()
    assert "botorch_gpei.search.policy.step" in graph["botorch_gpei.search.policy.regions"]
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_no_folder_is_crowded():
    files = [p for top in ("botorch_gpei", "tests") for p in (ROOT / top).rglob("*.py")]
    assert max(Counter(path.parent for path in files).values()) <= 20


def test_no_test_file_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not re.search(r"^\s*(from|import) test_", path.read_text(), re.MULTILINE), path


def private(name):
    """BoTorch's own private names, which our model has to offer too, do not count."""
    return name.startswith("_") and not name.endswith("__") and not hasattr(Model, name)


def ours(node):
    return node.level or node.module.startswith("botorch_gpei")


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
            elif isinstance(node, ast.ImportFrom) and ours(node):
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
        Path("search/new.py"): "model._derived\nfrom botorch_gpei.models.fit import _STEEPEST"
    }
    assert {name for _, name in trespasses(sources | planted)} == {"_derived", "_STEEPEST"}


def test_importing_the_package_imports_no_extra():
    extras = {"ax", "optuna", "matplotlib", "dask", "mlxtend", "pandas", "openpyxl"}
    code = f"import sys, botorch_gpei.cli; print(sorted({extras} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    words = set(
        re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", reference, re.DOTALL)))
    )
    kinds = botorch_gpei.Optimizer, botorch_gpei.Search
    members = [name for kind in kinds for name in vars(kind) if not name.startswith("_")]
    assert [name for name in (*botorch_gpei.__all__, *members) if name not in words] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore:the stored run's space has changed")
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
