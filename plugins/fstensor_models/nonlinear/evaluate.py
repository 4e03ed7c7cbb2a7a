"""One kernel that evaluates any formula with its gradient, an operation at a time over strips of units."""

import math
from typing import Any, NamedTuple

import numpy as np

import fstensor as fs
from fstensor.toolkit import Array, numpy_fallback

# "chain" is a product in which 0 beats infinity and NaN, as the derivatives of 0^b and exp(−∞) need.
BINARY = ("chain", "multiply", "add", "subtract", "divide", "power", "less")
_UNARY = (
    "negate",
    "exp",
    "log",
    "sqrt",
    "expm1",
    "log1p",
    "sin",
    "cos",
    "tan",
    "atan",
    "tanh",
    "abs",
    "pnorm",
)
OPERATIONS = ("parameter", *BINARY, *_UNARY)
_PARAMETER, _CHAIN, _MULTIPLY, _ADD, _SUBTRACT, _DIVIDE, _POWER, _LESS = range(8)
_NEGATE, _EXP, _LOG, _SQRT, _EXPM1, _LOG1P, _SIN, _COS, _TAN, _ATAN, _TANH, _ABS, _PNORM = range(8, 21)
_UNITS_PER_STRIP = 128


class Program(NamedTuple):
    """The first registers hold the rows of `table`, and each line of `code` fills the next."""

    code: Array  # (line, 3): an operation and the registers of its operands
    table: Array  # (row, n)
    results: Array  # registers: of a curve, the gradient and then the mean


def new_registers(program: Program) -> Array:
    return np.empty(
        (len(program.table) + len(program.code), min(_UNITS_PER_STRIP, program.table.shape[1] + 1))
    )


def run_all(program: Program, params: Array) -> Array:
    """The results (result, n) of every unit."""
    n = program.table.shape[1]
    out = np.empty((len(program.results), n))
    run(program, np.array(params, dtype=np.float64), np.arange(n), new_registers(program), out)
    return out


@fs.kernel(allocates=False)
def run(program: Program, params: Array, rows: Array, registers: Array, out: Array) -> None:
    """Put the results of the units `rows` in the first columns of `out`."""
    code = program.code
    table = program.table
    for first in range(0, rows.size, registers.shape[1]):
        count = min(registers.shape[1], rows.size - first)
        for j in range(table.shape[0]):
            for i in range(count):
                registers[j, i] = table[j, np.uint32(rows[np.uint32(first + i)])]
        for line in range(code.shape[0]):
            operation = code[line, 0]
            f = registers[table.shape[0] + line]
            if operation == _PARAMETER:
                value = params[code[line, 1]]
                for i in range(count):
                    f[i] = value
                continue
            a = registers[code[line, 1]]
            b = registers[code[line, 2]]
            if operation == _CHAIN:
                for i in range(count):
                    f[i] = 0.0 if (a[i] == 0.0) | (b[i] == 0.0) else a[i] * b[i]
            elif operation == _MULTIPLY:
                for i in range(count):
                    f[i] = a[i] * b[i]
            elif operation == _DIVIDE:
                for i in range(count):
                    f[i] = a[i] / b[i]
            elif operation == _NEGATE:
                for i in range(count):
                    f[i] = -a[i]
            elif operation <= _SUBTRACT:
                sign = 1.0 if operation == _ADD else -1.0
                for i in range(count):
                    f[i] = a[i] + sign * b[i]
            elif operation == _EXP:
                for i in range(count):
                    f[i] = np.exp(a[i])
            else:
                for i in range(count):
                    f[i] = _function(operation, a[i], b[i])
        for j in range(program.results.size):
            result = registers[program.results[j]]
            target = out[j, first:]
            for i in range(count):
                target[i] = result[i]


_IN_NUMPY: dict[str, Any] = {
    "chain": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "less": lambda a, b: np.where(a < b, 1.0, np.where(a >= b, 0.0, np.nan)),
    "negate": np.negative,
    "atan": np.arctan,
    "pnorm": np.vectorize(lambda a: 0.5 * math.erfc(-a / math.sqrt(2.0))),
}
# A plain product is far quicker, and differs from "chain" only where it is NaN.
_CAREFUL = [_IN_NUMPY.get(name) or getattr(np, name, None) for name in OPERATIONS]
_QUICK = [np.multiply if code == _CHAIN else function for code, function in enumerate(_CAREFUL)]


@numpy_fallback(run)
def _run_in_numpy(program: Program, params: Array, rows: Array, registers: Array, out: Array) -> None:
    functions: list[Any]
    for functions in (_QUICK, _CAREFUL):
        values = list(program.table.take(rows, axis=1))
        for code, a, b in program.code.tolist():
            if code == _PARAMETER:
                values.append(params[a])
            else:
                values.append(
                    functions[code](values[a], values[b]) if code <= _LESS else functions[code](values[a])
                )
        for j, register in enumerate(program.results.tolist()):
            out[j, : rows.size] = values[register]
        if not math.isnan(out[: program.results.size, : rows.size].sum()):
            break


@fs.kernel(allocates=False)
def _function(operation: int, a: float, b: float) -> float:
    if operation == _POWER:
        return np.power(a, b)
    if operation == _LOG:
        return np.log(a)
    if operation == _LESS:
        return 1.0 if a < b else 0.0 if a >= b else math.nan
    if operation == _SQRT:
        return np.sqrt(a)
    if operation == _EXPM1:
        return np.expm1(a)
    if operation == _LOG1P:
        return np.log1p(a)
    if operation == _SIN:
        return np.sin(a)
    if operation == _COS:
        return np.cos(a)
    if operation == _TAN:
        return np.tan(a)
    if operation == _ATAN:
        return np.arctan(a)
    if operation == _TANH:
        return np.tanh(a)
    if operation == _ABS:
        return abs(a)
    return 0.5 * math.erfc(-a / math.sqrt(2.0))
