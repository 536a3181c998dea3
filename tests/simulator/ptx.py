"""Translate a PTX module to C: its declarations and functions."""

import re
from typing import NamedTuple

from tests.simulator.instructions import Instruction
from tests.simulator.operands import c_name, width

_NOISE = re.compile(r"//.*|(?m:^\s*\.(version|target|address_size|file|loc|pragma)\b.*)")
_VARIABLE = re.compile(
    r"\.(?P<space>param|local|shared|global|const)\s+(?:\.align\s+(?P<align>\d+)\s+)?"
    r"\.(?P<type>[usbf]\d+)\s+(?:\.ptr\s+)?(?:\.global\s+)?(?:\.align\s+\d+\s+)?"
    r"(?P<name>[\w$]+)(?:\[(?P<count>\d*)\])?(?:\s*=\s*(?P<value>.*))?",
    re.S,
)
_FUNCTION = re.compile(
    r"\s*(?:\.(?:visible|weak|extern)\s+)*\.(?P<kind>entry|func)\s*(?P<results>\([^)]*\))?\s*"
    r"(?P<name>[\w$]+)\s*(?P<parameters>\([^)]*\))?[^{;]*(?P<end>[{;])"
)
_STATEMENT = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|(?P<text>[^;]+);)")


class Kernel(NamedTuple):
    name: str
    parameter_sizes: list[int]
    shared: int  # Bytes of static shared memory.
    has_barriers: bool  # Whether its threads wait for each other.


def _size(variable):
    return width(variable["type"]) // 8 * int(variable["count"] or 1)


def _round_up(n, multiple):
    return -(-n // multiple) * multiple


class Module:
    def __init__(self):
        self.lines = []
        self.entries = {}
        self.variables = set()
        self.shared = {}  # Name -> its offset, as C
        self.shared_size = 0
        self.has_tables = False

    def operand(self, text):
        """An operand's bits, as a C expression."""
        if text[0] == "!":
            return f"(!{self.operand(text[1:])})"
        if special := re.fullmatch(r"%(n?tid|n?ctaid)\.([xyz])", text):
            owner = "thread->" if special[1] == "tid" else ""
            return f"{owner}{special[1]}[{'xyz'.index(special[2])}]"
        if text in (constants := {"%laneid": "(thread->index & 31)", "WARP_SZ": "32"}):
            return constants[text]
        if re.match(r"0[fdFD][0-9A-Fa-f]{8}", text):
            return f"0x{text[2:]}ul"
        if re.match(r"-?\d", text):
            return f"({text.rstrip('U')}ul)"
        if text in self.shared:
            return self.shared[text]
        return f"((u64){c_name(text)})" if text in self.variables else c_name(text)

    def declare(self, text):
        variable = _VARIABLE.search(text)
        name, value = variable["name"], variable["value"]
        if variable["space"] == "shared":
            if variable["count"] == "":
                self.shared[name] = "DYNAMIC_SHARED"
            else:
                offset = _round_up(self.shared_size, int(variable["align"] or 8))
                self.shared[name], self.shared_size = str(offset), offset + _size(variable)
            return ""
        self.variables.add(name)
        static = variable["space"] in ("global", "const")
        self.has_tables |= static
        initial = (
            ""
            if not value
            else f" = {value}"
            if value[0] == "{"
            else f" = {{{self.operand(value)}}}"
        )
        array = f"u{width(variable['type'])} {c_name(name)}[{variable['count'] or 1}]"
        return f"{'static ' * static}{array} __attribute__((aligned(16))){initial};"

    def open_function(self, head):
        listed = f"{head['results'] or ''},{head['parameters'] or ''}".split(",")
        parameters = [found for text in listed if (found := _VARIABLE.search(text))]
        self.variables.update(p["name"] for p in parameters)
        pointers = [f"char *{c_name(p['name'])}" for p in parameters]
        if head["kind"] == "func":
            return f"void {c_name(head['name'])}({', '.join(pointers)}){head['end']}"
        self.entries[head["name"]] = [_size(p) for p in parameters]
        unpack = "".join(f"{pointer} = parameters[{i}];" for i, pointer in enumerate(pointers))
        return f"void {c_name(head['name'])}(char **parameters) {{{unpack}"

    def statement(self, text):
        if registers := re.match(r"\.reg\s*\.\w+\s+(.*)", text, re.S):
            names = []
            for name, count in re.findall(r"([^<\s,]+)(?:<(\d+)>)?", registers[1]):
                names += [f"{name}{i}" for i in range(int(count))] if count else [name]
            return f"u64 {', '.join(map(c_name, names))};"
        if text[0] == ".":
            return self.declare(text)
        if guarded := re.match(r"@(\S+)\s+(.*)", text, re.S):
            return f"if ({self.operand(guarded[1])}) {{{self.statement(guarded[2])}}}"
        return Instruction(self, text).to_c()


def translate(ptx):
    """The C source, and the kernels by name."""
    ptx, module, position = _NOISE.sub("", ptx).rstrip(), Module(), 0
    while position < len(ptx):
        if not (head := _FUNCTION.match(ptx, position)):
            end = ptx.index(";", position)
            module.lines.append(module.declare(ptx[position:end]))
            position = end + 1
            continue
        module.lines.append(module.open_function(head))
        position, depth = head.end(), int(head["end"] == "{")
        while depth:
            found = _STATEMENT.match(ptx, position)
            position = found.end()
            depth += {"{": 1, "}": -1, None: 0}[found["brace"]]
            label = found["label"] and f"{c_name(found['label'])}:;"
            module.lines.append(found["brace"] or label or module.statement(found["text"].strip()))
    shared = _round_up(module.shared_size, 16)
    has_barriers = bool(re.search(r"\b(bar|barrier|shfl)\.", ptx))
    kernels = {
        name: Kernel(name, sizes, shared, has_barriers) for name, sizes in module.entries.items()
    }
    return "\n".join([f"#define DYNAMIC_SHARED {shared}", *module.lines]), kernels
