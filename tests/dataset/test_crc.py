import zlib

import numpy as np

from fstensor.dataset.checksums import crc32_of_rows


def test_it_is_zlib_s():
    rng = np.random.default_rng(0)
    words, seeds = rng.integers(0, 2**32, (50, 9)).astype("<u4"), rng.integers(0, 2**32, 50)
    lengths = rng.integers(0, 10, 50)
    expected = [
        zlib.crc32(row[:length], seed) for row, length, seed in zip(words, lengths, seeds, strict=True)
    ]
    assert crc32_of_rows(words, lengths, seeds).tolist() == expected
