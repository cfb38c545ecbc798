"""The translator gives Python's result, or refuses."""

import importlib.util
import random
import sys
from array import array

import pytest

from socfmu.core.compiled import Compiled
from socfmu.core.translator import translate

HEAD = """import math
from typing import NamedTuple
from socfmu.core.translator import Buffer
class Pair(NamedTuple):
    a: float
    n: int
    def scaled(self, by: float) -> "Pair":
        return Pair(n=self.n, a=self.a * by)
def bump(b: Buffer) -> int:
    b[0] += 1
    return 1
def half(x: float) -> float:
    return x / 2
"""
SIGNATURE = "(b: Buffer, n: int) -> float:"
#: Each of these is easy to translate wrongly.
TRAPS = [
    "t = 0.0\nfor _ in range(3):\n for _ in range(3):\n  t += 1\nreturn t",
    "i = 9\nfor i in range(n):\n b[0] += 1\nreturn b[0] + i",
    "for i in range(4):\n i += 1\n b[0] += i\nreturn b[0]",
    "m = 3\nfor i in range(m):\n m -= 1\n b[0] += 1\nreturn b[0]",
    "b[n - 4] = 7\nreturn b[-1] + b[-2]",
    "i, j = n, n\nb[i], b[1] = 5.0, b[j]\nreturn b[1]",
    "x, y = b[0], b[1]\nx, y = y, x\nreturn x - 2 * y",
    "b[int(abs(b[0]))] = bump(b)\nreturn b[0]",
    "return 100000 * 100000 * n / 7",
]
REFUSED = [
    "b[bump(b)] += 1\nreturn 0.0",
    "return b[0] + bump(b)",
    "return b[0] ** 2",
    "t = 0\nt += b[0]\nreturn t",
    "for i in range(n):\n b[0] = 1\nreturn b[i]",
    "for i in range(1, n):\n b[0] = 1\nreturn 0.0",
    "n = 2\nreturn 0.0",
    "if n > 0:\n return 1.0",
    "if b[0]:\n return 1.0\nreturn 0.0",
    "return (n > 0) * 1.0",
    "return -max(n, 0) * 1.0",
    "return half(n)",
    "return max(b)",
    "return Pair(1.0, 2)[0]",
    "return Pair(1.0).a",
    "return math.exp(b[0])",
    "half = 2.0\nreturn half(half)",
    "return 1.0 if 0 < n < 3 else 0.0",
    "return f0(b, n)",
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a module with a function f0, f1, … for each body."""

    def module(bodies, tail=""):
        path = tmp_path / f"drawn{len(list(tmp_path.glob('*.py')))}.py"
        texts = (f"def f{at}{SIGNATURE}\n{body}".replace("\n", "\n ") for at, body in enumerate(bodies))
        path.write_text(HEAD + "\n".join(texts) + "\n" + tail)
        spec = importlib.util.spec_from_file_location(path.stem, path)
        monkeypatch.setitem(sys.modules, path.stem, loaded := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(loaded)
        return loaded

    return module


def _expression(rng, kind, depth):
    """Mostly of that kind, "x" for a float, "i" for an int or "c" for a condition, and sometimes not."""
    forms = {
        "x": "x y b[{k}] 0.0 -0.0 1.5 p.a | ({x}+{x}) ({x}-{i}) ({i}*{x}) ({i}/3) (-{x}) "
        "min({x},{x}) half({x}) max({x},{x},{x}) abs({x}) math.sqrt(abs({x})) ({x}~if~{c}~else~{x}) "
        "p.scaled({x}).a",
        "i": "i j n 0 2 -1 p.n | ({i}+{i}) ({i}-{i}) (-{i}) int(min(max({x},-3.0),3.0)) "
        "({i}~if~{c}~else~{i})",
        "c": "True (x<y) (i==j) | ({x}>={i}) ({i}!={i}) (not~{c}) ({c}~and~{c}) ({c}~or~{c})",
        "k": "i j n 0 1 -1 -3 | (n-{k})",
    }
    if rng.random() < 0.01:
        return rng.choice(["bump(b)", "i", "x", "(x<y)", "z"])
    leaves, branches = (part.split() for part in forms[kind].split("|"))
    return _filled(rng, rng.choice(branches if depth and rng.random() < 0.6 else leaves), max(depth - 1, 0))


def _filled(rng, form, depth):
    first, *rest = form.replace("~", " ").split("{")
    return first + "".join(_expression(rng, part[0], depth) + part[2:] for part in rest)


def _statements(rng, depth):
    simple = "x={x} y-={x} i={i} j+={i} b[{k}]={x} b[{k}]+={i} b[{k}]=bump(b) x,y={x},{x} i,b[i]={i},{x} "
    simple += "b[{k}],b[{k}]={x},{x} p=p.scaled({x}) p=Pair({x},{i}) z={x}"
    heads = ["if {c}:", "for i in range({i}):", "for _ in range(3):", "for j in range(j):"]
    for _ in range(rng.randint(1, 4)):
        if not depth or rng.random() < 0.6:
            yield _filled(rng, rng.choice(simple.split()), 2)
            continue
        yield _filled(rng, head := rng.choice(heads), 1)
        yield from (f" {line}" for line in _statements(rng, depth - 1))
        if rng.random() < 0.4:
            yield _filled(rng, "else: y={x}" if head.startswith("if") else " if {c}: break", 1)


def _program(rng):
    start, end = "x, y, i, j, p = b[0], b[1], 1, n, Pair(0.5, n)", "b[4], b[5], b[6] = y, i, j\nreturn x"
    return "\n".join([start, *_statements(rng, 2), end])


def _is_allowed(function):
    try:
        return bool(translate(function))
    except SyntaxError:
        return False


def test_drawn_programs_and_known_traps_give_pythons_bits(load):
    rng = random.Random(20)
    drawn = [_program(rng) for _ in range(150)]
    module = load(drawn)
    bodies = [body for at, body in enumerate(drawn) if _is_allowed(getattr(module, f"f{at}"))]
    assert 75 < len(bodies) < 150
    bodies += TRAPS
    choices = "".join(f" if which == {at}: return f{at}(b, n)\n" for at in range(len(bodies)))
    module = load(bodies, f"def chosen(b: Buffer, n: int, which: int) -> float:\n{choices} return 0.0\n")
    compiled, compared = Compiled(module.chosen, min_work=0), 0
    assert compiled.expect(1)
    for which, body in enumerate(bodies):
        for n in (0, 2, 3):
            in_python, in_c = (array("d", [1.0, -2.5, 0.0, 3.0, -0.0, 0.1, 7.0, 8.0]) for _ in range(2))
            try:
                in_python.append(module.chosen(in_python, n, which))
            except IndexError:
                continue
            in_c.append(compiled.bind(in_c)(n, which))
            assert in_c.tobytes() == in_python.tobytes(), f"n = {n}\n{body}"
            compared += 1
    assert compared > 2 * len(bodies)


@pytest.mark.parametrize("body", REFUSED)
def test_all_else_is_refused_with_its_file_and_line(load, body):
    with pytest.raises(SyntaxError, match=r"drawn0\.py, line 1[4-7], in f0: "):
        translate(load([body]).f0)
