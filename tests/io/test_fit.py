import gzip
import json
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
import zstandard
from log_samples import fit as fit
from support import SHARED, needs_shared

import freshopt as fo
from freshopt.io import text
from freshopt.io.tables import reader

EVENTS = [(10, "007", "get"), (11, "Zürich", "set"), (12, "007", "get"), (14, "NA", "get")]
COUNTS = [("007", 2, 0), ("Zürich", 0, 1), ("NA", 1, 0)]
FRAME = pl.DataFrame(EVENTS, schema=["time", "key", "op"], orient="row")


def table(header="time,key,op\n", row="{},{},{}\n"):
    return header + "".join(row.format(*event) for event in EVENTS)


def assert_is_the_log(fitted):
    assert fitted.counts.select("item", "reads", "writes").rows() == COUNTS
    assert fitted.duration == pytest.approx(4)


def test_rates_are_counts_and_a_prior_over_the_duration():
    items = fo.fit(FRAME).items
    assert items.names == ("007", "Zürich", "NA")
    assert items.request_rate.tolist() == [2 / 4, 0, 1 / 4]
    assert items.update_rate.tolist() == [0.5 / 4, 1.5 / 4, 0.5 / 4]
    assert fo.fit(FRAME, prior=0, duration=10).items.update_rate.tolist() == [0, 0.1, 0]


SAVED = {
    "web server": table("", '::1 - - [31/Jan/2024:12:00:{0} +0100] "{2} {1} HTTP/1.1" 200 5\n')
    .replace("get", "GET")
    .replace("set", "PUT"),
    "gzip": gzip.compress(table().encode()),
    "zstd": zstandard.compress(table().encode()),
    "utf-16": table().encode("utf-16"),
    "code page": table().encode("cp1252"),
    "mark and crlf": table().replace("\n", "\r\n").encode("utf-8-sig"),
    "old line ends": table().replace("\n", "\r"),
    "no last line end": table().strip(),
    "tabs": table().replace(",", "\t"),
    "spaces": table().replace(",", "  "),
    "semicolons": table("Time;Key;Op\n", "{},5;{};{}\n"),
    "thousands": table(row='"1,000,0{}",{},{}\n'),
    "title and gaps": table(
        "Access log, March\n\n TIME , Key ,Operation\n", "{} , {} , {}\n,,\n\n"
    ),
    "padded quotes": table(row='"{}", "{}", "{}"\n'),
    "trailing commas": table(row="{},{},{},\n"),
    "stray quotes": table("time,key,op,note\n", '{},{},{},5" disk\n'),
    "two-line cells": table("time,key,op,note\n", '{},{},{},"a\nb, c"\n'),
    "joined logs": table(row="{},{},{}\ntime,key,op\n"),
    "titled unit": table("time_ms,key,op\n", "{}000,{},{}\n"),
    "epoch ms": table(row="17000000{}000,{},{}\n"),
    "epoch ns": table(row="17000000{}000000000,{},{}\n"),
    "twitter": zstandard.compress(table("", "{},{},9,100,3,{},0\n").encode()),
    "json lines": "".join(json.dumps(row) + "\n" for row in FRAME.to_dicts()),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_log_is_the_same_however_it_was_saved(fit, form):
    assert_is_the_log(fit(SAVED[form]))


def test_frames_parquet_and_workbooks(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_ROWS", 2)
    dated = FRAME.with_columns(pl.from_epoch("time"))
    zoned = dated.with_columns(pl.col("time").dt.replace_time_zone("Asia/Kolkata"))
    zoned.write_parquet(tmp_path / "log[1].parquet")
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        dated.write_excel(book)
    pandas = pd.DataFrame(dated.to_dict(as_series=False))
    for log in (FRAME.lazy(), dated, pandas, pandas.set_index("time"), *tmp_path.iterdir()):
        assert_is_the_log(fo.fit(log))


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.%f%z",
        "%Y-%m-%dT%H:%M:%S.25+05:30",
        '"%Y-%m-%d %H:%M:%S,123"',
        "%Y%m%dT%H%M%SZ",
        "%d/%b/%Y:%H:%M:%S %z",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y %H:%M:%S",
    ],
)
def test_written_times(fit, form):
    start = datetime(2023, 12, 31, 23, 59, 48, tzinfo=UTC)
    rows = (f"{start + timedelta(seconds=t):{form}},{key},{op}\n" for t, key, op in EVENTS)
    assert_is_the_log(fit("time,key,op\n" + "".join(rows)))


def test_zones_and_precisions_may_change_within_a_log(fit):
    times = ["2024-03-10T01:59:59-03:30", "2024-03-10T05:30:00Z", "2024-03-10 03:00:01.5-0230"]
    assert fit("time,key,op\n" + "".join(f"{t},a,get\n" for t in times)).duration == 2.5


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (table("At,Page,Did\n"), {"time": "at", "key": "PAGE", "op": "did"}),
        (table("At,Page,Did\n"), {"time": 1, "key": 2, "op": 3}),
        (table("", "{2}|x|{1}|{0}\n"), {"time": "4", "key": "3", "op": "1"}),
        (table(row="{}0,{},{}\n"), {"time_unit": 0.1}),
        (table(row="01/02/2024 00:00:{},{},{}\n"), {"time_format": "%d/%m/%Y %H:%M:%S"}),
        (table(row="202402010000{},{},{}\n"), {"time_format": "%Y%m%d%H%M%S"}),
        (table(row="1/2/24 0:00:{}.5,{},{}\n"), {"time_format": "%d/%m/%y %H:%M:%S.%f"}),
        (table("Date,Time,key,op\n", "2024-01-31,09:00:{},{},{}\n"), {}),
        (table("timestamp,key,op,time_ms\n", "{},{},{},7\n"), {"time": "timestamp"}),
        (table("key,op\n", "{1},{2}\n"), {"duration": 4}),
        (table().replace("get", "Look"), {"reads": "peek, LOOK"}),
        (table().replace("set", "get2"), {"reads": ["get"], "writes": ["get2"]}),
        (table() + "13,,ping\n", {"ignore": "ping"}),
        (table("time,key,op,size\n", "{},{},{},XL\n"), {"size": "none"}),
        (table("time;key;op\n", "1.0{};{};{}\n"), {"decimal": "comma"}),
    ],
)
def test_options_settle_any_table(fit, content, options):
    assert_is_the_log(fit(content, **options))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (table() + "15,a,FLUSH\n16,a,scan\n", {}, r"'FLUSH' \(first at line 6\), 'scan'.*--ignore"),
        (table(), {"reads": "get", "writes": "put"}, "neither reads nor writes.*'set'"),
        (table(), {"reads": "get", "ignore": "GET"}, "both --reads and --ignore"),
        (table() + "\n15,,get\n", {}, "line 7, column 'key', is empty"),
        (table() + "15,a\n", {}, "line 6, column 'op', is empty"),
        (table() + "15,a,b,get\n", {}, "line 6, has 4 cells"),
        (table() + '15,"a,get\n', {}, "line 6, cannot be cut"),
        (table() + "soon,a,get\n", {}, "line 6, column 'time', is 'soon'"),
        (table() + "nan,a,get\n", {}, "line 6, column 'time', is 'nan'"),
        (table(row="01/02/2024 00:00:{},{},{}\n"), {}, "line 2.*--time-format"),
        (table(row="01/02/24 00:00:{},{},{}\n"), {}, "line 2.*--time-format"),
        (table("timestamp,key,op,time_ms\n", "{},{},{},7\n"), {}, "both 'time_ms' and 'timestamp'"),
        (table(row="202402010000{},{},{}\n"), {}, "too large to be seconds"),
        (table("time;key;op\n", "1.0{};{};{}\n"), {}, "Is that 1.01 or 1010.*--decimal"),
        (table(row="5,{1},{2}\n"), {}, "at one time.*--duration"),
        (table("time,key,op,op_count\n", "{},{},{},1.5\n"), {}, "'op_count', is '1.5'"),
        (table("time,key,op,size\n", "{},{},{},-2\n"), {}, "'size', is '-2'.*--size none"),
        (table("time,page,op\n"), {}, "no column titled key.*'page'.*--key"),
        (table("time,key\n", "{},{}\n"), {}, "--op none"),
        (table("time,key,op,key\n"), {}, r"\(column 2\) and 'key' \(column 4\).*--key"),
        (table(), {"key": "kye"}, "Did you mean 'key'"),
        (table(), {"key": "op", "op": "op"}, "name one column"),
        (table(), {"time_unit": "weeks"}, "--time-unit is 'weeks'"),
        (table(), {"time_format": "%Q"}, "--time-format"),
        (table(), {"prior": -1}, "--prior is -1"),
        (table(), {"separator": "::"}, "--separator is '::'"),
        (table(), {"keys": "url"}, "Did you mean 'key'"),
        ("time,key,op\n", {}, "no reads or writes"),
        (table(), {"ignore": "get,set"}, "no reads or writes"),
        ("", {}, "no reads or writes"),
        (SAVED["zstd"][:-5], {}, "cut short"),
    ],
)
def test_bad_logs_are_refused_with_the_place_and_the_remedy(fit, content, options, message):
    with pytest.raises(fo.InputError, match=message):
        fit(content, **options)


@pytest.mark.parametrize("row", ["45352.{},{},{}\n", "17000000{}000,{},{}\n"])
def test_a_doubtful_unit_of_time_is_pointed_out(fit, caplog, row):
    fit(table(row=row), time_unit="s")
    assert not caplog.text
    fit(table(row=row))
    assert "--time-unit" in caplog.text


def test_pythons_spelling_of_a_fraction_is_a_fraction(fit):
    content = "time,key,op\n1/2/24 0:00:00.25,a,get\n1/2/24 0:00:01.75,a,get\n"
    assert fit(content, time_format="%d/%m/%y %H:%M:%S.%f").duration == 1.5


@pytest.mark.parametrize(
    ("title", "times", "options", "duration", "note"),
    [
        ("date", [20240131, 20240201], {}, 86400, "only dates"),
        ("time", [20240131, 20240201], {}, 70, "--time-format %Y%m%d"),
        ("time", [1700000000, 0, 1700000100], {}, 1700000100, "one pause"),
        ("time", [*range(10**9, 10**9 + 5000), 17], {}, 10**9 + 4982, "one pause"),
        ("time", [0, 100], {"duration": 1}, 1, "spans 100 seconds"),
    ],
)
def test_a_doubtful_duration_is_pointed_out(fit, caplog, title, times, options, duration, note):
    content = f"{title},key,op\n" + "".join(f"{time},a,get\n" for time in times)
    assert fit(content, **options).duration == duration
    assert note in caplog.text


def test_keys_that_only_number_the_rows_are_pointed_out(fit):
    content = "id,time,page,op\n" + "".join(f"{n},{n},a,get\n" for n in range(10))
    assert "--key" in fit(content).notes[0]


def test_a_web_servers_log(fit):
    line = '192.0.2.1 - ann [31/Jan/2024:12:00:{} +0100] "{}" 200 {} "-" "Mozilla/5.0 (X11)"\r\n'
    requests = ["GET /a?q=1,2 HTTP/1.1", "PUT /b HTTP/2.0", "-", "GET /a?q=1,2 HTTP/1.1"]
    content = "".join(map(line.format, range(10, 14), requests, [512, 9, 0, "-"]))
    fitted = fit(content)
    assert (fitted.counts.rows(), fitted.duration) == (
        [("/a?q=1,2", 2, 0, 512), ("/b", 0, 1, 512)],  # the answer to a PUT is not the item
        3,
    )
    assert fitted.to_dict() == fit(content, ignore="-").to_dict()
    assert fitted.operations["ignore"] == {"-": 1}
    with pytest.raises(fo.InputError, match="line 6, is 'restarted'"):
        fit(content + "\nrestarted\n", ignore="-")


def test_twitters_operations_and_its_keys_with_commas(fit):
    names = "get gets set add replace cas append prepend delete incr decr"
    rows = (f"{k},a,b:c,5,{k},1,{op},60\n" for k, op in enumerate(names.split()))
    assert fit("".join(rows)).counts.rows() == [("a,b:c", 2, 9, 10)]


def test_metas_layout_without_times_gives_counts(fit):
    fitted = fit("key,op,size,op_count,key_size\n1,GET,0,5,9\n1,SET,80,2,9\n2,GET,0,1,9\n", prior=0)
    assert fitted.to_frame().rows() == [("1", 5, 2, 80), ("2", 1, 0, 80)]
    assert ["median" in fitted.notes[0], "--duration" in fitted.notes[1]] == [True, True]


def test_a_log_without_operations_is_all_reads(fit):
    assert fit(table("time,key\n", "{},{}\n"), op="none").to_dict()["reads"] == 4


@pytest.mark.parametrize("block", [61, 256])
def test_blocks_may_end_anywhere(fit, monkeypatch, block):
    rng = random.Random(block)
    keys = ["a", "é", "two\nlines", 'a "b"', "c,d", *map(str, range(40))]
    rows = [(t, rng.choice(keys), rng.choice(["get", "set"])) for t in range(150)]
    content = pl.DataFrame(rows, schema=FRAME.columns, orient="row").write_csv()
    monkeypatch.setattr(text, "_CHUNK", block)
    seen = [row[1:] for row in rows]
    assert fit(content).counts.rows() == [
        (key, seen.count((key, "get")), seen.count((key, "set")))
        for key in dict.fromkeys(key for key, _ in seen)
    ]
    with pytest.raises(fo.InputError, match=f"first at line {content.count(chr(10)) + 1}"):
        fit(content + "150,a,scan\n")


@pytest.mark.parametrize("exponent", [0.6, 1.0, 1.5])
def test_the_zipf_exponent_is_recovered_though_most_keys_are_seen_once_or_never(exponent):
    weights = np.arange(1, 10**6 + 1.0) ** -exponent
    reads = np.random.default_rng(0).multinomial(500_000, weights / weights.sum())
    log = pl.DataFrame({"key": np.flatnonzero(reads), "op_count": reads[reads > 0]})
    assert fo.fit(log, op="none", duration=1).zipf_exponent == pytest.approx(exponent, abs=0.05)


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz", "out.parquet"])
def test_names_come_back_whole_from_the_catalogue(tmp_path, name):
    names = ("=1+1", "'=1", "-5", "@a", "007", "7", "1e3", "NA", "null", 'a,"b";c', "Zürich", "#1")
    log = pl.DataFrame({"time": range(len(names)), "key": names, "op": "get"})
    log.write_csv(tmp_path / "log.csv")
    fitted = fo.fit(tmp_path / "log.csv")
    fitted.save(tmp_path / name)
    items = fo.read_catalogue(tmp_path / name)
    assert items.names == names
    assert items.update_rate.tolist() == fitted.items.update_rate.tolist()
    with pytest.raises(fo.InputError, match="would overwrite"):
        fitted.save(tmp_path / "log.csv")


@needs_shared
@pytest.mark.parametrize(
    "options", [{}, {"time": "time", "key": "lbn", "op": "op", "reads": "28", "writes": "2a"}]
)
def test_cloudphysics_gives_the_counted_catalogue(options):
    fitted = fo.fit(SHARED / "data" / "cloudphysics-trace.csv.gz", prior=0, **options)
    counted = pl.read_csv(SHARED / "data" / "cloudphysics-catalogue.csv")
    assert fitted.to_frame().rows() == [
        (str(key), reads / 7200, writes / 7200, size) for key, reads, writes, size in counted.rows()
    ]


@needs_shared
def test_metas_sample_needs_no_options():
    path = SHARED / "data" / "meta-kv-trace.csv"
    facts, rows = fo.fit(path).to_dict(), pl.read_csv(path)
    reads = rows.filter(pl.col("op").str.starts_with("GET"))["op_count"].sum()
    assert (facts["keys"], facts["duration"]) == (rows["key"].n_unique(), 8)
    assert (facts["reads"], facts["writes"]) == (reads, rows["op_count"].sum() - reads)


def test_a_long_web_request_that_is_cut_off_is_refused(fit):
    with pytest.raises(fo.InputError):
        fit('::1 - - [31/Jan/2024:12:00:00 +0100] "' + "a" * 9000 + "\n")
