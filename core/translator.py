"""Plain numerical Python as C, so that equations are written once and give the same bits in both.

Only this is allowed. All else is refused, with its file and line.

- Types: `float`, `int`, `bool`, `Buffer`, and named tuples of these, with methods. Parameters and results
  are annotated. A variable keeps the type of its first value, and has a value wherever it is read.
- `+`, `-`, `*`, `/` and one comparison at a time, on numbers. `and`, `or`, `not` and `a if c else b`.
  An `int` stands for a `float` only there, and when it is stored in a buffer.
- `if`, `while`, `for` over `range(n)`, `break`, `return`, and assignments to variables and into buffers.
- `min`, `max`, `abs`, `int` and `math.sqrt` of floats, numbers that are globals, and other such functions,
  without recursion. A call that writes to a buffer is a statement, or all that is assigned or returned,
  because C does not fix the order within an expression.

Where Python raises (a division by zero, the root of a negative number, an index past the end), C does not.
Whole numbers must stay below 2⁵³.
"""

import ast
import builtins
import inspect
import math
import re
from collections.abc import Callable, MutableSequence
from functools import cache
from types import NoneType
from typing import Any, NamedTuple, get_type_hints

#: An `array.array("d")`, which Python and C both read and write in place.
Buffer = MutableSequence[float]

_SCALARS = {float: "double", int: "long long", bool: "int", Buffer: "Buffer", NoneType: "void"}
_ARITHMETIC: dict[type[ast.AST], str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
# Of equal values Python's min and max return the first, which matters for the sign of zero.
_PRELUDE = """#ifdef __GNUC__
#pragma GCC diagnostic ignored "-Wtautological-compare"
#define SELDOM(condition) __builtin_expect(condition, 0)
#define MATH(name) __builtin_##name
#define TRANSLATED __attribute__((unused)) static inline
#define LEAF __attribute__((always_inline)) TRANSLATED
#else
#include <math.h>
#define SELDOM(condition) (condition)
#define MATH(name) name
#define TRANSLATED static inline
#define LEAF TRANSLATED
#endif
typedef struct { double *first; long long size; } Buffer;
TRANSLATED double *item(Buffer b, long long i) { return &b.first[SELDOM(i < 0) ? i + b.size : i]; }
TRANSLATED double least(double a, double b) { return b < a ? b : a; }
TRANSLATED double most(double a, double b) { return b > a ? b : a; }
"""
#: A function that is asked for has this in front of its name.
ENTRY = "entry_"


class _Value(NamedTuple):
    code: str
    kind: Any


@cache
def types_of(thing: Any) -> dict[str, Any]:
    """Return the types of a named tuple's fields, or of a function's parameters and result."""
    return get_type_hints(thing)


def translate(*functions: Callable[..., Any], linkage: str = "") -> str:
    """Return C that has `functions`, after the words `linkage`. Named tuples are passed by their address.

    A named tuple is the structure `NAME_t`, and each of its fields has a closing underscore.

    Raises:
        SyntaxError: If the code uses more of Python than this module allows.
        OSError: If its source cannot be read.
    """
    program = _Program(functions, linkage)
    for function in functions:
        program.define(function)
    return "\n".join([_PRELUDE, *program.parts])


@cache
def _definitions(module: Any) -> dict[int, ast.FunctionDef]:
    """Return the functions of a module that have no decorator, by their first line."""
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    return {one.lineno: one for one in nodes if isinstance(one, ast.FunctionDef) and not one.decorator_list}


def _is_record(kind: Any) -> bool:
    is_tuple = inspect.isclass(kind) and kind.__bases__ == (tuple,) and hasattr(kind, "_fields")
    return is_tuple and tuple(types_of(kind)) == kind._fields and all(map(_is_data, types_of(kind).values()))


def _is_data(kind: Any) -> bool:
    return kind in (float, int, bool, Buffer) or _is_record(kind)


class _Program:
    """The structures and functions so far, each after those that it uses."""

    def __init__(self, entries: tuple[Any, ...], linkage: str) -> None:
        self._entries, self.linkage = entries, linkage
        self.parts: list[str] = []
        self.functions: dict[Any, _Function] = {}
        self._records: dict[Any, str] = {}

    def c_type(self, kind: Any) -> str:
        if kind in _SCALARS:
            return _SCALARS[kind]
        if kind not in self._records:
            fields = "".join(f"    {self.c_type(field)} {name}_;\n" for name, field in types_of(kind).items())
            is_taken = f"{kind.__name__}_t" in self._records.values()
            self._records[kind] = f"{kind.__name__}_{len(self.parts) if is_taken else 't'}"
            self.parts.append(f"typedef struct {{\n{fields}}} {self._records[kind]};\n")
        return self._records[kind]

    def define(self, function: Any, owner: Any = None) -> "_Function":
        if function not in self.functions:
            self.functions[function] = translation = _Function(self, function, owner)
            self.parts.append(translation.code(function in self._entries))
        return self.functions[function]


class _Function:
    """The translation of one function. Python's names get a closing underscore, so none is a word of C."""

    def __init__(self, program: _Program, function: Any, owner: Any) -> None:
        self.program, self.function, self.source = program, function, function.__code__
        node = _definitions(inspect.getmodule(self.source)).get(self.source.co_firstlineno)
        if node is None or self.source.co_freevars or hasattr(function, "__wrapped__"):
            raise self.refusal(None, "is not a plain function")
        self.node, types = node, {"self": owner, **types_of(function)}
        self.parameters = {argument.arg: types.get(argument.arg) for argument in node.args.args}
        self.result = types.get("return")
        if len(self.parameters) != len(inspect.signature(function).parameters) or node.args.defaults:
            raise self.refusal(None, "may have only plain parameters, without defaults")
        if not all(map(_is_data, self.parameters.values())) or not (
            self.result is NoneType or _is_data(self.result)
        ):
            raise self.refusal(None, "needs an allowed type for each parameter, and for its result")
        self.variables: dict[str, Any] = {}
        #: The variables that have a value on every way to the present statement. None if no way leads there.
        self.assigned: set[str] | None = set()
        #: Its name in C, once it is whole, and whether it writes to a buffer.
        self.name, self.writes = "", False
        #: One that calls no other is always inlined. For all of them, that would take too long to compile.
        self.linkage = "LEAF"

    def code(self, is_entry: bool) -> str:
        c_type, body = self.program.c_type, self.block(self.node.body)
        if self.assigned is not None and self.result is not NoneType:
            raise self.refusal(None, "can end without a result")
        parameters = ", ".join(
            f"{c_type(kind)} {key}_" if kind in _SCALARS else f"const {c_type(kind)} *{key}_"
            for key, kind in self.parameters.items()
        )
        head = [f"{c_type(kind)} {key}_ = {{0}};\n" for key, kind in self.variables.items()]
        head += [f"(void){key}_;\n" for key in self.parameters | self.variables]
        result = f"{self.program.linkage if is_entry else self.linkage} {c_type(self.result)}"
        name = self.function.__name__
        self.name = ENTRY + name if is_entry else f"{name}_{len(self.program.parts)}"
        return f"{result} {self.name}({parameters or 'void'})\n{{\n{''.join(head)}{body}}}\n"

    def refusal(self, node: Any, reason: str = "is not allowed") -> SyntaxError:
        line = node.lineno if node else self.source.co_firstlineno
        what = ast.unparse(node).partition("\n")[0] if node else "this"
        where = f"{self.source.co_filename}, line {line}, in {self.function.__qualname__}"
        return SyntaxError(f"{where}: {what} {reason}.")

    def block(self, nodes: list[ast.stmt]) -> str:
        return "".join(map(self.statement, nodes))

    def branch(self, nodes: list[ast.stmt], *given: str) -> tuple[str, set[str] | None]:
        """Return a block that may not run, and what is assigned at its end. The `given` are at its start."""
        before, self.assigned = self.assigned, {*(self.assigned or ()), *given}
        code = self.block(nodes)
        after, self.assigned = self.assigned, before
        return code, after

    def statement(self, node: ast.stmt) -> str:
        if self.assigned is None:
            raise self.refusal(node, "is never reached")
        match node:
            case ast.Expr(ast.Constant(str())):
                return ""
            case ast.Expr(ast.Call() as call):
                return f"(void){self.whole(call).code};\n"
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)) if len(targets) == len(values):
                return self.assignment(targets, [self.value(value) for value in values])
            case ast.Assign([target], value):
                return self.assignment([target], [self.whole(value)])
            case ast.AugAssign(target, operator, value):
                changed = ast.copy_location(ast.BinOp(target, operator, value), node)
                return self.assignment([target], [self.value(changed)])
            case ast.If(test, body, other):
                condition = self.typed(test, bool)
                (first, left), (second, right) = self.branch(body), self.branch(other)
                self.assigned = right if left is None else left if right is None else left & right
                return f"if ({condition}) {{\n{first}}}\n" + (f"else {{\n{second}}}\n" if other else "")
            case ast.While(test, body, []):
                return f"while ({self.typed(test, bool)}) {{\n{self.branch(body)[0]}}}\n"
            case ast.For(ast.Name(key) as target, ast.Call(callee, [count], []), body, []) if (
                self.outside(callee) is range
            ):
                # As in Python, the loop has a counter and a bound of its own, which the body cannot change.
                head = f"long long turn = 0, turns = {self.typed(count, int)}; turn < turns; turn++"
                first = f"{self.variable(target, int)} = turn;\n"
                return f"for ({head}) {{\n{first}{self.branch(body, key)[0]}}}\n"
            case ast.Break():
                self.assigned = None
                return "break;\n"
            case ast.Return(result):
                code, kind = self.whole(result) if result else ("", NoneType)
                if kind != self.result or (result and kind is NoneType):
                    raise self.refusal(node, "does not give the function's type")
                self.assigned = None
                return f"return {code};\n"
        raise self.refusal(node)

    def assignment(self, targets: list[ast.expr], values: list[_Value]) -> str:
        """As in Python, all the values come first, and then each target in turn."""
        kept, stored = "", ""
        for at, (target, (code, kind)) in enumerate(zip(targets, values, strict=True)):
            if isinstance(target, ast.Subscript) and kind in (float, int):
                place, self.writes = self.value(target).code, True
            else:
                place = self.variable(target, kind)
                self.assigned = {*(self.assigned or ()), ast.unparse(target)}
            kept += f"{self.program.c_type(kind)} value{at} = {code}; "
            stored += f"{place} = value{at}; "
        return f"{{ {kept}{stored}}}\n"

    def variable(self, target: ast.expr, kind: Any) -> str:
        if not isinstance(target, ast.Name) or target.id in self.parameters or kind is NoneType:
            raise self.refusal(target, "cannot be given this value")
        if self.variables.setdefault(target.id, kind) != kind:
            raise self.refusal(target, "changes its type")
        return f"{target.id}_"

    def outside(self, node: ast.expr) -> Any:
        """Return the global, the built-in or the member of `math` that `node` names, or None."""
        if isinstance(node, ast.Attribute) and self.outside(node.value) is math:
            return getattr(math, node.attr, None)
        if isinstance(node, ast.Name) and node.id not in self.source.co_varnames:
            return self.function.__globals__.get(node.id, getattr(builtins, node.id, None))
        return None

    def typed(self, node: ast.expr, *wanted: Any) -> str:
        return self.among(node, *wanted).code

    def among(self, node: ast.expr, *wanted: Any) -> _Value:
        if (found := self.value(node)).kind not in wanted:
            raise self.refusal(node, f"is not of the type {wanted[0].__name__}")
        return found

    def whole(self, node: ast.expr) -> _Value:
        """Return an expression that is not part of another, so that it may write to a buffer."""
        return self.call(node, may_write=True) if isinstance(node, ast.Call) else self.value(node)

    def value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Name(key) if key in self.parameters:
                kind = self.parameters[key]
                return _Value(f"{key}_" if kind in _SCALARS else f"(*{key}_)", kind)
            case ast.Name(key) if key in self.source.co_varnames:
                if key not in (self.assigned or ()):
                    raise self.refusal(node, "may have no value here")
                return _Value(f"{key}_", self.variables[key])
            case ast.Name() | ast.Attribute() if (number := self.outside(node)) is not None:
                return self.number(node, number)
            case ast.Constant(number):
                return self.number(node, number)
            case ast.Attribute(record, field):
                code, kind = self.value(record)
                if field in getattr(kind, "_fields", ()):
                    return _Value(f"{code}.{field}_", types_of(kind)[field])
            case ast.Subscript(buffer, index):
                return _Value(f"(*item({self.typed(buffer, Buffer)}, {self.typed(index, int)}))", float)
            case ast.BinOp(left, operator, right) if type(operator) in (*_ARITHMETIC, ast.Div):
                (first, kind), (second, other) = self.among(left, float, int), self.among(right, float, int)
                if isinstance(operator, ast.Div):
                    return _Value(f"((double){first} / {second})", float)
                code = f"({first} {_ARITHMETIC[type(operator)]} {second})"
                return _Value(code, int if kind is other is int else float)
            case ast.UnaryOp(ast.USub(), operand):
                code, kind = self.among(operand, float, int)
                return _Value(f"(-{code})", kind)
            case ast.UnaryOp(ast.Not(), operand):
                return _Value(f"(!{self.typed(operand, bool)})", bool)
            case ast.Compare(left, [operator], [right]) if type(operator) in _COMPARISONS:
                first, second = self.typed(left, float, int), self.typed(right, float, int)
                return _Value(f"(int)({first} {_COMPARISONS[type(operator)]} {second})", bool)
            case ast.BoolOp(operator, operands):
                symbol = " && " if isinstance(operator, ast.And) else " || "
                return _Value(f"({symbol.join(self.typed(operand, bool) for operand in operands)})", bool)
            case ast.IfExp(test, chosen, otherwise):
                code, kind = self.value(chosen)
                return _Value(f"({self.typed(test, bool)} ? {code} : {self.typed(otherwise, kind)})", kind)
            case ast.Call():
                return self.call(node, may_write=False)
        raise self.refusal(node)

    def number(self, node: ast.expr, number: Any) -> _Value:
        if type(number) is float and math.isfinite(number):
            return _Value(f"({number.hex()})", float)
        if type(number) in (int, bool) and abs(number) < 2**53:
            return _Value(f"({number:d}LL)" if type(number) is int else f"(int){number:d}", type(number))
        raise self.refusal(node)

    def call(self, node: ast.Call, may_write: bool) -> _Value:
        callee, arguments, owner = self.outside(node.func), node.args, None
        if callee is None and isinstance(node.func, ast.Attribute):
            owner, arguments = self.value(node.func.value).kind, [node.func.value, *arguments]
            callee = vars(owner).get(node.func.attr) if _is_record(owner) else None
        if inspect.isfunction(callee):
            function = self.program.define(callee, owner)
            if not function.name:
                raise self.refusal(node, "is recursive")
            if function.writes and not may_write:
                raise self.refusal(node, "writes to a buffer, so it needs a statement of its own")
            self.writes, self.linkage = self.writes or function.writes, "TRANSLATED"
            passed = map(self.passed, self.arguments(node, arguments, function.parameters))
            return _Value(f"{function.name}({', '.join(passed)})", function.result)
        if _is_record(callee):
            fields = (code for code, _ in self.arguments(node, arguments, types_of(callee)))
            return _Value(f"(({self.program.c_type(callee)}){{{', '.join(fields)}}})", callee)
        if node.keywords or not arguments:
            raise self.refusal(node)
        if callee in (min, max) and len(arguments) > 1:
            code, *others = (self.typed(argument, float) for argument in arguments)
            for other in others:
                code = f"{'least' if callee is min else 'most'}({code}, {other})"
            return _Value(code, float)
        if callee in (abs, math.sqrt, int) and len(arguments) == 1:
            name = {abs: "MATH(fabs)", math.sqrt: "MATH(sqrt)", int: "(long long)"}[callee]
            return _Value(f"({name}({self.typed(arguments[0], float)}))", int if callee is int else float)
        raise self.refusal(node)

    def arguments(self, node: ast.Call, first: list[ast.expr], types: dict[str, Any]) -> list[_Value]:
        given = dict(zip(types, first, strict=False)) | {word.arg: word.value for word in node.keywords}
        if given.keys() != types.keys() or len(first) + len(node.keywords) != len(types):
            raise self.refusal(node, "must give each argument once")
        return [self.among(given[key], kind) for key, kind in types.items()]

    def passed(self, argument: _Value) -> str:
        code, kind = argument
        if kind in _SCALARS:
            return code
        has_address = re.fullmatch(r"(\w+|\(\*\w+\))(\.\w+)*", code)
        return f"&{code}" if has_address else f"({self.program.c_type(kind)}[]){{{code}}}"
