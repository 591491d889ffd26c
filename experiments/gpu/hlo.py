"""Count the work in a program that XLA has compiled for a GPU, from its text."""

import math
import re
from collections import Counter
from operator import itemgetter
from typing import NamedTuple

from experiments.gpu.routines import serial_calls

_HEAD = re.compile(r"^(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{$")
_INSTRUCTION = re.compile(
    r"^\s+(?:ROOT )?%(?P<name>\S+) = (?P<shape>.*?) (?P<code>[a-z][a-z\-]*)"
    r"\((?P<operands>[^)]*)\)(?P<attributes>.*)"
)
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
# These only name or group buffers.
_BOOKKEEPING = (
    "after-all",
    "bitcast",
    "constant",
    "get-tuple",
    "opt-barrier",
    "parameter",
    "tuple",
)


class _Instruction(NamedTuple):
    code: str
    size: int  # bytes of the result
    sides: list[int]  # of its first array
    operands: list[str]
    attributes: str


def _bytes(shape: str) -> int:
    sizes = (
        int(bits or 8) * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in _ARRAY.findall(shape)
    )
    return sum(sizes) // 8


def _sides(shape: str) -> list[int]:
    return [
        int(side) for _, sides in _ARRAY.findall(shape)[:1] for side in sides.split(",") if side
    ]


def _names(pattern: str, text: str) -> list[str]:
    return re.findall(r"%([\w.\-]+)", "".join(re.findall(pattern, text)))


class Module:
    def __init__(self, text: str) -> None:
        self._computations: dict[str, dict[str, _Instruction]] = {}
        for line in text.splitlines():
            if head := _HEAD.match(line):
                current = self._computations[head["name"]] = {}
                if head["entry"]:
                    self._entry = head["name"]
            elif found := _INSTRUCTION.match(line):
                operands = _names(".+", found["operands"])
                current[found["name"]] = _Instruction(
                    found["code"],
                    _bytes(found["shape"]),
                    _sides(found["shape"]),
                    operands,
                    found["attributes"],
                )

    def _traffic(self, name: str, each: _Instruction, scope: dict[str, _Instruction]) -> int:
        """A kernel reads its operands and writes its result. A slice touches only its part."""
        read = sorted(scope[operand].size for operand in each.operands if operand in scope)
        if "dynamic_update_slice" in name.replace("-", "_"):
            return 2 * sum(read[:-1])
        callees = _names(r"calls=\S+", each.attributes)
        inner = [i for callee in callees for i in self._computations[callee].values()]
        for part in (i for i in inner if i.code == "dynamic-slice"):
            read = sorted([*read[:-1], min(part.size, read[-1])])
        return each.size + sum(read)

    def cost(self, computation: str | None = None) -> Counter[str]:
        """Return the launches, syncs and bytes moved in one run.

        A loop of unknown length counts once. A solver that jaxlib loops over its batch counts for
        each matrix, both as a launch and as a serial call.
        """
        total: Counter[str] = Counter()
        scope = self._computations[computation or self._entry]
        for name, each in scope.items():
            if each.code == "while":
                length = re.findall(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                body = self.cost(*_names(r"body=\S+", each.attributes))
                total += Counter({k: v * int(*length or [1]) for k, v in body.items()})
                total["syncs"] += not length
            elif each.code == "conditional":
                branches = _names(r"_computations?=(?:\{[^}]*|\S+)", each.attributes)
                total.update(max(map(self.cost, branches), key=itemgetter("launches")))
                total["syncs"] += 1
            elif each.code == "call":
                total += self.cost(*_names(r"to_apply=\S+", each.attributes))
            elif not (each.code.startswith(_BOOKKEEPING) or each.code.endswith("-done")):
                target = "".join(re.findall(r'custom_call_target="([^"]*)"', each.attributes))
                launches = serial_calls(target, each.sides)
                total += Counter(launches=launches, bytes=self._traffic(name, each, scope))
                total["serial calls"] += launches * (launches > 1)
        return total
