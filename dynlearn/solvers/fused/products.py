"""Matrix products that are too large for a plain loop nest: in tiles, or by BLAS."""

import math
from dataclasses import replace

from dynlearn.solvers.fused import build
from dynlearn.solvers.fused.loops import Code
from dynlearn.solvers.fused.values import BYTES, Expression, Result, Value

ROWS_ALIKE = 32**3  # multiplications in a dense field; below this, every row is rounded alike
_TILES_FROM = 16  # columns
_BLAS_FROM = 256**2  # elements of the right operand; beyond the cache, BLAS's blocking pays
_MASKS_FROM = 512  # elements of the left operand
_WIDEST = 12  # vectors in a tile's row, as in maths.h


def product(code: Code, out: Result, a: Value, b: Value) -> Value | None:
    """a @ b, or None if a loop nest will do as well."""
    if len(a.shape) != 2 or out.ctype not in ("double", "float") or not a.size:
        return None
    if b.size >= _BLAS_FROM and min(*a.shape, *b.shape) >= 4:
        return _gemm(code, out, a, b)
    return _tiled(code, out, a, b) if b.shape[1] >= _TILES_FROM and b.shape[0] > 1 else None


def _tiled(code: Code, out: Result, a: Value, b: Value) -> Value:
    """Tiles of nearly equal width. The last ones overlap their neighbours, to stay whole."""
    (rows, inner), columns = a.shape, b.shape[1]
    vector, registers = build.vector_registers()
    lanes, fixed = vector // BYTES[out.ctype], a.fixed and b.fixed
    vectors, height = math.ceil(columns / lanes), math.ceil(rows / math.ceil(rows / 4))
    tiles = math.ceil(vectors / min(_WIDEST, 3 * registers // 4 // height))
    width, wider = divmod(vectors, tiles)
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
        f"{rows}, {inner}, {columns}, {height}"
    )
    for count, size, first in ((wider, width + 1, 0), (tiles - wider, width, wider * (width + 1))):
        if count:
            for buffer in (left, right, result):
                code.address(buffer)
            place = f"{size}, {first} + {size} * tile, {pitch}, {live}"
            code.write(fixed, f"FOR(tile, {count}) tiles_{out.ctype}({operands}, {place});")
    return result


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
