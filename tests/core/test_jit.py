"""Compiled code after an upgrade, with no usable cache, and across a fork."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import freshopt

PACKAGE = Path(freshopt.__file__).parent
KERNEL = """
from numba import njit
from freshopt.core.jit import jit

@njit
def helper(x):
    return x + {step}

@jit()
def following(x):
    return helper(x)
"""


def run(folder, code, **environment):
    paths = os.pathsep.join([str(folder), str(PACKAGE.parent)])
    inherited = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    ran = subprocess.run(
        [sys.executable, "-B", "-c", code],
        env=inherited | {"PYTHONPATH": paths} | environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.strip()


def following(folder, **environment):
    return run(folder, "import loop; print(loop.following(1))", **environment)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)


def test_compiled_files_take_nothing_from_the_rest_of_the_package():
    found = {path: set(imports(path)) for path in PACKAGE.rglob("*.py") if path.name != "jit.py"}
    decorator = ("freshopt.core.jit", "jit")
    types = {("freshopt.core.validate", name) for name in ("Bools", "Floats", "Ints")}
    compiled = [
        path
        for path, names in found.items()
        if decorator in names or any(module.startswith("numba") for module, _ in names)
    ]
    assert len(compiled) >= 2
    for path in compiled:
        assert {x for x in found[path] if x[0].startswith("freshopt")} - types == {decorator}, path
        assert "cache=True" not in path.read_text(encoding="utf-8"), path


def test_a_changed_helper_or_a_damaged_cache_is_compiled_again(tmp_path):
    (tmp_path / "loop.py").write_text(KERNEL.format(step=1))
    assert following(tmp_path) == "2"
    (tmp_path / "loop.py").write_text(KERNEL.format(step=20))
    assert following(tmp_path) == "21"
    (index,) = tmp_path.glob("__pycache__/*.nbi")
    index.write_bytes(b"")
    assert following(tmp_path) == "21"


def test_code_is_compiled_where_no_folder_can_be_written(tmp_path):
    (tmp_path / "loop.py").write_text(KERNEL.format(step=1))
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in place of a folder stops even the superuser
    assert following(tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "2"
    assert not list(tmp_path.rglob("*.nbi"))


FORK = """
import importlib, os, signal, sys, time
from freshopt.core.jit import in_background

in_background(lambda: importlib.import_module("slow"))
while "slow" not in sys.modules:
    time.sleep(0.01)
if not os.fork():
    signal.alarm(60)
    import slow
    os._exit(slow.ANSWER)
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_code_loads_can_use_it(tmp_path):
    slow = "import time\ntime.sleep(0.5)\nimport logging\nlogging.getLogger('slow')\nANSWER = 7\n"
    (tmp_path / "slow.py").write_text(slow)
    assert run(tmp_path, FORK) == "7"
