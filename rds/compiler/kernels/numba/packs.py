"""A numba type for `PACK` floats in vector registers, with every operation of the table.

numba has no vector maths of its own, and vectorises a loop only if it can prove that safe. With
packs nothing rests on that. Each operation is the vector back end's code, so the two round alike. A
truth value is a pack of ones and zeros. Importing this imports numba.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.types.misc import CPointer
from numba.extending import lower_builtin, models, register_model, type_callable

from rds.compiler.kernels.memory import PACK
from rds.compiler.kernels.vector.emitter import Function, arity_of, constant
from rds.compiler.tracing.operations import OPERATIONS, READS

__all__ = ["PACK"]

#: What the compiled functions see. numba has no annotations for its pointers and values.
Pointer: TypeAlias = Any

INF, NAN = math.inf, math.nan
FLOATS, WORDS = CPointer(types.float64), CPointer(types.int64)
#: That of a generated function, ``(pieces, places, sizes, operators)``.
SIGNATURE = types.void(WORDS, CPointer(CPointer(FLOATS)), WORDS, CPointer(WORDS))
#: A kernel is called by its address, and never from Python.
NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

_WORD, _LANE = ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), PACK)
_OPERATORS: dict[str, Callable[..., object]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "not_equal": operator.ne,
}

_pack = type("PackType", (types.Type,), {})("pack")
register_model(type(_pack))(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))

#: Writes the code of a call, given numba's context, the builder and the arguments.
_Generator: TypeAlias = Callable[[Any, ir.IRBuilder, Sequence[ir.Value]], ir.Value | None]


def _define(
    signature: Any, generate: _Generator, function: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Give a `function`, by default a new one, its meaning in numba for one `signature`."""

    def new_function(*args: object) -> None:
        raise TypeError("The functions of packs work only inside numba.")

    def result_type(a: object, b: object = None, c: object = None) -> object:
        given = [kind for kind in (a, b, c) if kind is not None]
        if len(given) != len(signature.args):
            return None
        pairs = zip(given, signature.args, strict=True)
        is_number = types.Integer | types.Float
        fits = all(
            x == y or (isinstance(x, is_number) and isinstance(y, is_number)) for x, y in pairs
        )
        return signature if fits else None

    def lower(context: Any, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> ir.Value:
        result = generate(context, builder, args)
        return context.get_dummy_value() if result is None else result

    function = function or new_function
    type_callable(function)(lambda context: result_type)
    lower_builtin(function, *signature.args)(lower)
    return function


def _place(builder: ir.IRBuilder, pointer: ir.Value, offset: ir.Value) -> ir.Value:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


def _load(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> ir.Value:
    return builder.load(_place(builder, *args), align=8)


def _store(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> None:
    builder.store(args[2], _place(builder, *args[:2]), align=8)


def _spread(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> ir.Value:
    first = builder.insert_element(_VECTOR(ir.Undefined), args[0], _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, PACK)(None))


def _everywhere(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> ir.Value:
    zeros = builder.bitcast(builder.fcmp_ordered("==", args[0], _VECTOR(None)), ir.IntType(PACK))
    return builder.icmp_unsigned("==", zeros, zeros.type(0))


def _somewhere(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> ir.Value:
    truths = builder.fcmp_unordered("!=", args[0], _VECTOR(None))
    return builder.icmp_unsigned(
        "!=", builder.bitcast(truths, ir.IntType(PACK)), ir.IntType(PACK)(0)
    )


def _apply(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_WORD.as_pointer()])
    function = builder.inttoptr(builder.load(args[0]), kind.as_pointer())
    builder.call(function, [builder.gep(args[0], [_WORD(1)])])


def _fused(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> ir.Value:
    return builder.fma(*args)


#: ``load(pointer, i)`` and ``store(pointer, i, pack)`` move the entries from i on.
load = _define(_pack(FLOATS, types.int64), _load)
store = _define(types.void(FLOATS, types.int64, _pack), _store)
#: ``spread(x)`` has the number x in every lane.
spread = _define(_pack(types.float64), _spread)
#: ``everywhere(pack)`` is true if no lane is 0, and ``somewhere(pack)`` if some lane is not.
everywhere = _define(types.boolean(_pack), _everywhere)
somewhere = _define(types.boolean(_pack), _somewhere)
#: ``apply(call)`` calls the machine code at ``call[0]``, whose arguments follow that.
apply = _define(types.void(WORDS), _apply)
#: ``fma_of_numbers(a, b, c)`` is a·b + c, rounded once.
fma_of_numbers = _define(numba.float64(numba.float64, numba.float64, numba.float64), _fused)


def _code_of(op: str, name: str) -> str:
    """Return the LLVM function `name`, which replaces the first of its packs by `op` of them."""
    f, entry = Function(PACK), OPERATIONS.get(op)
    args, conditions = f.load_rows("%packs", arity_of(op)), entry.conditions if entry else 0
    truths = [f.apply("not_equal", [arg, constant(0)]) for arg in args[:conditions]]
    result = f.apply(op, [*truths, *args[conditions:]])
    if entry and entry.is_predicate:
        result = f.apply("where", [result, constant(1), constant(0)])
    f.store("%packs", result)
    return f.module(name, "ptr %packs", inline=True)


def _operation(op: str) -> Callable[..., Any]:
    name, arity = f"rds.{op}", arity_of(op)

    def generate(context: Any, builder: ir.IRBuilder, args: Sequence[ir.Value]) -> ir.Value:
        if name not in builder.module.globals:
            code = binding.parse_assembly(_code_of(op, name))
            code.triple, code.data_layout = builder.module.triple, builder.module.data_layout
            context.active_code_library.add_llvm_module(code)
        kind = ir.FunctionType(ir.VoidType(), [_VECTOR.as_pointer()])
        with builder.goto_entry_block():
            packs = builder.alloca(_VECTOR, arity)
        for position, arg in enumerate(args):
            builder.store(arg, builder.gep(packs, [_WORD(position)]))
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [packs])
        return builder.load(packs)

    return _define(_pack(*[_pack] * arity), generate, _OPERATORS.get(op))


#: Each operation under its name, which is how generated code imports it.
_FUNCTIONS = {op: _operation(op) for op in (*OPERATIONS, *READS)}
globals().update(_FUNCTIONS)
fma = _FUNCTIONS["fma"]
