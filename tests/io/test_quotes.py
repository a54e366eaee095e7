"""A stray quote swallows no rows, or else gets a note."""

import random

import pytest
from log_samples import fit as fit

import freshopt as fo
from freshopt.io import text

NAMES = ['"open', 'closed"', '"a"b', 'a"b', '"a"b"c"', "plain", '5"x7"']


def table(header, rows, mark, end="\n"):
    return "".join(mark.join(map(str, row)) + end for row in [header.split(), *rows])


@pytest.mark.parametrize("seed", range(30))
def test_with_tabs_or_spaces_a_stray_quote_is_a_character(tmp_path, fit, monkeypatch, caplog, seed):
    rng = random.Random(seed)
    names = rng.sample(NAMES, rng.randint(2, 7))
    mark, end, path = rng.choice("\t "), rng.choice(["\n", "\r\n"]), tmp_path / "table"
    note = [rng.choice(NAMES) if mark == "\t" else "x" for _ in names]
    rows = [(name, 3**n + 1, 1, note[n]) for n, name in enumerate(names)]
    path.write_text(table("item views edits note", rows, mark, end))
    items = fo.read_catalogue(path)
    assert items.names == tuple(names)

    path.write_text(table("item caches", [(name, 2) for name in names], mark, end))
    plan = fo.read_plan(path, fo.Problem(items, caches=fo.Caches("equal", 2)))
    assert len(plan.items_in(1)) == len(names)

    monkeypatch.setattr(text, "_CHUNK", rng.choice([20, 1 << 22]))
    log = table("time op key", [(t, "get", name) for t, name in enumerate(names)], mark, end)
    assert fit(log).counts["item"].to_list() == names
    assert not caplog.text


@pytest.mark.parametrize("mark", "\t,;")
def test_a_name_that_takes_in_a_line_break_gets_a_note(tmp_path, fit, caplog, mark):
    (tmp_path / "c").write_text(table("item views edits", [("a", 1, 1), ('"b\nc"', 2, 1)], mark))
    assert fo.read_catalogue(tmp_path / "c").names == ("a", "b\nc")
    assert "row 3, column 'item', has a line break" in caplog.text
    assert fit(table("time key op", [(0, "a", "get"), (1, '"b\nc"', "get")], mark)).duration == 1
    assert "line 3, column 'key', has a line break" in caplog.text


def test_rows_that_a_column_of_remarks_swallows_get_a_note(tmp_path, caplog):
    (tmp_path / "c").write_text('item,views,edits,note\na,1,1,"so\nb,2,1,x\nc,4,1,5"\n')
    fo.read_catalogue(tmp_path / "c")
    assert "row 2, column 'note', has a line break" in caplog.text
