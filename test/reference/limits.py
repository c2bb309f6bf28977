#!/usr/bin/python3
"""Derives the limits and the failure bound from the parameters, and checks the C code's constants.

The parameters are read from src/core, so a change there that breaks a documented figure fails.
"""
import math
import re
from fractions import Fraction
from pathlib import Path

CORE = Path(__file__).resolve().parents[2] / "src" / "core"
DOCUMENTED_UPDATES = {1216: (1006, 364), 1664: (735, 201), 2048: (597, 135)}


def constant(file, name):
    line = re.search(rf"#define {name} (.*)", (CORE / file).read_text())[1]
    return int(re.sub(r"UINT64_C|/\*.*|\D", "", line))


def chi_variance():
    table = re.search(r"chi_table\[\w+\] = {(.*)}", (CORE / "lwe/kernel/kernel.h").read_text())[1]
    ends = [-1, *map(int, table.split(",")), 2**15 - 1]
    return sum(Fraction(high - low, 2**15) * magnitude**2
               for magnitude, (low, high) in enumerate(zip(ends, ends[1:])))


def derive():
    sigma2 = chi_variance()
    u = Fraction(sum(digit**2 for digit in range(-128, 128)), 256)
    limit = constant("lwe/params.h", "VARIANCE_LIMIT")
    assert sigma2 == Fraction(constant("lwe/noise.c", "CHI_NUMERATOR"), 2**15)
    assert 2 * u == constant("lwe/noise.c", "TWICE_U")

    margin = 2 ** (8 * constant("family.h", "COEFFICIENT_BYTES")
                   - constant("family.h", "MESSAGE_BITS") - 1)
    # Two tails for each column of a block.
    tails = 2 * constant("lwe/params.h", "BLOCK_COLUMNS")
    failure = math.log2(tails) - margin**2 / (2 * limit) / math.log(2)
    assert failure < -64
    lines = [f"at variance {limit}, a block fails with probability below 2^{failure:.1f}"]

    dimensions = re.findall(r'"ue\d+-\w+", &lwe_family, (\d+)', (CORE / "suite.c").read_text())
    assert sorted(set(map(int, dimensions))) == list(DOCUMENTED_UPDATES)
    for n, documented in DOCUMENTED_UPDATES.items():
        zero = 2 * n * sigma2**2 + sigma2
        fresh = n * sigma2 * u + u + zero
        steps = math.ceil(fresh + 2 * n * sigma2 * u), math.ceil(fresh + 8 * n * zero)
        updates = tuple((limit - math.ceil(fresh)) // step for step in steps)
        assert updates == documented
        lines.append(f"n = {n}: fresh {math.ceil(fresh)}, compact {steps[0]} ({updates[0]} times),"
                     f" public {steps[1]} ({updates[1]} times)")
    return lines


if __name__ == "__main__":
    print("\n".join(derive()))
