"""Matrix products that are too large for a plain loop nest: in tiles, or by BLAS."""

import math
from dataclasses import replace

from dynlearn.compiler import build
from dynlearn.compiler.loops import Code
from dynlearn.compiler.values import BYTES, Expression, Result, Value

ROWS_ALIKE = 32**3  # multiplications in a dense field; below this, every row is rounded alike
TILES_FROM = 16  # columns
_TALL = 512  # elements of a left operand for which a single vector of columns is enough
_BLAS_FROM = 256**2  # elements of the right operand; beyond the cache, BLAS's blocking pays
_MASKS_FROM = 512  # elements of the left operand
_HIGHEST, _WIDEST = 6, 12  # a tile's rows, and the vectors in each, as in maths.h
_IN_FLIGHT = 10  # independent sums that it takes to keep the multipliers busy


def product(code: Code, out: Result, a: Value, b: Value) -> Value | None:
    """a @ b, or None if a loop nest will do as well."""
    if len(a.shape) != 2 or out.ctype not in ("double", "float") or not a.size:
        return None
    if b.size >= _BLAS_FROM and min(*a.shape, *b.shape) >= 4:
        return _gemm(code, out, a, b)
    wide = b.shape[1] >= max(_lanes(out), 0 if a.size >= _TALL else TILES_FROM)
    return tiled(code, out, a, b) if wide and b.shape[0] > 1 else None


def tiled(code: Code, out: Result, a: Value, b: Value, depth: str = "") -> Value:
    """Tiles of nearly equal width. The last ones overlap their neighbours, to stay whole.

    With a `depth`, only that many of the inner axis's terms are summed at run time.
    """
    (rows, inner), columns = a.shape, b.shape[1]
    lanes, fixed = _lanes(out), a.fixed and b.fixed
    vectors = math.ceil(columns / lanes)
    if b.fixed and columns % lanes:  # padded, so that no vector straddles two cache lines
        right = replace(code.allocate((inner, vectors * lanes), b.ctype, True), shape=b.shape)
        code.assign(right, b)
    else:
        right = code.contiguous(b)
    left, pitch = code.strided(a), right.strides[0]
    result = code.allocate(out.shape, out.ctype, fixed)
    matrix, live = f"{left.name} + {left.offset}, {left.strides[0]}, {left.strides[1]}", "0"
    if b.fixed and _may_be_masked(a):
        live = code.outlive(code.allocate((inner + 1,), "int64_t", fixed)).name
        zero = code.allocate((inner,), b.ctype, True)
        row = f"{code.address(right)}[{right.offset} + k * {pitch} + j]"
        sums = f"FOR(j, {columns}) {code.address(zero)}[k] += 0 * {row};"
        code.write(True, f"FOR(k, {inner}) {{ {zero.name}[k] = 0; {sums} }}")
        code.address(left)
        code.write(fixed, f"live_{out.ctype}({matrix}, {rows}, {inner}, {zero.name}, {live});")
    operands = (
        f"{matrix}, {right.name} + {right.offset}, {result.name}, "
        f"{rows}, {depth or inner}, {columns}"
    )
    first = 0
    for count, height, width in _tiling(rows, vectors):
        for buffer in (left, right, result):
            code.address(buffer)
        place = f"{height}, {width}, {first} + {width} * tile, {pitch}, {live}"
        code.write(fixed, f"FOR(tile, {count}) tiles_{out.ctype}({operands}, {place});")
        first += count * width
    return result


def _lanes(out: Result) -> int:
    return build.vector_registers()[0] // BYTES[out.ctype]


def _tiling(rows: int, vectors: int) -> list[tuple[int, int, int]]:
    """How many tiles of which height and width make a row of tiles, in the fewest cycles."""
    registers = build.vector_registers()[1]

    def cycles(count: int, height: int, width: int) -> float:
        if height * width + min(height, width) >= registers:
            return math.inf
        loads = width + height / 2
        return count * math.ceil(rows / height) * (max(height * width, _IN_FLIGHT) + loads)

    def split(tiles: int) -> list[tuple[int, int, int]]:
        narrow, wider = divmod(vectors, tiles)
        heights = range(1, min(rows, _HIGHEST) + 1)
        return [
            min(((count, height, width) for height in heights), key=lambda each: cycles(*each))
            for count, width in ((wider, narrow + 1), (tiles - wider, narrow))
            if count
        ]

    counts = {math.ceil(vectors / width) for width in range(1, _WIDEST + 1)}
    return min(map(split, sorted(counts)), key=lambda row: sum(cycles(*each) for each in row))


def _may_be_masked(a: Value) -> bool:
    """Whether to look for columns of zeros: a trace's feedback comes from outputs only."""
    operands = a.operands if isinstance(a, Expression) and a.size >= _MASKS_FROM else ()
    return any(operand.fixed and operand.shape == a.shape for operand in operands)


def _gemm(code: Code, out: Result, a: Value, b: Value) -> Value:
    """BLAS is column-major, so it is asked for the transpose, b' a'."""
    code.uses_blas = True
    fixed = a.fixed and b.fixed
    operands, buffers = [], []
    for matrix in (b, a):
        buffer = code.strided(matrix)
        if buffer.strides == (1, buffer.shape[0]) and (fixed or not buffer.fixed):
            flag, lead = "T", buffer.shape[0]
        else:
            buffer, flag, lead = code.contiguous(buffer), "N", buffer.shape[1]
        operands.append(f"'{flag}', {buffer.name} + {buffer.offset}, {lead}")
        buffers.append(buffer)
    result = code.allocate(out.shape, out.ctype, fixed)
    for buffer in (*buffers, result):
        code.address(buffer)
    sizes = f"{b.shape[1]}, {a.shape[0]}, {a.shape[1]}"
    code.write(fixed, f"GEMM({out.ctype}, {sizes}, {', '.join(operands)}, {result.name});")
    return result
