"""Seeded damage to every kind of input. A reader may accept it or raise InputError, no more."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import zipfile
from pathlib import Path

import polars as pl
import pytest
import zstandard
from log_samples import SERVERS, lines

import freshopt as fo
from freshopt.io.sections import KEYS

ROUNDS = 200
FIXTURES = Path(__file__).parent / "format1"
TABLE = (
    'May\nitem,reads,edits,size\nZürich,"1,234.5",2,1\n007,3,0.5,2\n\nTotal,1237.5,2.5,\n'.encode()
)
FRAME = pl.DataFrame({"item": ["a", "b"], "reads": [1.5, 2], "edits": [0, 1]})
TOKENS = [
    *(bytes([code]) for code in b"\"',;\t\r\n .=[]{}#-0\\\0\xff\xe9"),
    *(b"1e999", b"nan", b"inf", b"9" * 5000, b"Total", b"size", b"true", b"\\ud800", b"\xff\xfe"),
    *(b"\n#Fields: ", b"\n#Date: 9", b"2024-13-45T25:61:61Z", "٣".encode(), b"%", b'"":{"":1},'),
]
VALUES = [
    *(None, True, False, 0, 1, 2, -1, 0.5, 1e300, 10**400, float("nan"), float("inf")),
    *("", " ", "a", "1", ",", "\0", "\ud800", "equal", "skip", "utf-16", "idna", "1..2"),
    *([], [1], [0.5, 0.5], [1, 2, 3, 4], [[1]], [None], ["a"], {}, {"a": 1}, {"1": "1"}),
]


def damaged(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(len(data) + 1)
        other = rng.randrange(len(data) + 1)
        patch = rng.choice([b"", rng.randbytes(1), rng.choice(TOKENS), data[other : other + 30]])
        data[at : at + rng.choice([0, 1, len(patch), 9])] = patch
    return bytes(data)


def survives(attempt, rounds=ROUNDS):
    """Both outcomes must occur, or the damage is too light or too heavy to show anything."""
    refused = 0
    for seed in range(rounds):
        try:
            attempt(random.Random(seed))
        except fo.InputError:
            refused += 1
    assert 0 < refused < rounds


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "sample"),
    [
        ("c.csv", TABLE),
        ("c.csv", TABLE.replace(b",", b";").replace(b"1;2", b"12").replace(b".", b",")),
        ("c.csv", TABLE.decode().encode("utf-16")),
        ("c.csv.gz", gzip.compress(TABLE, mtime=0)),
        ("c.csv.zst", zstandard.compress(TABLE)),
        ("c.parquet", saved(FRAME.write_parquet)),
        ("p.toml", (FIXTURES / "problem.toml").read_bytes()),
        ("s.json", (FIXTURES / "solution.json").read_bytes()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files(tmp_path, name, sample):
    def attempt(rng):
        (tmp_path / name).write_bytes(damaged(rng, sample))
        (fo.read_solution if name == "s.json" else fo.read_problem)(tmp_path / name)

    survives(attempt)


EVENTS = "time,key,op,op_count,size\n" + lines("{iso}.250+01:00,{url},{m},2,{size}")
LOGS = [
    *(log.encode() for log in SERVERS.values()),
    *(EVENTS.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16")),
    *(pack(EVENTS.encode()) for pack in (bz2.compress, lzma.compress, zstandard.compress)),
    EVENTS.replace(",", ";").encode(),
    lines("{ts},{url},9,{size},1,{m},0").encode(),
    saved(pl.read_csv(EVENTS.encode()).write_parquet),
]


@pytest.mark.parametrize("role", ["log", "with options", "updates"])
def test_damaged_logs(tmp_path, role):
    (tmp_path / "sound").write_text(SERVERS["caddy"])
    choices = [{"time": 1, "key": 2, "op": 3}, {"op": "none", "duration": 1}, {"cache": 1}, {}]

    def attempt(rng):
        (tmp_path / "log").write_bytes(damaged(rng, rng.choice(LOGS)))
        options = {"skip_bad": True, **rng.choice(choices)} if role == "with options" else {}
        if role == "updates":
            fitted = fo.fit(tmp_path / "sound", updates=tmp_path / "log")
        else:
            fitted = fo.fit(tmp_path / "log", **options)
        facts = json.loads(json.dumps(fitted.to_dict(), allow_nan=False))
        assert len(fitted.items) == facts["keys"]

    survives(attempt, 150)


def test_damaged_layouts(tmp_path):
    (tmp_path / "log").write_text(SERVERS["combined"])
    layout = b'$host $_ ${user} [$time] "$request" $status $bytes "$_" "$agent"'

    def attempt(rng):
        text = damaged(rng, layout).decode(errors="surrogateescape")
        fo.fit(tmp_path / "log", log_format=text, where=rng.choice([None, "status=200"]))

    survives(attempt, 60)


def test_damaged_workbooks(tmp_path):
    whole = zipfile.ZipFile(io.BytesIO(saved(FRAME.write_excel)))

    def attempt(rng):
        victim = rng.choice(["sheet1.xml", "sheet1.xml", "sharedStrings.xml", "workbook.xml"])
        with zipfile.ZipFile(tmp_path / "c.xlsx", "w") as archive:
            for name in whole.namelist():
                part = whole.read(name)
                archive.writestr(name, damaged(rng, part) if name.endswith(victim) else part)
        fo.read_catalogue(tmp_path / "c.xlsx")

    survives(attempt)


@pytest.mark.parametrize("source", ["problem.toml", "c.csv"])
def test_any_value_for_any_key(tmp_path, source):
    (tmp_path / "c.csv").write_bytes(TABLE)
    keys = [f"{section}.{key}" for section in KEYS for key in KEYS[section]]

    def attempt(rng):
        overrides = {key: rng.choice(VALUES) for key in rng.sample(keys, rng.choice([1, 1, 2]))}
        if rng.random() < 0.5:
            typed = (f"{key}={value}".encode(errors="replace") for key, value in overrides.items())
            overrides = [
                damaged(rng, t).decode("latin-1") if rng.random() < 0.3 else t.decode()
                for t in typed
            ]
        fo.read_problem((tmp_path if source == "c.csv" else FIXTURES) / source, overrides)

    survives(attempt)


def test_any_value_for_any_key_of_format_2():
    sections = {"rules": ["rules.news", "rules.2", "rules.disk", "rules.new"]}
    keys = [
        f"{at}.{key}" for name in KEYS for at in sections.get(name, [name]) for key in KEYS[name]
    ]

    def attempt(rng):
        overrides = {key: rng.choice(VALUES) for key in rng.sample(keys, rng.choice([1, 1, 2]))}
        fo.read_problem(FIXTURES.with_name("format2") / "problem.toml", overrides)

    survives(attempt, 3 * ROUNDS)


@pytest.mark.parametrize("by_cache", [False, True])
def test_damaged_plans(tmp_path, by_cache):
    names = ["Zürich", "007"]
    problem = fo.Problem(fo.Items([2, 1], 1, names=names), caches=fo.Caches(count=3))
    if by_cache:
        problem = fo.Problem(
            fo.Items.by_cache([[1, 2, 3]] * 2, 1, names=names, cache_names=["a b", "c", "d"])
        )
    plan = 'May\nitem,caches,hit_ratio\nZürich,"1, 3",0.7\n007,2..3,0.5\nold,1,0.5\n'.encode()

    def attempt(rng):
        (tmp_path / "plan.csv").write_bytes(damaged(rng, plan))
        fo.evaluate(problem, fo.read_plan(tmp_path / "plan.csv", problem))

    survives(attempt)


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_any_value_anywhere_in_a_solution(tmp_path, folder):
    def attempt(rng):
        table = record = json.loads((FIXTURES.with_name(folder) / "solution.json").read_bytes())
        key = rng.choice([*record, *["problem"] * 10, "prices", "placement"])
        while isinstance(table[key], dict) and table[key] and rng.random() < 0.8:
            table = table[key]
            key = rng.choice(list(table))
            if key == "rules":
                table, key = table[key], rng.randrange(3)
        table[key] = rng.choice(VALUES)
        (tmp_path / "s.json").write_text(json.dumps(record))
        repr(fo.read_solution(tmp_path / "s.json"))

    survives(attempt)


@pytest.mark.parametrize("seed", range(100))
def test_any_table_that_the_csv_module_writes_reads_back(tmp_path, seed):
    rng = random.Random(seed)
    names = [str(n) + "".join(rng.choices('a,;" |é\t\n\r', k=n)) for n in range(5)]
    table = [[name, 10 - n, rng.random()] for n, name in enumerate(names)]
    text = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting)
    writer.writerows([*rng.choice([[], [[]], [["a\ntitle"]]]), ["id", "reads", "edits"], *table])
    (tmp_path / "c.csv").write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-16"])))
    items = fo.read_catalogue(tmp_path / "c.csv")
    read = zip(items.names, items.request_rate, items.update_rate, strict=True)
    assert list(map(list, read)) == table
