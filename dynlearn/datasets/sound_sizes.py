"""How much sound a file's header promises. libsndfile reads a cut file without a word."""

import math
import os
import re
import struct
from typing import IO

# By a file's first bytes: where its chunks start, the layout of a chunk's name and size, how much
# of that layout the size counts, and the multiple to which a chunk is padded.
_CHUNKS = {
    b"RIFF": (12, "<4sI", 0, 2),
    b"RIFX": (12, ">4sI", 0, 2),
    b"RF64": (12, "<4sI", 0, 2),
    b"riff": (40, "<4s12xQ", 24, 8),  # W64
    b"FORM": (12, ">4sI", 0, 2),  # AIFF
    b"caff": (8, ">4sQ", 0, 1),
}
_AU = {b".snd": ">4xII", b"dns.": "<4xII"}


def sound_sizes(file: IO[bytes]) -> tuple[int, int]:
    """The bytes of sound that are promised and those that follow; zeros if nothing is promised."""
    head, end = file.read(1024).ljust(1024), file.seek(0, os.SEEK_END)
    magic = head[:4]
    if magic in _AU:
        start, size = struct.unpack_from(_AU[magic], head)
        return size, end - start
    if magic == b"NIST" and b"shorten" not in head:
        fields = re.findall(rb"(?:sample_count|channel_count|sample_n_bytes) -\w+ (\d+)", head)
        return math.prod(map(int, fields)), end - 1024
    if magic in _CHUNKS:
        position, layout, counted, padding = _CHUNKS[magic]
        while (start := position + struct.calcsize(layout)) <= end:
            file.seek(position)
            name, size = struct.unpack(layout, file.read(start - position))
            size = max(size - counted, 0)
            if name in (b"data", b"SSND", b"BODY"):
                large = magic == b"RF64" and head[12:16] == b"ds64"
                return struct.unpack_from("<Q", head, 28)[0] if large else size, end - start
            if name < b" ":  # A name is text. Going on would crawl through a damaged file.
                break
            position = start + size + -size % padding
    return 0, 0
