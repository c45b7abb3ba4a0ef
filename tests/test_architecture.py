import ast

import pytest
from support import ROOT

import stochdg as sd

PACKAGE = ROOT / "stochdg"
LAYERS = [
    "_base",
    "_random",
    "_model",
    "_mesh",
    "_ufl",
    "_compiler",
    "_program",
    "_ldg",
    "_engines",
    "_implicit",
    "_schemes",
    "_derivatives",
    "_checks",
    "_run",
    "_studies",
    "_output",
    "_api",
    "_public",
    "paper",
    "_cli",
    "__main__",
]
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imports(module):
    """Each relative import, as the parts of its name within the package."""
    for node in ast.walk(ast.parse((PACKAGE / module).read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*module.parts[: -node.level], *(node.module.split(".") if node.module else [])]
            yield from ((*base, alias.name) for alias in node.names if alias.name != "__version__")


def test_imports_point_one_way():
    backwards = [
        (str(module), name)
        for module in MODULES
        for name in imports(module)
        if LAYERS.index(name[0]) > LAYERS.index(module.parts[0].removesuffix(".py"))
    ]
    assert backwards == []


def test_the_engines_see_no_physics():
    physics = {"_ldg", "_model", "_random"}
    assert [
        (str(m), name) for m in MODULES if m.parts[0] == "_engines" for name in imports(m) if physics & set(name)
    ] == []


def test_the_papers_models_use_the_public_api_alone():
    assert list(imports(PACKAGE.joinpath("paper.py").relative_to(PACKAGE))) == []
    assert "sd._" not in (PACKAGE / "paper.py").read_text()


def test_no_module_uses_a_star_import():
    assert [
        path for path in [*PACKAGE.rglob("*.py"), *(ROOT / "demos").rglob("*.py")] if "import *" in path.read_text()
    ] == []


@pytest.mark.parametrize("name", sd.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(sd, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text().replace("`sd.", "`")


def test_nothing_else_is_public():
    assert [name for name in vars(sd) if not name.startswith("_") and name not in [*sd.__all__, "paper"]] == []
    assert {module.parts[0] for module in MODULES if not module.parts[0].startswith("_")} == {"paper.py"}


def test_the_list_of_slow_tests_names_none_that_is_gone():
    for line in (ROOT / "tests" / "slow.txt").read_text().splitlines()[1:]:
        file, _, name = line.partition("[")[0].partition("::")
        assert f"def {name}(" in (ROOT / "tests" / file).read_text(), line
