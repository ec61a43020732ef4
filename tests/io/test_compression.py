import gzip
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from isal import isal_zlib

from tractlapse.io.storage.compression import ZLIB, compressed, compressed_parts


@given(st.lists(st.binary(max_size=600), max_size=4))
def test_the_standard_library_unpacks_any_parts(parts):
    content = b"".join(parts)
    assert gzip.decompress(b"".join(compressed_parts(parts))) == content
    assert zlib.decompress(compressed(content, ZLIB)) == content


@pytest.mark.slow
def test_equal_content_gives_equal_bytes_wherever_the_compressor_lies_in_memory():
    random = np.random.default_rng(0)
    content = (random.integers(0, 8, 400_000, np.uint8) * (random.random(400_000) < 0.3)).tobytes()
    size = sys.getsizeof(isal_zlib.compressobj())  # noqa: TID251
    streams, taken = set(), []
    for _ in range(4000):
        streams.add(compressed(content))
        taken.append(np.empty(size, np.uint8))  # so that the next compressor lies elsewhere
    assert len(streams) == 1
