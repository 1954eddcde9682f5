"""The checksum of TensorBoard's records. Its own is in Python, and goes byte by byte."""

import functools

import numpy as np

_POLYNOMIAL = 0x82F63B78  # of CRC-32C
_BLOCK = 512  # bytes
_ONES = 2**32 - 1


def masked_crc32c(data: bytes) -> bytes:
    """A CRC is linear: it is the exclusive or of what each byte, at its place, contributes."""
    (table, rows), crc = _contributions(), _ONES
    for start in range(0, len(data), _BLOCK):
        size = len(block := data[start : start + _BLOCK])
        head = min(size, 4)  # the bytes that the register so far is added to
        mixed = (int.from_bytes(block[:4], "little") ^ crc).to_bytes(4, "little")
        places = rows[-size:] + np.frombuffer(mixed[:head] + block[4:], np.uint8)
        crc = int(np.bitwise_xor.reduce(table.take(places))) ^ (crc >> 8 * head)
    crc ^= _ONES
    return (((crc >> 15 | crc << 17) + 0xA282EAD8) & _ONES).to_bytes(4, "little")


@functools.cache
def _contributions() -> tuple[np.ndarray, np.ndarray]:
    """A flat table with a row of 256 values for each place in a block, and the rows' starts."""
    last = np.arange(256, dtype=np.uint32)
    for _ in range(8):
        last = (last >> 1) ^ ((last & 1) * np.uint32(_POLYNOMIAL))
    table = [last]
    for _ in range(_BLOCK - 1):
        table.append(last[table[-1] & 255] ^ (table[-1] >> 8))
    return np.concatenate(table[::-1]), 256 * np.arange(_BLOCK)
