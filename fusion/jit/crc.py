"""CRC-32C, which guards Kafka's batches: by the CPU's own instruction where it has one."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from fleetfuse.fusion.jit.compiler import kernel
from fleetfuse.fusion.jit.memory import Memory, viewer

POLYNOMIAL, ALL_BITS = 0x82F6_3B78, 0xFFFF_FFFF  # Castagnoli's, reflected
HAS_INSTRUCTION = config.CPU_NAME is None and bool(binding.get_host_cpu_features().get("sse4.2"))

as_words = viewer("i8")


def _table() -> Any:
    remainders = np.arange(256)
    for _ in range(8):
        remainders = remainders >> 1 ^ POLYNOMIAL * (remainders & 1)
    return remainders


TABLE = _table()


def _add_word(_: Any, crc: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not HAS_INSTRUCTION:
            return values[0]
        kind = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 2)
        name = "llvm.x86.sse42.crc32.64.64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return types.int64(types.int64, types.int64), generate


add_word: Any = intrinsic(_add_word)


@kernel
def crc32c(content: Memory) -> int:
    crc, words = ALL_BITS, as_words(content, 0, len(content) * HAS_INSTRUCTION)
    for word in words:
        crc = add_word(crc, word)
    for at in range(8 * len(words), len(content)):
        crc = TABLE[(crc ^ content[at]) & 0xFF] ^ crc >> 8
    return crc ^ ALL_BITS
