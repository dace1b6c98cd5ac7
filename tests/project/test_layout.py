"""The structure that docs/architecture.md describes."""

import ast
import importlib
import importlib.metadata
import re
import shutil

from helpers import KEY, LG, ROOT, series

import paris_jax as pj

PACKAGE = ROOT / "paris_jax"
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
ORDER = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)


def folder_of(path):
    return path.parts[0].removesuffix(".py")


def imported_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{'.' * node.level}{node.module or ''}.{a.name}" for a in node.names)


def test_the_architecture_lists_every_folder():
    assert sorted(ORDER) == sorted({folder_of(path) for path in SOURCES} - {"__init__"})


def test_each_folder_imports_only_from_those_above_it():
    upward = [
        (str(path), name)
        for path, tree in SOURCES.items()
        if folder_of(path) not in ("__init__", "models")
        for name in imported_names(tree)
        if name.startswith(("paris_jax", "."))
        and name.partition(".")[2].split(".")[0] not in ORDER[: ORDER.index(folder_of(path)) + 1]
    ]
    assert upward == []


def test_the_built_in_models_import_only_public_names():
    public = {f"{m.__name__}.{name}" for m in (pj, pj.distributions) for name in m.__all__}
    imported = {
        name
        for path, tree in SOURCES.items()
        if folder_of(path) == "models"
        for name in imported_names(tree)
        if name.startswith("paris_jax")
    }
    assert imported and imported <= public


def test_a_copy_of_the_built_in_models_works_outside_the_package(tmp_path, monkeypatch):
    shutil.copytree(PACKAGE / "models", tmp_path / "my_models")
    monkeypatch.syspath_prepend(tmp_path)
    copy = importlib.import_module("my_models").LinearGaussian(0.8, 0.16, 0.81)
    assert type(copy) is not type(LG)
    assert series(copy, 5).tolist() == series(LG, 5).tolist()


def test_nothing_reads_the_private_members_of_another_object():
    def is_private(name):
        return (
            name.startswith("_") and not name.endswith("__") and name not in ("_replace", "_fields")
        )

    reached = [
        f"{path}:{node.lineno}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and is_private(node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert reached == []


def test_what_users_hold_has_an_exported_type():
    estimator = pj.online_em(LG, pj.PathSpace(8), burn_in=0)
    result = estimator.run(KEY, [0.1, 0.5])
    for held, kind in (
        (estimator, pj.Estimator),
        (result, pj.Result),
        (result.state, pj.State),
        (result.status, pj.Status),
        (estimator.step(result.state, 0.3)[1], pj.StepInfo),
        (result.state.particles, pj.Particles),
        (pj.PaRIS(), pj.Smoother),
        (pj.FFBSm(), pj.Smoother),
        (pj.Metropolis(), pj.BackwardKernel),
        (LG.initial(None), pj.distributions.Distribution),
    ):
        assert isinstance(held, kind)


def test_the_version_is_that_of_the_installed_package():
    assert pj.__version__ == importlib.metadata.version("paris_jax")
