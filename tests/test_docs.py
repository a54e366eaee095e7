"""The manual: its examples run, its links lead somewhere, and its lists are complete."""

import inspect
import re
import shlex
import shutil
import tomllib
from functools import reduce
from pathlib import Path

import pytest
from support import ROOT

import freshopt as fo
from freshopt.methods.registry import METHODS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)

#: A fenced block, with the sentence before it if that names a file to put it in.
BLOCK = re.compile(r"(?:^(Save|Add) this (?:as|to) `(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.M | re.S)
#: Their commands take long or install things, and have tests of their own.
PYTHON_ONLY = {"compare", "studies"}


def read(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def steady(text):
    """The words of some output, less its timings and what may vary within a solver's gap."""
    text = re.sub(r"\b\d+\.\d\d(?= s$|$|  +[a-z]+$)|─", "", text, flags=re.M)
    text = re.sub(r"-?\b\d(\.\d+)?e-(0[7-9]|1\d)\b", "0", text)
    return " ".join(re.sub(r"(\.\d{5})\d+", r"\1", text).split())


def shows(shown, printed):
    """Whether that is the output, where a line of three dots stands for any lines."""
    pieces = re.split(r"^\.\.\.\n", shown, flags=re.M)
    return re.fullmatch(".*".join(re.escape(steady(piece)) for piece in pieces), steady(printed))


def run_session(session, cli):
    for line, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.M):
        program, *arguments = shlex.split(line, comments=True)
        if program == "cat":
            printed = Path(*arguments).read_text("utf-8")
        else:
            ran, status = cli(*arguments), re.search(r"# exit status (\d)", line)
            assert (program, ran.status) == ("freshopt", int(status[1]) if status else 0), ran.err
            printed = ran.out
        assert not shown or shows(shown, printed), f"$ {line}\n{printed}"


@every_page
def test_the_examples_run_and_print_what_is_shown(page, cli, tmp_path, monkeypatch):
    if page.stem != "tutorial":  # which is for someone who has only the wheel
        shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {"__name__": "example"}
    for verb, file, language, text in BLOCK.findall(page.read_text("utf-8")):
        if file:
            with open(file, "w" if verb == "Save" else "a", encoding="utf-8") as handle:
                handle.write(text)
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "console" and page.stem not in PYTHON_ONLY:
            run_session(text, cli)


def test_output_that_differs_is_noticed():
    assert shows("a 1.234567\n...\nd\n", "a 1.234561\nb\nc\nd\n")
    assert not shows("a 1.234567\n...\nd\n", "a 1.244567\nb\nd\n")
    assert not shows("a\nd\n", "a\nb\nd\n")


@every_page
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@every_page
def test_the_source_files_that_a_page_names_exist(page):
    folders = ("freshopt", "models", "tests", "benchmarks", "docs")
    files = [f"/{path.as_posix()}" for folder in folders for path in ROOT.glob(f"{folder}/**/*.py")]
    for name in re.findall(r"`([\w/]+\.py)`", page.read_text("utf-8")):
        assert any(file.endswith(f"/{name}") for file in files), name


def test_the_index_has_every_page():
    index = PAGES[0].read_text("utf-8").partition("## The manual")[2]
    assert sorted(re.findall(r"\(docs/(.+?)\)", index)) == [page.name for page in PAGES[1:]]


def signature(function):
    """As the reference writes it: without types, and with a default's class for its factory."""
    parameters = inspect.signature(function).parameters.values()
    public = [one for one in parameters if not one.name.startswith("_")]
    plain = str(inspect.Signature([one.replace(annotation=one.empty) for one in public]))
    return re.sub(r"(\w+)=<factory>", lambda found: f"{found[1]}={found[1].title()}()", plain)


def test_the_reference_has_every_public_name_with_its_arguments():
    entries = re.findall(r"^\| `([\w.]+)(\(.*?\))?` \|", read("python"), re.M)
    assert {name.split(".")[0] for name, _ in entries} == {*fo.__all__, "Evaluation"}
    calls = {name: arguments for name, arguments in entries if arguments}
    described_elsewhere = ("Error", "Solution", "Ageing", "Limit", "Range", "Row", "Charge")
    assert all(name in calls or name.endswith(described_elsewhere) for name in fo.__all__)
    for name, arguments in calls.items():
        assert signature(reduce(getattr, name.split("."), fo)) == arguments
    assert all(getattr(fo, name).__doc__ for name in fo.__all__)


def test_the_reference_lists_attributes_that_exist():
    solution = fo.solve(fo.Problem(fo.Items([2.0], 0.1)))
    problem = solution.problem
    for value in (solution, solution.policy, solution.evaluation, problem, problem.items):
        (row,) = re.findall(rf"^\| `{type(value).__name__}` \|(.*)", read("python"), re.M)
        assert [name for name in re.findall(r"`(\w+)", row) if not hasattr(value, name)] == []


def test_every_method_and_every_field_of_a_solution_is_documented():
    table = read("formulations").partition("## Which method runs")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `(\w[\w-]*)` \|", table, re.M) == list(METHODS)
    fields = fo.solve(fo.Problem(fo.Items([2.0], 0.1))).to_dict()
    assert [name for name in fields if f"`{name}`" not in read("interface")] == []


def test_the_package_has_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == fo.__version__
