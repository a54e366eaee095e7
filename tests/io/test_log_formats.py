"""Servers' logs need no options, and none is misread."""

import json
import re
import shlex

import polars as pl
import pytest
from log_samples import BALANCER, COMBINED, HISTORY, IIS_FIELDS, SERVERS, lines
from log_samples import fit as fit
from support import SHARED, needs_shared

import freshopt as fo
from freshopt.io import text


def counts(fitted):
    return fitted.counts.select("item", "reads", "writes").rows()


@pytest.mark.parametrize("block", [None, 400])
@pytest.mark.parametrize("server", SERVERS)
def test_every_server_tells_the_same_history(fit, monkeypatch, server, block):
    monkeypatch.setattr(text, "_CHUNK", block or 1 << 22)
    fitted = fit(SERVERS[server].replace("\n", "\r\n") if block else SERVERS[server])
    paths = [(re.sub("^https?://[^/]*", "", key), *rest) for key, *rest in counts(fitted)]
    assert paths == [("/a", 2, 1), ("/b?x=1", 1, 0)]
    assert fitted.duration == pytest.approx(50)
    assert (fitted.to_dict()["failed"], fitted.bad_lines) == (2, 0)
    if "size" in fitted.counts:
        assert fitted.counts["size"].to_list() == [
            900,
            40 if server == "s3" else 900,
        ]  # a 304 shows none


@pytest.mark.parametrize(
    ("status", "totals"),
    [("ok", [3, 1, 2]), ("all", [4, 2, 0]), ("2xx,404", [3, 1, 2]), (200, [2, 0, 5])],
)
def test_the_statuses_to_keep(fit, status, totals):
    facts = fit(SERVERS["combined"], status=status).to_dict()
    assert [facts[key] for key in ("reads", "writes", "failed")] == totals
    assert any("--status all" in note for note in facts["notes"]) == bool(totals[2])


@pytest.mark.parametrize("form", ["{}.0", "{:.2E}", "{} Words"])
def test_a_status_however_it_is_written(fit, form):
    rows = (f"{t},a,get,{form.format(status)}\n" for t, status in enumerate([200, 404, 304]))
    assert counts(fit("time,key,op,status\n" + "".join(rows))) == [("a", 2, 0)]


def test_a_status_that_is_not_https_leaves_nothing_out(fit):
    content = (
        "time,key,op,status,code,result\n1,a,get,0,17,200\n2,a,get,MISS,450,503\n3,a,get,0,9,200\n"
    )
    assert counts(fit(content)) == [("a", 3, 0)]
    assert counts(fit(content, status_column="result")) == [("a", 2, 0)]
    with pytest.raises(fo.InputError, match=r"no column titled status.*--status-column"):
        fit(content, status=200)
    with pytest.raises(fo.InputError, match="--status is 'good'"):
        fit(content, status="good")


@pytest.mark.parametrize(
    ("server", "record"),
    [
        ("combined", lines(COMBINED, [(5, "\\x16\\x03", "", 400, 0)])),
        ("nginx", '{"msg":"reloaded","request_uri":"/etc"}\n'),
        ("caddy", '{"level":"warn","ts":9.5,"msg":"exiting","id":7}\n'),
        ("nginx, with a request line", '{"@timestamp":"2024-03-01T10:00:05Z","request":"-"}\n'),
        ("classic load balancer", re.sub('"GET.*?"', '"- - - "', lines(BALANCER, HISTORY[:1]))),
        ("squid", "1709287205.000 0 192.0.2.1 TCP_TUNNEL/200 9 CONNECT a.example:443 - X/- -\n"),
        ("s3", '79 b [01/Mar/2024:10:00:05 +0000] - - 3E REST.GET.BUCKET - "GET /b" 200 - 9 - 7\n'),
        ("s3", "79 b [01/Mar/2024:10:00:05 +0000] - - 3E S3.TRANSITION.OBJECT /a - - - - 9 -\n"),
    ],
)
def test_records_that_are_not_requests_are_counted(fit, server, record):
    before, after = fit(SERVERS[server]), fit(SERVERS[server] + record)
    assert (counts(after), after.duration) == (counts(before), before.duration)
    assert after.to_dict()["ignored"] == before.to_dict()["ignored"] + 1


def test_json_with_other_fields_is_refused_with_their_names(fit):
    with pytest.raises(fo.InputError, match=r"no column titled key.*'at.page'"):
        fit('{"time":1,"at":{"page":"a"}}\n')


def test_purges_and_bans_write(fit):
    history = [(0, "GET", "/a", 200, 9), (1, "PURGE", "/a", 200, 0), (2, "BAN", "/a", 200, 0)]
    assert counts(fit(lines(COMBINED, history))) == [("/a", 1, 2)]


def test_a_column_may_be_named_by_its_own_title(fit):
    assert counts(fit(SERVERS["iis"], key="cs-uri-stem"))[1] == ("/b", 1, 0)
    assert counts(fit(SERVERS["caddy"], key="remote_ip")) == [("192.0.2.1", 3, 1)]
    assert counts(fit(SERVERS["combined"], key=4))[0] == ("/a", 2, 1)
    spaced = fit(SERVERS["squid"], time=1, key=7, op=6)
    assert counts(spaced)[0] == ("http://a.example/a", 2, 2)


def test_a_w3c_log_without_dates_goes_on_past_midnight(fit):
    content = "#Date: 2024-02-29 23:59:00\n#Fields: time cs-method cs-uri\n"
    assert fit(content + "23:59:50 GET /a\n00:00:10 GET /a\n").duration == 20


def test_the_same_path_on_several_sites_is_several_items(fit):
    content = "".join(
        lines(f"{host} {COMBINED}", [(second, "GET", "/", 200, 9)])
        for second, host in enumerate(["a.example:80", "b.example:8080", "a.example:443"])
    )
    assert counts(fit(content)) == [("a.example/", 2, 0), ("b.example:8080/", 1, 0)]
    assert "--host none" in fit(content).notes[0]
    assert counts(fit(content, host="none")) == [("/", 3, 0)]
    buckets = SERVERS["s3"].replace(".OBJECT /", ".OBJECT ").replace("a5 bucket", "a5 other", 1)
    assert counts(fit(buckets))[0] == ("other/a", 1, 0)


@pytest.mark.parametrize(
    ("hosts", "key", "keys"),
    [
        ("a.example b.example 192.0.2.1", "/", 3),
        ("192.0.2.1 192.0.2.2 192.0.2.3 client.example", "/", 1),
        ("web1 web2", "/", 1),
        ("a.example b.example", "user:1", 1),
    ],
)
def test_a_host_may_be_a_client_or_a_machine(fit, hosts, key, keys):
    content = "time,host,url,method\n" + "".join(
        f"{time},{host},{key},GET\n" for time, host in enumerate(hosts.split())
    )
    assert len(fit(content).counts) == keys
    assert len(fit(content, host="host").counts) == len(hosts.split())


def test_rows_that_name_no_site_are_the_one_sites(fit):
    content = "time,http_host,url,op,size\n1,a.example,/,get,5\n2,-,/,get,7\n"
    assert fit(content).counts.rows() == [("/", 2, 0, 7)]


@pytest.mark.parametrize(
    "top",
    [
        "# my trace\n",
        "# by time and key, in order\n#\n",
        "# time,key,op\n",
        "At,Page,Did\n",
        "#a,b,c\n",
    ],
)
def test_the_first_event_is_never_a_header(fit, top):
    content = top + "10,a,get\n# a remark, with, some, commas\n20,b,get\n#\n30,a,get\n"
    fitted = fit(content, time=1, key=2, op=3)
    assert (counts(fitted), fitted.duration, fitted.bad_lines) == (
        [("a", 2, 0), ("b", 1, 0)],
        20,
        0,
    )


@pytest.mark.parametrize(
    "content",
    [
        "# time key op\n1 #a get\n2 #a get\n",
        "# time key op\n1 1 #a get\n2 2 #a get\n",
        "#Fields: time,key,op\n1,#a,get\n2,#a,get\n",
        "#Fields: see below\nkey,time,op\n#a,1,get\n#a,2,get\n",
    ],
)
def test_a_header_in_a_comment_shifts_no_column(fit, content):
    assert counts(fit(content)) == [("#a", 2, 0)]


def test_twitters_layout_after_a_comment(fit):
    assert counts(fit("# cluster 1\n0,a,1,9,1,get,0\n1,a,1,9,1,get,0\n")) == [("a", 2, 0)]


def test_a_size_of_minus_one_is_unknown(fit):
    frame = pl.DataFrame(
        {"time": [1, 2, 3], "key": ["a", "b", "a"], "op": "get", "size": [5, -1, -1]}
    )
    for fitted in (fo.fit(frame), fit(frame.write_csv())):
        assert fitted.counts["size"].to_list() == [5, 5]


def test_a_w3c_row_with_other_fields_than_were_named_is_damage(fit):
    with pytest.raises(fo.InputError, match=r"line 2, is .*lacks the 8 fields"):
        fit(IIS_FIELDS + "2024-03-01 10:00:00 GET /a - - 200\n")


@needs_shared
def test_the_shared_examples(cli, monkeypatch):
    monkeypatch.chdir(SHARED / "logs")
    for name, expected in json.loads((SHARED / "logs" / "expected.json").read_text()).items():
        flags = shlex.split(expected.get("options", ""))
        facts = cli("fit", name, "--json", *flags).json
        keys = expected["keys"]
        assert facts["keys"] == (keys if isinstance(keys, int) else len(keys)), name
        assert all(facts[key] == expected[key] for key in ("reads", "writes", "duration")), name
        if not flags and isinstance(keys, list):
            assert fo.fit(name).counts["item"].to_list() == keys
