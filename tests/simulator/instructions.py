"""Translate one PTX instruction to C. Anything unknown raises NotImplementedError."""

from tests.simulator.arithmetic import Arithmetic
from tests.simulator.operands import c_name, c_type

_ATOMIC_UPDATES = {
    "add": "old + {0}",
    "inc": "old >= {0} ? 0 : old + 1",
    "dec": "old == 0 || old > {0} ? {0} : old - 1",
    "min": "old < {0} ? old : {0}",
    "max": "old > {0} ? old : {0}",
    "and": "old & {0}",
    "or": "old | {0}",
    "xor": "old ^ {0}",
    "exch": "{0}",
    "cas": "old == {0} ? {1} : old",
}


def _items(text):
    return [item.strip() for item in text.strip("{}()").split(",") if item.strip()]


class Instruction(Arithmetic):
    def to_c(self):
        code = None
        if not self.has("f16", "bf16", "f16x2", "NaN", "red"):
            code = getattr(self, f"op_{self.op}", self.arithmetic)()
        if code is None:
            raise NotImplementedError(f"PTX: {self.text}")
        return code

    def address(self, text, access, count=1):
        base, _, offset = text.strip("[]").partition("+")
        address = f"({self.bits(base.strip())} + ({offset or 0}))"
        if self.has("param", "local", "const"):
            return address
        space = self.has("shared", "global") or "generic"
        access += " | VOLATILE" * bool(self.has("volatile"))
        checked = f"{space}_address({address}, {self.width // 8}, {count}, {access})"
        if self.module.has_tables and space != "shared":
            return f"(in_module({address}) ? {address} : {checked})"
        return checked

    def op_mov(self):
        target, source = self.args
        if "{" not in target + source:
            return f"{c_name(target)} = {self.bits(source)}{' & 1' * (self.type == 'pred')};"
        parts = _items(target if target[0] == "{" else source)
        n = self.width // len(parts)
        if target[0] == "{":
            kept = [(i, part) for i, part in enumerate(parts) if part != "_"]
            return "".join(
                f"{c_name(p)} = (u{n})({self.bits(source)} >> {n * i});" for i, p in kept
            )
        packed = " | ".join(f"(u64)(u{n}){self.bits(p)} << {n * i}" for i, p in enumerate(parts))
        return f"{c_name(target)} = {packed};"

    def op_cvta(self):
        shift = (
            f" {'-' if self.has('to') else '+'} (u64)shared_memory" if self.has("shared") else ""
        )
        return f"{c_name(self.args[0])} = {self.bits(self.args[1])}{shift};"

    def op_ld(self):
        loading = self.op == "ld"
        registers, place = self.args[:2] if loading else self.args[1::-1]
        registers, kind = _items(registers), c_type(self.type).replace("f", "u")
        moves = "".join(
            f"{c_name(r)} = p[{i}];" if loading else f"p[{i}] = {self.bits(r)};"
            for i, r in enumerate(registers)
            if r != "_"
        )
        # An acquiring load polls the counter of a grid barrier, so the other blocks run first.
        access = "ATOMIC" if self.has("acquire") else "READ" if loading else "WRITE"
        wait = "grid_barrier();" if self.has("acquire") else ""
        address = self.address(place, access, len(registers))
        return f"{{{wait}{kind} *p = ({kind} *){address}; {moves}}}"

    op_st = op_ld

    def op_prefetch(self):
        return ";"

    def op_atom(self):
        if not (which := self.has(*_ATOMIC_UPDATES)):
            return None
        kind, place = c_type(self.type), self.address(self.args[1], "ATOMIC")
        new = _ATOMIC_UPDATES[which].format(*map(self.value, range(2, len(self.args))))
        return f"{{{kind} *p = ({kind} *){place}, old = *p; *p = {new}; {self.assign('old')}}}"

    def op_shfl(self):
        target, *valid = self.args[0].split("|")
        value, amount, control, mask = map(self.bits, self.args[1:])
        lanes = {
            "up": "lane - b",
            "down": "lane + b",
            "bfly": "lane ^ b",
            "idx": "lane & segment | b & ~segment",
        }
        mode = self.has(*lanes)
        return (
            f"{{int lane = thread->index & 31, b = {amount} & 31, segment = {control} >> 8 & 31,"
            f"limit = lane & segment | {control} & 31 & ~segment, source = {lanes[mode]},"
            f"valid = source {'>=' if mode == 'up' else '<='} limit;"
            f"{c_name(target)} = (u32)shuffle({value}, valid ? source : lane, {mask});"
            f"{''.join(f'{c_name(flag)} = valid;' for flag in valid)}}}"
        )

    def op_bar(self):
        return f"warp_barrier({self.bits(self.args[0])});" if self.has("warp") else "barrier();"

    op_barrier = op_bar

    def op_membar(self):
        return ";" if self.has("cta") else "fence();"  # A block's own fence orders no other block.

    op_fence = op_membar

    def op_bra(self):
        return f"goto {c_name(self.args[0])};"

    def op_call(self):
        function = next(a for a in self.args if a[0] != "(")
        pointers = [
            f"(char *){c_name(item)}" for a in self.args if a[0] == "(" for item in _items(a)
        ]
        return f"{c_name(function)}({', '.join(pointers)});"

    def op_ret(self):
        return "return;"

    op_exit = op_ret

    def op_trap(self):
        return 'fail("trap");'
