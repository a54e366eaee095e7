"""One history as many producers log it. Each is read rightly, or gets a cure that works."""

import gzip
import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import polars as pl
import pytest
from log_samples import COMBINED, HISTORY, SERVERS, caddy, lines

import freshopt as fo

MISREAD = Path(__file__).with_name("misread")
EXPECTED = json.loads((MISREAD / "expected.json").read_text())
needs_jq = pytest.mark.skipif(not shutil.which("jq"), reason="jq is not installed")


def akamai(ts, m, path, query, s, size, **_):
    return {
        **{"version": 1, "reqId": str(ts), "reqEndTimeMSec": "3", "reqTimeSec": f"{ts}.120"},
        **{"cacheStatus": "1", "statusCode": str(s), "reqHost": "a.example", "reqMethod": m},
        **{"reqPath": path[1:], "queryStr": query, "rspContentLen": str(size), "range": "-"},
        **{"objSize": str(size * (s == 200)), "overheadBytes": "232", "totalBytes": "1999"},
        "referer": "https://elsewhere.example/",
    }


def traefik(iso, m, url, s, size, **_):
    return {
        **{"ClientHost": "192.0.2.1", "DownstreamContentSize": size, "DownstreamStatus": s},
        **{"OriginContentSize": 7, "OriginStatus": 200, "RequestContentSize": 3, "RequestCount": 9},
        **{"RequestHost": "a.example", "RequestMethod": m, "RequestPath": url},
        "StartUTC": f"{iso}.742209746Z",
    }


def google(iso, m, url, s, size, **_):
    request = {"requestMethod": m, "requestUrl": f"https://a.example{url}", "requestSize": "90"}
    request |= {"status": s, "cacheFillBytes": "1234", "responseSize": str(size)}
    return {"httpRequest": request, "receiveTimestamp": "2024-03-02T00:00:00Z", "timestamp": iso}


def azure(iso, m, url, s, size, **_):
    fields = {"httpMethod": m, "requestUri": f"https://a.example:443{url}", "requestBytes": "90"}
    fields |= {"responseBytes": str(size), "httpStatusDetails": "200", "httpStatusCode": str(s)}
    fields |= {"originUrl": "https://origin.example/", "timeTaken": "0.01", "hostName": "a.example"}
    return {"time": f"{iso}.0000000Z", "operationName": "AccessLog/Write", "properties": fields}


def fastly(iso, m, url, s, size, **_):
    return {
        **{"timestamp": f"{iso}+0000", "host": "a.example", "url": url, "request_method": m},
        **{"response_state": "HIT", "response_status": s, "response_body_size": size},
        "fastly_is_edge": True,
    }


def envoy(iso, m, url, s, size, **_):
    return {
        **{"start_time": f"{iso}.310Z", "method": m, "path": url, "response_code": s},
        **{"bytes_received": 3, "bytes_sent": size, "authority": "a.example"},
        **{"upstream_service_time": "1", "upstream_host": "10.0.0.1:80"},
    }


def open_telemetry(iso, m, path, query, s, size, **_):
    return {
        **{"@timestamp": iso, "url": {"domain": "a.example", "path": path, "query": query}},
        "http": {
            "request": {"method": m, "body": {"bytes": 3}},
            "response": {"status_code": s, "body": {"bytes": size}},
        },
    }


def prefixed(prefix, text):
    return "".join(prefix + line for line in text.splitlines(keepends=True))


ENVOY = (
    '[{iso}.310Z] "{m} {url} HTTP/2" {s} - 0 {size} 2 1 "192.0.2.1" "Agent 1" "id" "a.example" "-"'
)
HAPROXY = (
    "Mar  1 {clock} lb.example haproxy[7]: 192.0.2.1:5 [01/Mar/2024:{clock}.655] in~ out/s1 "
    '0/0/1/2/3 {s} {size} - - ---- 1/1/0/0/0 0/0 {{a.example|An agent}} "{m} {url} HTTP/1.1"'
)
PREFIXES = [
    "web-1  | ",
    "Mar  1 10:00:00 web1.example.org nginx[12]: ",
    "<134>1 2024-03-01T10:00:00Z web1.example.org nginx 12 - - ",
    "2024-03-01T10:00:00.5Z stdout F ",
]
READ = {
    **{
        f.__name__: lines(f)
        for f in (akamai, traefik, google, azure, fastly, envoy, open_telemetry)
    },
    "a table with titles of its own": "Report\n\nRequestTime,Verb,ReqUrl,HTTPStatus,RespBytes\n"
    + lines("{iso},{m},{url},{s},{size}"),
    "titles run together": "eventtime,httpmethod,uripath,querystring,httpstatuscode,sentbytes\n"
    + lines("{ts},{m},{path},{query},{s},{size}"),
    "a request line under any title": "at\tline\tstatus\tbytes\n"
    + lines("{iso}\t{m} {url} HTTP/1.1\t{s}\t{size}"),
    "nginx's timings": lines(COMBINED + ' rt=0.012 urt="0.011"'),
    "traefik's text": lines(COMBINED + ' 7 "web@docker" "http://10.0.0.1:80" 3ms'),
    "a user's name with a space": lines("a.example:80 " + COMBINED.replace("- -", "- Ann Lee")),
    **{
        f"{name} after {prefix}": prefixed(prefix, SERVERS[name])
        for name in ("caddy", "one virtual host", "with nginx's errors", "squid")
        for prefix in PREFIXES
    },
}


def assert_is_the_history(fitted):
    rows = fitted.counts.select("item", "reads", "writes").rows()
    paths = [(re.sub("^(https?://[^/]*)?/?", "/", key), *rest) for key, *rest in rows]
    assert paths == [("/a", 2, 1), ("/b?x=1", 1, 0)]
    assert fitted.duration == pytest.approx(50)


@pytest.fixture
def fit(tmp_path):
    def call(content, **options):
        (tmp_path / "log").write_text(content)
        return fo.fit(tmp_path / "log", **options)

    return call


@pytest.mark.parametrize("producer", READ)
def test_titles_are_known_by_their_words_and_their_cells(fit, producer):
    fitted = fit(READ[producer])
    assert_is_the_history(fitted)
    assert fitted.counts["size"].to_list() == [900, 900]
    assert not [note for note in fitted.notes if "Column" in note or "Damaged" in note]


@pytest.mark.parametrize(
    ("line", "layout"),
    [
        (ENVOY, '[$start] "$request" $status $_ $_ $bytes $_ $_ "$_" "$_" "$_" "$authority"'),
        (
            HAPROXY,
            '$_ $_ $_ $_ $_ $_ [$time] $_ $_ $_ $status $bytes $_ $_ $_ $_ $_ {$_} "$request"',
        ),
        ("{local}  {m} {url} HTTP/1.1 {s} {size} more", "$time_local $request $status $size"),
        ("{ts}|An agent|{m}|{url}|{s}|{size}|more", "$msec|$_|$method|$url|$status|$bytes"),
        ("{ts}\tAn agent\t{m}\t{url}\t{s}\t{size}", r"$msec\t$_\t$method\t$url\t$status\t$bytes"),
        (
            "{iso} {m} http://a.example{url} {s} {size}B",
            "$ts $op $_://$host$uri$is_args$args $status ${size}B",
        ),
        (
            '{ts} [0 [::1]:5] "a "b" c" {m} {url} {s} {size}',
            '$time [$_] "$_" $op $key $status $size',
        ),
        (
            "2024-03-01 {clock} {m} {path} ?{query} {s} {size}",
            "$date $time $op $uri $args $status $size",
        ),
    ],
)
def test_a_layout_describes_any_line(fit, line, layout):
    fitted = fit("# a comment\n" + lines(line).replace("?-", "-"), log_format=layout)
    assert_is_the_history(fitted)
    assert fitted.counts["size"][0] == 900


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_format": "%h %l %u %t"}, "names no column"),
        ({"log_format": "$a$b"}, r"nothing between \$a and \$b"),
        ({"log_format": '[$time] "$request" $_ $_ $_ $_ $_ $_ $status'}, "do not fit"),
        (
            {"log_format": '[$time] $status "$request"'},
            r"""has '"\w+ /.* where the layout has '\$status""",
        ),
        ({"log_format": '[$time] "$_" $status'}, r"Call one \$key in --log-format"),
        ({"log_format": "$time $key", "separator": " "}, "Drop --separator"),
        ({"log_format": 5}, "Give it as text"),
    ],
)
def test_a_wrong_layout_is_refused_with_the_place(fit, options, message):
    with pytest.raises(fo.InputError, match=message):
        fit(lines(ENVOY), **options)


def test_a_layout_is_only_for_text_and_for_updates_that_fit_it(fit, tmp_path):
    layout = '[$time] "$request" $status'
    with pytest.raises(fo.InputError, match="is for lines of text"):
        fo.fit(pl.DataFrame({"key": ["a"]}), log_format=layout)
    for purges in ("/a\n", lines(ENVOY, [(5, "PURGE", "/a", 200, 0)])):
        (tmp_path / "purges").write_text(purges)
        fitted = fit(lines(ENVOY), log_format=layout, updates=tmp_path / "purges")
        assert fitted.updates.to_list() == [1, 0]


def test_a_stores_commands_that_have_no_key(fit):
    commands = [
        '"AUTH" "secret"',
        '"GET" "a \\"b\\""',
        '"PING"',
        '"SETEX" "c" "9" "v"',
        '"SELECT" "2"',
    ]
    content = "".join(f"170928720{t}.5 [0 lua] {text}\n" for t, text in enumerate(commands))
    layout = '$time [$_ $_] "$op" "$key"'
    assert any("--ignore select" in note for note in fit(content, log_format=layout).notes)
    fitted = fit(content, log_format=layout, ignore="select")
    assert fitted.counts.rows() == [('a \\"b\\"', 1, 0), ("c", 0, 1)]


@pytest.mark.parametrize("options", [{"key": 2}, {"op": 2}, {"key": 2, "op": 2, "time": 1}])
def test_a_request_line_chosen_by_number_is_the_key_and_the_operation(fit, options):
    assert_is_the_history(fit(lines(ENVOY), status_column=3, **options))


@pytest.mark.parametrize(
    ("where", "keys"),
    [
        ("edge=TRUE", "ac"),
        (["pop=1", "pop=2"], "abc"),
        (["pop=1", "edge=false"], "b"),
        ({"pop": [2], "edge": True}, "c"),
        ("5=", "d"),
    ],
)
def test_where_keeps_any_value_of_a_column_in_every_column(fit, where, keys):
    cells = {"pop": [1, 1, 2, 3], "edge": [True, False, True, None]}
    frame = pl.DataFrame({"time": range(4), "key": [*"abcd"], "op": "get", **cells})
    options = {"where": where, "duration": 9}
    for fitted in (
        fo.fit(frame, **options),
        fit(frame.write_csv(), **options),
        fit(frame.write_ndjson(), **options),
    ):
        assert "".join(fitted.counts["item"]) == keys
        assert fitted.to_dict()["ignored"] == 4 - len(keys)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("edge", "COLUMN=VALUE"),
        ("a!=b", "COLUMN=VALUE"),
        ("stats=1", "Did you mean 'status'"),
        ("status=1", "--where left out: 7.*'200'"),
    ],
)
def test_a_wrong_condition_is_refused(fit, where, message):
    with pytest.raises(fo.InputError, match=message):
        fit(SERVERS["combined"], where=where)


def test_query_none_drops_the_queries_of_requests_and_of_updates(fit):
    purges = pl.DataFrame({"url": ["https://a.example/b?y=2"]})
    for server in ("combined", "iis"):
        counts = fit(SERVERS[server], query="none", updates=purges).counts
        assert counts["item", "writes"].rows() == [("/a", 1), ("/b", 1)]


@pytest.mark.parametrize(
    ("titles", "rows", "size", "guessed"),
    [
        ("bytes_sent", ["GET,200,700", "GET,206,100", "POST,200,9999", "GET,301,8888"], 700, False),
        ("bytes_sent", ["GET,206,100", "HEAD,200,310"], 100, True),
        ("bytes_sent", ["HEAD,200,310", "GET,304,290"], 5, True),
        ("bytes_sent,content_length", ["HEAD,200,310,7000"], 7000, False),
        ("bytes_sent,content_length", ["GET,200,700,0"], 700, False),
        ("bytes_sent,request_content_length", ["GET,200,700,9000"], 700, False),
        ("bytes_sent,objectSize", ["GET,206,100,7000"], 7000, False),
        ("bytes_sent,content_range", ["GET,206,100,bytes 0-99/7000"], 7000, False),
        ("bytes_sent,http_range", ["GET,206,100,bytes=6900-"], 7000, True),
        ("bytes_sent,http_range", ["GET,206,100,bytes=0-99999"], 100, True),
        ("bytes_sent,http_range", ["GET,206,100,bytes=-100"], 100, True),
        ("bytes_sent,range_end", ["GET,206,100,6999", "GET,200,50,-"], 7000, False),
    ],
)
@pytest.mark.parametrize("status", ["ok", "all"])
def test_a_size_is_the_whole_objects(fit, titles, rows, size, guessed, status):
    content = f"url,method,status,{titles}\n/other,GET,200,5\n" + "".join(f"/a,{r}\n" for r in rows)
    fitted = fit(content, duration=1, status=status)
    assert fitted.counts["size"].to_list() == [5, size]
    assert any("guessed: 1 of 2" in note for note in fitted.notes) == guessed


def test_headers_that_are_logged_as_lists_give_sizes(fit):
    headers = {"Content-Length": ["100"], "Content-Range": ["bytes 0-99/7000"]}
    history = [(0, "GET", "/a", 206, 100), (1, "GET", "/a", 206, 100)]
    content = lines(lambda **fields: caddy(**fields) | {"resp_headers": headers}, history)
    assert fit(content).counts["size"].to_list() == [7000]


def in_s3(*objects):
    line = '79 {} [01/Mar/2024:10:00:0{} +0000] - - 3E REST.GET.OBJECT {} "GET /" 200 - 9 9 7\n'
    return "".join(
        line.format(name.split(":")[0], t, name.split(":")[1]) for t, name in enumerate(objects)
    )


ONE_BUCKET, TWO_BUCKETS = (
    in_s3("media:v1.2/a%2520b.js", "media:a%2520b.js"),
    in_s3("m:x/a", "n:x/a"),
)


@pytest.mark.parametrize(
    ("log", "purge", "written"),
    [
        (ONE_BUCKET, "https://cdn.example/v1.2/a%20b.js", [1, 0]),
        (ONE_BUCKET, "/a b.js", [0, 1]),
        (ONE_BUCKET, "s3://media/a+b.js", [0, 1]),
        (ONE_BUCKET, "https://s3.amazonaws.com/media/a%20b.js", [0, 1]),
        (TWO_BUCKETS, "https://n.s3.amazonaws.com/x/a", [0, 1]),
        (TWO_BUCKETS, "x/a", [1, 1]),
        (lines(akamai), "https://a.example/b?x=1", [0, 1]),
        (lines(akamai), "https://b.example/a", [0, 0, 1]),
        ("time,url,op\n0,/a%2Fb,get\n1,/a/b,get\n", "https://a.example/a/b", [0, 1]),
        ("time,url,op\n0,/caf%c3%a9,get\n1,/caf%E9,get\n", "/café", [1, 0]),
    ],
    ids=range(10),
)
def test_a_purge_meets_its_key_whatever_the_escapes(fit, log, purge, written):
    assert fit(log, updates=pl.DataFrame({"url": [purge]})).updates.to_list() == written


def test_a_dash_is_no_answer_unless_the_log_has_no_statuses_or_the_store_acts_itself(fit):
    assert fit("time,url,op,status\n0,/a,get,-\n1,/a,get,-\n").to_dict()["reads"] == 2
    assert (
        fit("#Fields: time cs-method cs-uri sc-status\n0 GET /a 200\n1 GET /b -\n").to_dict()[
            "keys"
        ]
        == 1
    )
    expiry = "79 m [01/Mar/2024:10:00:05 +0000] - - 3E S3.EXPIRE.OBJECT x/a - - - - 9 -\n"
    assert fit(TWO_BUCKETS + expiry).to_dict()["writes"] == 1


def test_a_field_such_as_a_timing_is_not_taken_for_the_query(fit):
    fitted = fit(lines(COMBINED + " rt=0.012", [HISTORY[0], HISTORY[-1]]))
    assert not any("--query" in note for note in fitted.notes)


def test_the_first_event_is_shown_as_it_was_read(fit):
    fitted = fit(lines(caddy, HISTORY[2:]))
    assert "a write (PUT) of '/a' at 2024-03-01T10:00:40.250000Z, status 204" in repr(fitted)
    assert fitted.to_dict()["first_event"]["key"] == "/a"


@pytest.mark.parametrize("name", EXPECTED)
def test_files_that_were_once_misread(cli, monkeypatch, name):
    monkeypatch.chdir(MISREAD)
    expected = dict(EXPECTED[name])
    if "catalogue" in expected:
        items = fo.read_catalogue(name)
        assert {"items": len(items), "requests": items.request_rate.sum()} == expected["catalogue"]
        return
    ran = cli("fit", name, "--json", *expected.pop("options", []))
    assert expected.pop("note", "") in ran.out + ran.err
    if largest := expected.pop("largest_size", None):
        assert fo.fit(name).counts["size"].max() == largest
    expected.pop("also", None)
    assert {key: ran.json[key] for key in expected} == expected


SITES = [(0, "GET", "/a", 200, 9), (1, "GET", "/a", 200, 9)]
TWO_SITES = "".join(
    lines(f'{COMBINED} "{site}.example"', [row]) for site, row in zip("ab", SITES, strict=True)
)
BUNNY = "HIT|{s}|{ts}000|{size}|390|192.0.2.1|-|https://a.example{url}|WA|An agent|id|DE"
RIGHT = {"keys": 2, "reads": 3, "writes": 1, "duration": 50}
#: A log, and what is true of it once every cure that the messages offer has been taken.
CURED = {
    "envoy": (lines(ENVOY), RIGHT),
    "haproxy": (lines(HAPROXY), RIGHT),
    "redis": (MISREAD / "redis-monitor.log", {"keys": 2, "reads": 4}),
    "bunny": (lines(BUNNY), {"reads": 5, "failed": 2, "duration": 50}),
    "site second": (MISREAD / "site-second.log", {"keys": 4}),
    "site last": (TWO_SITES, {"keys": 2}),
    "shield": (MISREAD / "shield.jsonl", {"reads": 3}),
    "unique queries": (MISREAD / "id-in-query.log", {"keys": 3}),
    "redirects": (MISREAD / "redirect.log", {"reads": 2}),
    "status": ("time,op,url,outcome\n" + lines("{ts},{m},{url},{s}"), RIGHT),
    "the origin's status": ("time,op,url,origin status\n" + lines("{ts},{m},{url},{s}"), RIGHT),
    "query": (
        "time,op,url,status,tail\n"
        + lines("{ts},{m},{path},{s},{query}")
        + lines("{ts},{m},{path},{s},y=2", HISTORY[:1]),
        {"keys": 3},
    ),
    "a delay for a time": (
        "time,op,url,status,start\n" + lines("0.{s},{m},{url},{s},{iso}"),
        RIGHT,
    ),
    "dates as numbers": ("time,key,op\n20240131,a,get\n20240201,a,get\n", {"duration": 86400}),
    "a spreadsheet's dates": ("time,key,op\n45352.5,a,get\n45353,a,get\n", {"duration": 43200}),
    "named fields": (
        lines('{iso}Z web[7]: method={m} path="{url}" status={s} bytes={size}'),
        RIGHT,
    ),
    **{
        times: ("time,op,url,status\n" + lines(times + ",{m},{url},{s}"), RIGHT)
        for times in (
            "03/31/2024 {clock}",
            "1/2/24 {clock}.5",
            "Feb 29 {clock}",
            "Mar  1 {clock}",
            "{clock}",
        )
    },
    "long dates": ("time,key,op\n20240201000010,a,get\n20240201000100,a,get\n", {"duration": 50}),
    "damage": ("time,key,op\n0,a,get\n1,a,b,get\n2,a,get\n", {"reads": 2}),
    "a size that is none": ("time,key,op,size\n0,a,get,-2\n1,a,get,-2\n", {"reads": 2}),
    "a count that is none": ("time,key,op,count\n0,a,get,.5\n1,a,get,.5\n", {"reads": 2}),
}
CURE = re.compile(r"(?:[Gg]ive|fit|or) (--[a-z-]+(?: '[^']*'| [^ ]*[^ .;,])?)(?=\.( |$)|$| if)")


@pytest.mark.parametrize("name", CURED)
def test_the_cures_that_messages_offer_work(cli, caplog, name):
    content, facts = CURED[name]
    Path("log").write_text(content.read_text() if isinstance(content, Path) else content)
    flags = []
    for _ in range(4):
        caplog.clear()
        ran = cli("fit", "log", "--json", *flags)
        messages = [
            *ran.err.splitlines(),
            *caplog.messages,
            *(() if ran.status else ran.json["notes"]),
        ]
        # The advice to undo what was right, or to say more of the updates, cures nothing.
        cures = [
            m for m in messages if not re.search("--host none|--updates|since 1970|only dates", m)
        ]
        if not (found := next(filter(None, map(CURE.search, cures)), None)):
            break
        flags += shlex.split(found[1])
    assert (ran.status, bool(flags)) == (0, True), (flags, ran.err)
    assert {key: ran.json[key] for key in facts} == facts


RECORDS = [json.loads(line) for line in lines(azure).splitlines()]
OTHER_JSON = {
    "an array.json": json.dumps(RECORDS, indent=2),
    "array.json.gz": json.dumps(RECORDS),
    "records.json": json.dumps({"records": RECORDS}),
    "indented.json": "".join(json.dumps(record, indent=1) for record in RECORDS),
    "docker.log": "".join(
        json.dumps({"log": line, "stream": "stdout", "time": "2024-03-01T10:00:00Z"}) + "\n"
        for line in SERVERS["combined"].splitlines(keepends=True)
    ),
}


@needs_jq
@pytest.mark.parametrize("name", OTHER_JSON)
def test_the_command_that_is_offered_for_other_json_works(cli, name):
    data = OTHER_JSON[name].encode()
    Path(name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    command = re.search(r": ((?:jq|gzip) .*)", cli("fit", name).err)[1]
    subprocess.run(command, shell=True, check=True)
    assert_is_the_history(fo.fit(command.split()[-1]))


def test_every_command_takes_the_new_options(cli):
    Path("log").write_text(lines(ENVOY))
    flags = "--log-format", '[$time] "$request" $status', "--query", "none", "--where", "status=200"
    assert cli("fit", "log", "-o", "items.csv", "--json", *flags).json["reads"] == 2
    assert cli("solve", "items.csv", "-o", "s.json").status == 0
    replay = cli("simulate", "s.json", "--trace", "log", "--json", *flags).json
    assert (replay["requests"], replay["unknown_requests"], replay["ignored"]) == (2, 0, 5)
    assert cli("compare", "items.csv", "--trace", "log", *flags).status == 0
