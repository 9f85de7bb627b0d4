"""The structure of the shipped source, as docs/architecture.md describes it."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import package
import pytest
from files import ROOT

SOURCES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_text("utf-8"), feature_version=(3, 9))
    for pattern in package.SHIPPED
    for path in sorted(ROOT.glob(pattern))
    if path.suffix == ".py"
}

# From top to bottom. A file belongs to the longest of these that its path starts with.
LAYERS = [
    "",
    "gui/",
    "algorithms/",
    "algorithms/tools/",
    "algorithms/detectors/",
    "algorithms/framework/",
    "tasks/api/",
    "tasks/fetching/",
    "tasks/monitoring/",
    "tasks/",
    "tasks/reports/",
    "rasters/stac/",
    "rasters/series/",
    "rasters/",
    "rasters/acquisitions/",
    "rasters/products/",
    "rasters/reading/",
    "core/",
    "core/accuracy/",
    "core/series/",
    "core/methods/",
    "core/preprocess/",
    "core/metadata/",
    "core/numerics/",
    "core/base/",
]

# Where each library may be imported. The most specific name counts.
LIBRARIES = {
    "changemap": (),  # Imports are relative, so that the plugin loads under any folder name.
    "PyQt5": (),
    "PyQt6": (),
    "qgis": ("plugin.py", "gui/", "algorithms/"),
    "qgis.gui": ("gui/",),
    "qgis.PyQt.QtWidgets": ("gui/",),
    "processing": ("gui/", "algorithms/"),
    "osgeo": ("algorithms/", "tasks/", "rasters/"),
    "distributed": ("tasks/cluster.py",),
    "matplotlib": ("tasks/reports/",),
}


def layer_of(path):
    return max((layer for layer in LAYERS if path.startswith(layer)), key=len)


def imported_names(path, tree):
    """Yield each import, also within functions, as whether it is relative and the parts of its full name."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((False, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folder = path.split("/")[: -node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ((node.level > 0, [*folder, *module, alias.name]) for alias in node.names)


def import_graph(sources):
    """Return the files that each file imports."""

    def file_of(parts):
        stems = "/".join(parts), "/".join(parts[:-1])
        return next(path for stem in stems for path in (f"{stem}.py", f"{stem}/__init__.py") if path in sources)

    return {
        path: {file_of(parts) for is_relative, parts in imported_names(path, tree) if is_relative}
        for path, tree in sources.items()
    }


def test_every_folder_is_a_layer_or_lies_in_one():
    folders = {path.rpartition("/")[0] + "/" for path in SOURCES if "/" in path}
    assert set(LAYERS[1:]) <= folders
    assert {folder for folder in folders if folder.count("/") <= 2} <= set(LAYERS)


def test_imports_point_down():
    upward = [
        (path, target)
        for path, targets in import_graph(SOURCES).items()
        for target in targets
        if LAYERS.index(layer_of(target)) < LAYERS.index(layer_of(path))
    ]
    assert upward == []


def test_reports_need_only_the_core():
    reports = [targets for path, targets in import_graph(SOURCES).items() if path.startswith("tasks/reports/")]
    assert [target for target in set().union(*reports) if not target.startswith(("core/", "tasks/reports/"))] == []


def test_no_files_import_each_other_in_a_cycle():
    assert len(list(TopologicalSorter(import_graph(SOURCES)).static_order())) == len(SOURCES)


def test_a_cycle_that_only_the_type_checker_sees_is_found():
    texts = {"core/a.py": "from . import b", "core/b.py": "if TYPE_CHECKING:\n    from .a import A"}
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph({path: ast.parse(text) for path, text in texts.items()})).prepare()


def test_each_library_is_imported_only_where_it_belongs():
    for path, tree in SOURCES.items():
        for name in (".".join(parts) for is_relative, parts in imported_names(path, tree) if not is_relative):
            matches = [library for library in LIBRARIES if f"{name}.".startswith(f"{library}.")]
            assert not matches or path.startswith(LIBRARIES[max(matches, key=len)]), f"{path} imports {name}"


def test_a_folders_init_file_defines_no_class_or_function():
    for path, tree in SOURCES.items():
        if path.endswith("/__init__.py"):
            assert not any(isinstance(node, (ast.ClassDef, ast.FunctionDef)) for node in tree.body), path


def test_no_two_classes_share_a_name():
    classes = (node for tree in SOURCES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_literals_are_translated():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "tr":
                assert isinstance(node.args[0], ast.Constant), f"{path}:{node.lineno}"


def test_every_error_is_raised_with_a_code():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "ChangeMapError":
                assert len(node.args) == 2, f"{path}:{node.lineno}"


def test_every_module_and_its_public_functions_and_classes_have_a_docstring():
    for path, tree in SOURCES.items():
        definitions = [node for node in tree.body if isinstance(node, (ast.FunctionDef, ast.ClassDef))]
        for node in (tree, *(node for node in definitions if not node.name.startswith("_"))):
            assert ast.get_docstring(node), f"{path}:{getattr(node, 'lineno', 1)}"
