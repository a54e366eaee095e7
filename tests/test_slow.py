"""The table of slow tests stays true as tests are renamed."""

import re

import slow
from support import ROOT


def test_each_name_in_the_table_is_a_test():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    assert (slow.WHOLE | slow.SWEEPS) - set(re.findall(r"^def (\w+)", source, re.M)) == set()
