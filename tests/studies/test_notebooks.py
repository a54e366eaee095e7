import ast
import json
import re

import pytest
from support import ROOT

import freshopt as fo


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_has_no_outputs_and_uses_only_public_names(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    assert not any(cell["outputs"] or cell["execution_count"] for cell in cells)
    code = ast.unparse(ast.parse("\n".join("".join(cell["source"]) for cell in cells)))
    assert re.findall(r".*freshopt.*", code) == ["import freshopt as fo"]
    assert set(re.findall(r"\bfo\.(\w+)", code)) <= set(fo.__all__)
