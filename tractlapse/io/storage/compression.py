"""Fast compression that gives equal bytes for equal content."""

from collections.abc import Iterable, Iterator
from itertools import chain

from isal import isal_zlib

GZIP, ZLIB = 16 + isal_zlib.MAX_WBITS, isal_zlib.MAX_WBITS
OPENING_BYTES = 16


def compressed(content: bytes | memoryview, container: int = GZIP) -> bytes:
    return b"".join(compressed_parts([content], container))


def compressed_parts(parts: Iterable[bytes | memoryview], container: int = GZIP) -> Iterator[bytes]:
    """One stream, for content that comes a part at a time."""
    compressor = isal_zlib.compressobj(1, wbits=container)  # noqa: TID251
    rest = iter(parts)
    first = memoryview(next(rest, b""))
    # When ISA-L's fast loop starts a stream, its output depends on the compressor's address in memory. A short
    # opening, flushed, prevents that. Its level 3 is repeatable without, but less than half as fast.
    yield compressor.compress(first[:OPENING_BYTES]) + compressor.flush(isal_zlib.Z_SYNC_FLUSH)
    for part in chain([first[OPENING_BYTES:]], rest):
        yield compressor.compress(part)
    yield compressor.flush()
