"""What each row of a log says of its item's size.

The bytes sent are not the size: a film is served in ranges, and HEAD or a 304 sends only headers.
So a row gives the size only if it has a column for the whole object's, or if its response was for
the whole object. A response for a range gives a floor, as the object reaches at least that far.
"""

import polars as pl

#: The roles that hold a size, the best first: the object's, the response's Content-Length, and the
#: bytes that were sent.
SIZES = ("object_size", "content_length", "size")
RANGES = ("range", "range_end")
#: A Range or a Content-Range, such as ``bytes=0-999`` or ``bytes 0-999/5000``.
RANGE = r"^(?:bytes(?:[ =+]|%20))?([0-9]{0,18})-([0-9]{0,18})(?:/([0-9]{1,18}))?"
#: With these methods, the response is not the object.
_HTTP_WRITES = ["PUT", "POST", "PATCH", "DELETE", "PURGE", "BAN"]


def with_sizes(events: pl.DataFrame) -> pl.DataFrame:
    """Events with ``size``, null if unknown, and with ``whole``: false if that is only a floor."""

    def stated(role: str) -> pl.Expr:  # logs record 0 or -1 where they do not know
        return pl.when(pl.col(role) > 0).then(role) if role in events else pl.lit(None, pl.Float64)

    has_status = "status_column" in events
    status = pl.col("status_column").fill_null(200) if has_status else pl.lit(200)
    is_head = pl.col("op").is_in(["HEAD", "head"])
    body = pl.coalesce(stated("content_length"), pl.when(~is_head).then(stated("size")))
    if has_status:
        body = pl.when(~pl.col("op").is_in(_HTTP_WRITES)).then(body)

    total, reach, ranged = stated("object_size"), body, pl.lit(False)
    if "range" in events:
        parts = pl.col("range").str.extract_groups(RANGE).struct
        start, end, length = (parts[k].cast(pl.Float64, strict=False) for k in range(3))
        # A client may ask for more than there is, so only what was sent counts.
        reach = (
            pl.when(start.is_null()).then(body).otherwise(pl.min_horizontal(start + body, end + 1))
        )
        total, ranged = pl.coalesce(total, length), pl.col("range").is_not_null()
    if "range_end" in events:
        end = pl.col("range_end").cast(pl.Float64, strict=False)
        reach, ranged = pl.coalesce(end + 1, reach), ranged | end.is_not_null()

    is_part = status == 206 if has_status else ranged
    whole = pl.coalesce(total, pl.when(status.is_in([200, 203]) & ~is_part).then(body))
    size = pl.coalesce(whole, pl.when(is_part).then(reach))
    sized = events.with_columns(size=size, whole=whole.is_not_null())
    return sized.drop("object_size", "content_length", *RANGES, strict=False)
