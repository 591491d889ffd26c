"""Count the work in a program that XLA has compiled for a GPU, from its text."""

import math
import re
from collections import Counter
from operator import itemgetter
from typing import NamedTuple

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
    operands: list[str]
    attributes: str


def _bytes(shape: str) -> int:
    sizes = (
        int(bits or 8) * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in _ARRAY.findall(shape)
    )
    return sum(sizes) // 8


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
                    found["code"], _bytes(found["shape"]), operands, found["attributes"]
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
        """Launches, syncs and bytes moved in one run. A loop of unknown length counts once."""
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
                total += Counter(launches=1, bytes=self._traffic(name, each, scope))
        return total
