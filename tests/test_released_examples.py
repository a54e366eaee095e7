"""The examples of each release keep working. ``released/`` holds their code; never update it.

A page there has the blocks of a page of that release's manual, in order: Python, commands, and the
files that its reader is told to save or add to.
"""

import re
import runpy
import shlex
import shutil

import pytest
from support import ROOT

RELEASED = ROOT / "tests" / "released"
#: These need a user's own logs, or take long and have tests of their own.
_NOT_RUN = re.compile(
    r"\.gz|catalogue\.csv|freshopt (verify|audit)|freshopt (sweep|simulate)(?!.*(site|200000))"
    r"|count=4|scip"
)


def each(pattern):
    paths = sorted(RELEASED.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=[str(p.relative_to(RELEASED)) for p in paths])


@pytest.fixture(autouse=True)
def folder(path, tmp_path, monkeypatch):
    shutil.copytree(RELEASED / path.relative_to(RELEASED).parts[0] / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@each("*/*.md")
def test_a_pages_examples_run(path, cli):
    names, blocks = {"__name__": "example"}, r"^```(\w+) ?(.*?)\n(.*?)^```"
    for kind, file, text in re.findall(blocks, path.read_text("utf-8"), re.M | re.S):
        if kind == "python":
            exec(compile(text, path.name, "exec"), names)
        elif kind in ("save", "add"):
            with open(file, "w" if kind == "save" else "a", encoding="utf-8") as handle:
                handle.write(text)
        else:
            for line in text.splitlines():
                if not _NOT_RUN.search(line):
                    ran = cli(*shlex.split(line, comments=True)[1:])
                    status = re.search(r"# exit status (\d)", line)
                    assert ran.status == (int(status[1]) if status else 0), (line, ran.err)


@each("*/models/*.py")
def test_a_script_proves_its_answer(path):
    assert runpy.run_path(str(path))["solution"].status == "optimal"


@each("*/models/*.toml")
def test_a_problem_file_is_solved(path, cli):
    assert cli("solve", path, "--gap", 0.01, "--no-check", "--json").json["status"] == "optimal"
