"""Data flows one way: each folder imports only from those before it."""

import ast
import tomllib
from collections import Counter
from pathlib import Path

import pytest

import jaxwdar

PACKAGE = Path(jaxwdar.__file__).parent
ORDER = ("errors", "text", "model", "solver", "grid", "series", "study", "results", "report", "cli")
SOLVING_LIBRARIES = ("cvxpy", "highspy", "clarabel", "jaxopt", "osqp", "scipy.optimize.linprog")


def imports(path):
    """The dotted name of everything that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path.name} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def home(name):
    """The folder behind `jaxwdar.NAME`, which may be a name that the package exports."""
    if name in ORDER or (PACKAGE / f"{name}.py").exists():
        return name
    return getattr(getattr(jaxwdar, name), "__module__", "jaxwdar.text").split(".")[1]


def test_every_folder_has_a_place_in_the_order():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} - {"data"} <= set(ORDER)


@pytest.mark.parametrize("folder", ORDER[2:])
def test_a_folder_imports_only_from_those_before_it(folder):
    later = ORDER[ORDER.index(folder) + 1 :]
    backward = [
        (path.name, name)
        for path in (PACKAGE / folder).rglob("*.py")
        for name in imports(path)
        if name.startswith("jaxwdar.") and home(name.split(".")[1]) in later
    ]
    assert backward == []


def test_no_library_does_the_solving():
    names = {name for path in PACKAGE.rglob("*.py") for name in imports(path)}
    assert "jax" in names
    assert [name for name in names if name.startswith(SOLVING_LIBRARIES)] == []


FOLDERS = [path.parent for path in PACKAGE.rglob("__init__.py")]


def test_no_folder_has_more_than_sixteen_files():
    assert [folder.name for folder in FOLDERS if len(list(folder.glob("*.py"))) > 16] == []


def test_every_folder_is_packaged():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text(encoding="utf-8"))
    names = {".".join(folder.relative_to(PACKAGE.parent).parts) for folder in FOLDERS}
    assert names | {"jaxwdar.data"} == set(project["tool"]["setuptools"]["packages"])


def test_no_two_public_classes_share_a_name():
    names = Counter(
        node.name
        for path in PACKAGE.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_experiments_import_no_test():
    tests = {"tests", *(path.stem for path in (PACKAGE.parent / "tests").iterdir())}
    names = [name for path in PACKAGE.parent.glob("experiments/**/*.py") for name in imports(path)]
    assert names and [name for name in names if name.split(".")[0] in tests] == []
