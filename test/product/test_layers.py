"""Imports point down the table of docs/development.md, and form no cycle."""

import ast
import graphlib
import re
from functools import cache

from commands import ROOT

PACKAGE = ROOT / "dhinf_ros"


@cache
def imports():
    """Each module's imports of the package, those inside functions too, but not those for the type checker alone."""
    modules = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {}
    for name, path in modules.items():
        tree = ast.parse(path.read_text())
        guards = [
            node for node in ast.walk(tree) if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
        ]
        unused = {id(node) for guard in guards for node in ast.walk(guard)}
        graph[name] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and id(node) not in unused and node.module.startswith("dhinf_ros"):
                source = node.module.removeprefix("dhinf_ros").strip(".")
                inner = {f"{source}.{alias.name}".strip(".") for alias in node.names} & modules.keys()
                graph[name] |= inner or {source} & modules.keys()
    return graph


def test_no_import_points_up():
    table = re.findall(r"^\| `(_\w+)` \|", (ROOT / "docs" / "development.md").read_text(), re.MULTILINE)
    layers = ["_errors", "_arrays", "_files", "_thresholds", *table, "__main__", "__init__"]
    upward = [
        (name, other)
        for name, others in imports().items()
        for other in others
        if layers.index(other.split(".")[0]) > layers.index(name.split(".")[0])
    ]
    assert not upward


def test_no_import_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


def outside_imports(package):
    nodes = [node for path in (PACKAGE / package).rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    return {name.split(".")[0] for name in names}


def test_only_one_package_imports_rclpy():
    assert [path.name for path in PACKAGE.iterdir() if "rclpy" in outside_imports(path.name)] == ["_ros"]


def test_the_protocol_reaches_no_clock_file_socket_or_thread_itself():
    assert not outside_imports("_protocol") & {"time", "os", "pathlib", "socket", "subprocess", "threading"}
    used = {other for name, others in imports().items() if name.startswith("_protocol") for other in others}
    constants_only = {"_logs.bags.rows", "_logs.time.resampling"}
    assert {name for name in used if name.startswith("_logs")} <= constants_only


def test_the_runtime_takes_its_model_from_a_regime_and_not_from_a_stored_controller():
    users = {name for name, others in imports().items() if "_controller.local" in others}
    sources = [
        path for folder in ("_controller/runtime", "_protocol/control") for path in (PACKAGE / folder).rglob("*.py")
    ]
    assert {name for name in users if name.startswith("_controller.runtime")} == {
        "_controller.runtime.runner",
        "_controller.runtime.together",
    }
    assert not [path.name for path in sources if re.search(r"\.(centers?|thetas|nearby)\b|\bpart\.", path.read_text())]
