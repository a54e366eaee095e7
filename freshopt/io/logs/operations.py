"""Which operations read or write, which requests failed, and the parts of a request line."""

import re

import polars as pl

from freshopt.io.logs.options import LogOptions

#: The commands of key-value stores, then HTTP's methods, plain words, and S3's operations.
_READS = """get gets get_lease getex hget hmget hgetall head read r select view
    rest.get.object rest.head.object website.get.object website.head.object"""
_WRITES = """set add replace cas append prepend delete incr decr set_lease
    setex psetex setnx getset getdel incrby decrby hset hmset hdel hincrby unlink
    put post patch purge ban write w update insert edit del
    rest.put.object rest.post.object rest.post.upload rest.copy.object rest.delete.object
    batch.delete.object s3.expire.object s3.create.deletemarker"""
#: SCSI's READ and WRITE commands of 6, 10, 12 and 16 bytes, for a log of block numbers.
_SCSI_READS, _SCSI_WRITES = "8 08 28 a8 88", "a 0a 2a aa 8a"
_USUAL = dict.fromkeys(_READS.split(), "reads") | dict.fromkeys(_WRITES.split(), "writes")
_SCSI = dict.fromkeys(_SCSI_READS.split(), "reads") | dict.fromkeys(_SCSI_WRITES.split(), "writes")
#: What neither fetches an object nor changes it: no request, HTTP's and WebDAV's other methods,
#: Squid's own, a key-value store's housekeeping, and the rest of S3's operations.
_NEITHER = re.compile(
    r"-|options|connect|trace|pri|propfind|proppatch|report|search|mkcol|lock|unlock"
    r"|ping|auth|hello|info|client|config|command|multi|exec|quit|exists|p?ttl|p?expire"
    r"|none|icp_query|htcp_\w+|(rest|soap|website|batch|s3)\..+"
)

#: What stands for the operation of a row that is left out whatever its operation.
FAILED, NOT_A_REQUEST, OUTSIDE = "failed request", "not a request", "update outside the log"
UNWANTED = "left out by --where"
#: Such as ``GET /a HTTP/1.1``.
REQUEST_LINE = r"^[A-Z]+ +(?:/|\S+ HTTP/|https?://)"


def operation_kind(name: str, options: LogOptions, blocks: bool = False) -> str | None:
    """``reads``, ``writes`` or ``ignore`` for an operation in lower case, if it is known."""
    for kind in ("reads", "writes", "ignore"):
        if name in (getattr(options, kind) or ()):
            return kind
    if usual := _USUAL.get(name) or (_SCSI.get(name) if blocks else None):
        return usual if options.reads is None or options.writes is None else None
    return (
        "ignore" if name in (FAILED, NOT_A_REQUEST, OUTSIDE) or _NEITHER.fullmatch(name) else None
    )


def within_an_operation(text: str, options: LogOptions) -> bool:
    """Whether some text could be a known operation that was cut short."""
    names = (*_USUAL, *(options.reads or ()), *(options.writes or ()), *(options.ignore or ()))
    return any(text in name for name in names)


def status_codes(cells: pl.Series) -> pl.Series:
    """The numbers in cells such as ``404`` or ``404 Not Found``. A - is 0, for no answer."""
    texts = cells.drop_nulls().unique()
    codes = texts.replace("-", "0").cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)
    codes = codes.fill_null(texts.str.extract(r"^([0-9]{3})\b").cast(pl.Int64))
    return cells.replace_strict(texts, codes, default=None, return_dtype=pl.Int64)


def failed(status: pl.Expr, kept: frozenset[str] | None) -> pl.Expr:
    """Whether a status is not among those kept. By default, errors and no answer are not."""
    if kept is None:
        return status.is_between(400, 999) | (status <= 0)
    pattern = "|".join(kept).replace("x", ".")
    return ~status.is_in([code for code in range(1000) if re.fullmatch(pattern, f"{code:03}")])


def split_requests(requests: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The method and the URL of each request line. One that names no URL has the method -."""
    if requests.str.contains("  ", literal=True).any():
        requests = requests.str.replace_all(" +", " ")
    method, url, rest = requests.str.splitn(" ", 3).struct.unnest()
    if (spaced := rest.str.contains(" HTTP/", literal=True)).any():  # a URL with spaces in it
        whole = requests.str.extract("^[^ ]+ (.*) HTTP/")
        url = whole.zip_with(spaced.fill_null(False), url)
    junk = ~(method.str.contains("^[A-Z][A-Z_-]*$") & (url != "").fill_null(False))
    return method.scatter(junk.arg_true(), "-"), url
