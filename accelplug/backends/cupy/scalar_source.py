"""Write what a loop does with scalars, and how it goes from phase to phase, for a single thread."""

from collections.abc import Iterable, Mapping, Sequence

from accelplug.backends.cupy.fused_source import SPELLING
from accelplug.backends.cupy.kernel import SCRATCH, Kernel, Launch
from accelplug.backends.cupy.words import ENDED, PLACES, Control
from accelplug.fusion.graph import INFIX
from accelplug.fusion.program import SCALAR_FUNCTIONS

# Python's rules for // and %. CUDA's pow may be off by a unit in the last place, even for 2**k.
_HELPERS = """\
const auto modulo = [](double a, double b) {
    const double rest = fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
};
const auto quotient = [&](double a, double b) { return rint((a - modulo(a, b)) / b); };
const auto power = [](double a, double b) {
    return a == floor(a) && b == floor(b) && b >= 0 ? rint(pow(a, b)) : pow(a, b);
};"""
_SPELLING = {
    **INFIX,
    **SPELLING,
    **{op: f"{op}({{}})" for op in SCALAR_FUNCTIONS},
    "multiply": "__dmul_rn({}, {})",  # It is never fused with a sum, and so rounds as Python does.
    "pow": "power({}, {})",
    "floor_divide": "quotient({}, {})",
    "remainder": "modulo({}, {})",
    "bitwise_and": "(long long){} & (long long){}",
    "bitwise_or": "(long long){} | (long long){}",
    "bitwise_xor": "(long long){} ^ (long long){}",
    "single": "(float){}",
}


def _word(place: int) -> str:
    return f"words[{place}]"


_NAMES = dict(zip(Control._fields, map(_word, PLACES), strict=True))


def scalar_launch(lines: Iterable[str]) -> Launch:
    body = "\n".join(f"    {line}" for line in [*_HELPERS.splitlines(), *lines])
    return Launch(Kernel("scalars", SCRATCH, body), 1, 1, ())


def assignment(op: str, result: int, operands: Iterable[int]) -> str:
    return f"{_word(result)} = {_SPELLING[op].format(*map(_word, operands))};"


def guard(condition: int, path: int, paths: int) -> str:
    """If it fails, the next path is tried, unless all have been."""
    then = "{phase} = ++{failures} < {paths} ? {next} : {ended}; return;"
    then = then.format(paths=paths, next=(path + 1) % paths, ended=ENDED, **_NAMES)
    return f"if ({_word(condition)} == 0) {{ {then} }}"


def check_if_due(phase: int) -> str:
    return "if ({due} == 0) {{ {phase} = {check}; return; }}".format(check=phase, **_NAMES)


def check_passed() -> str:
    return "{due} = {interval};".format(**_NAMES)


def moves(sources: Mapping[int, int]) -> Sequence[str]:
    """All at once."""
    reads = [f"const double next{place} = {_word(source)};" for place, source in sources.items()]
    return ["{", *reads, *(f"{_word(place)} = next{place};" for place in sources), "}"]


def step_taken(tally: int) -> str:
    lines = "{tally}++; {due}--; {failures} = 0; {phase} = --{left} > 0 ? {likely} : {ended};"
    return lines.format(tally=_word(tally), ended=ENDED, **_NAMES)
