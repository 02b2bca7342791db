"""Reads the basic blocks of an aarch64 object file, and has llvm-mca estimate their cycles."""

import functools
import itertools
import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from edgevo.errors import InputError

# LLVM's model for each. Under its own name the A76 would get the A57's, as the A72 does; the N1 is its server twin.
CORES = {"A53": "cortex-a53", "A72": "cortex-a72", "A76": "neoverse-n1"}
ITERATIONS = 50
_BRANCH = re.compile(r"(b|b\.\w+|cbn?z|tbn?z|br|ret)\b")
_VECTOR = re.compile(r"\bv\d+\.(16b|8b|8h|4h|4s|2s|2d)\b|\bq\d+\b")


@dataclass(frozen=True)
class Block:
    function: str
    instructions: tuple[str, ...]

    def count(self, pattern: str) -> int:
        return sum(bool(re.match(pattern, instruction)) for instruction in self.instructions)

    @property
    def operations(self) -> tuple[str, ...]:
        """Without the operands, which hold addresses."""
        return tuple(instruction.split()[0] for instruction in self.instructions)

    @property
    def vector_share(self) -> float:
        return sum(bool(_VECTOR.search(instruction)) for instruction in self.instructions) / len(self.instructions)

    def cycles(self, core: str) -> float:
        """For one run through the block among many, with all data in the first-level cache."""
        kept = [each for each in self.instructions if not (_BRANCH.match(each) or re.match(r"blr?\b|adrp?\b", each))]
        command = [llvm_tool("llvm-mca"), "-mtriple=aarch64", f"-mcpu={CORES[core]}", f"-iterations={ITERATIONS}"]
        command += ["-all-views=false", "-summary-view"]
        report = subprocess.run(command, input="\n".join(kept), text=True, capture_output=True, check=True).stdout
        return int(re.search(r"Total Cycles: +(\d+)", report)[1]) / ITERATIONS


@functools.cache
def llvm_tool(name: str) -> Path:
    """The newest on the path."""
    found = [path for folder in os.get_exec_path() for path in Path(folder).glob(f"{name}*")]
    if not found:
        raise InputError(f"{name} is missing. On Debian: sudo apt install llvm")
    return max(found, key=lambda path: int(re.sub(r"\D", "", path.name) or 0))


def blocks(path: Path) -> list[Block]:
    command = [llvm_tool("llvm-objdump"), "--disassemble", "--no-show-raw-insn", path]
    listing, found = subprocess.run(command, text=True, capture_output=True, check=True).stdout, []
    for symbol, body in re.findall(r"^\w+ <(\w+)[^>]*>:\n((?:.+\n)+)", listing, re.MULTILINE):
        rows = re.findall(r"^ *(\w+):\s+([^</\n]*)", body, re.MULTILINE)
        code = {int(address, 16): " ".join(text.split()) for address, text in rows}
        branches = {address: text for address, text in code.items() if _BRANCH.match(text)}
        targets = {int(text.split()[-1], 16) for text in branches.values() if text.split()[-1].startswith("0x")}
        starts = sorted({min(code), max(code) + 4} | targets | {address + 4 for address in branches})
        for start, end in itertools.pairwise(starts):
            if instructions := tuple(code[at] for at in range(start, end, 4) if code.get(at, "nop") != "nop"):
                found.append(Block(_function(symbol), instructions))
    return found


def _function(symbol: str) -> str:
    """The last part of a mangled name."""
    name, rest = symbol, symbol.removeprefix("_ZN")
    while length := re.match(r"\d+", rest):
        end = length.end() + int(length[0])
        name, rest = rest[length.end() : end], rest[end:]
    return name
