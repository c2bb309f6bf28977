"""Puts each table of results between its markers in benchmarks.md, and draws the chart."""
from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import fences
import tenants
from chart import bar_chart
from orm import WORKS
from statements import SHAPES

SHARDS = {"40,000": [4], "40,000 and 10,000": [4, 1], "40,000 and 40,000": [4, 4], "80,000": [8]}
VECTOR_KERNELS = ["avx512-vnni", "avx2", "neon-dot", "neon"]
MODES = ["full", "envelope"]
SIZES = [10, 1000, 100_000, 1 << 20]
LEVELS = {"ue128": "Frodo-640", "ue192": "Frodo-976", "ue256": "Frodo-1344"}
STEPS = ["KG", "Enc", "Dec", "TG", "Upd"]
# The paper's Tables 1 and 2, in seconds.
PUBLISHED = {
    "Frodo-640": {"AES": [.0198, .0218, .0003, 6.3251, .1224],
                  "SHAKE": [.0198, .0218, .0002, 6.3118, .1214]},
    "Frodo-976": {"AES": [.0465, .0475, .0004, 18.0592, .5130],
                  "SHAKE": [.0471, .0484, .0004, 18.0746, .5166]},
    "Frodo-1344": {"AES": [.0878, .0939, .0004, 64.1637, 1.2693],
                   "SHAKE": [.0894, .0945, .0005, 63.3840, 1.2572]},
}
Results = dict[str, float]


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in [heads, ["---"] * len(heads), *rows])


def ratio(r: Results, ours: str, theirs: str) -> str:
    times = r[theirs] / r[ours]
    verdict = f"{times:.2f}× faster" if times >= 1 else f"{1 / times:.2f}× its time"
    return f"{duration(r[theirs])}: **{verdict}**"


STATEMENTS = [("`UPDATE … ue_update`", "update", "update"),
              ("`CALL ue_rotate`", "rotate", "update"),
              ("bulk `INSERT … ue_encrypt`", "insert", "insert"),
              ("bulk `SELECT ue_decrypt`", "select", "select"),
              ("one-row `INSERT`", "one insert", "one insert"),
              ("one-row `SELECT`", "one select", "one select")]


def headline(r: Results) -> str:
    return table(["a row", "ue", "`pgp_sym`, 12-byte password", "2-byte password"], [
        [label, duration(r[f"ue {ours}"]),
         *(ratio(r, f"ue {ours}", f"{other} {theirs}") for other in ("pgp_sym", "short"))]
        for label, ours, theirs in STATEMENTS])


def comparisons(r: Results, pairs: Iterable[tuple[str, str, str, str]]) -> str:
    return table(["a row", "", "against", ""], [
        [label, duration(r[ours]), other, ratio(r, ours, theirs)]
        for label, ours, other, theirs in pairs if ours in r and theirs in r])


def bounds(r: Results) -> str:
    fastest = next(name for name in r if name.startswith("kernels batch/")).split("/")[1]
    pairs = [
        ("`UPDATE … ue_update`", "ue update", "rewriting a `bytea` of that size", "bytea update"),
        ("`UPDATE … ue_update`", "ue update", "that, plus the products at the CPU's peak", "limit"),
        ("`CALL ue_rotate`", "ue rotate", "the same", "limit"),
        ("`ue rotate -j 2`", "jobs 2", "`-j 1`", "jobs 1"),
        ("rewriting a `bytea` in two connections", "bytea jobs 2", "in one", "bytea jobs 1"),
        ("batched update in libue", f"kernels batch/{fastest}",
         "its products, at the CPU's peak rate", "kernels peak"),
        ("single update in libue", f"kernels single/{fastest}",
         "only reading the switching matrix", "kernels bandwidth"),
    ]
    if "kernels peak" in r:
        r = {**r, "limit": r["bytea update"] + r["kernels peak"]}
    return comparisons(r, pairs)


def families(r: Results) -> str:
    def cell(name: str, pgcrypto: str) -> str:
        return f"{duration(r[name])}, **{r[pgcrypto] / r[name]:.1f}×**"

    suites = ["ue128-module", "ue192-module", "ue128-aes"]
    return table(["a row", "`pgp_sym`", *(f"`{suite}`" for suite in suites), "`s2k-mode=1`"], [
        *([label, duration(r[f"in pgp_sym {theirs}"]),
           *(cell(f"in {suite} {ours}", f"in pgp_sym {theirs}") for suite in suites),
           cell(f"in s2k {theirs}", f"in pgp_sym {theirs}")] for label, ours, theirs in STATEMENTS),
        *([label, "", *(f"{r[f'{suite} {name}']:,.0f}" for suite in suites), ""]
          for label, name in (("bytes on disk", "disk"), ("bytes of WAL to rotate", "wal")))])


def module_bounds(r: Results) -> str:
    update = "in ue128-module update"
    vector = "ring single/" + ("avx2" if "ring single/avx2" in r else "neon")
    r = {**r, "limit": r["in bytea update"] + r.get("ring peak", 0)}
    return comparisons(r, [
        ("`UPDATE … ue_update`", update, "rewriting a `bytea` of that size", "in bytea update"),
        ("`UPDATE … ue_update`", update, "that, plus the products at the CPU's peak", "limit"),
        ("an update in libue", vector, "its products, at the CPU's peak rate", "ring peak"),
        ("with the portable kernel", "ring single/portable", "the vector kernel", vector),
        ("one row in a hundred", "sparse ue", "a row of the whole `UPDATE`", update),
        ("one row in a hundred", "sparse ue", "the same rows of a `bytea`", "sparse bytea"),
        (f"1,000 keyrings in turn, in {r['many tenants memory'] / 1e6:.0f} MB", "many tenants",
         "one keyring", "one tenants"),
        ("`ue rotate` from `ue128-aes` to this suite", "ue128-aes leave",
         "`ue reencrypt` in this suite", "ue128-module reencrypt"),
        ("`ue rotate` back", "ue128-module leave", "`ue reencrypt` in `ue128-aes`",
         "ue128-aes reencrypt")])


def in_the_row(r: Results) -> str:
    return table(["a row", "`ue128-module`, in the row", "`ue128-aes`, in TOAST"], [
        [label, duration(r[f"ue128-module {work}"]),
         ratio(r, f"ue128-module {work}", f"ue128-aes {work}")]
        for label, work in (("scanning another column", "scan"),
                            ("updating another column", "touch"))])


MAC_WORKS = [*((label, work) for label, work, _ in STATEMENTS),
             ("one-row `INSERT` in `ue128-aes`", "aes insert")]


def macs(r: Results) -> str:
    return table(["a row", "without a MAC", "with a MAC", "more"], [
        *([label, duration(r[f"plain {work}"]), duration(r[f"mac {work}"]),
           f"**{r[f'mac ratio {work}'] - 1:,.0%}**"] for label, work in MAC_WORKS),
        *([label, f"{r[f'plain {size}']:,.0f}", f"{r[f'mac {size}']:,.0f}",
           f"**{r[f'mac {size}'] - r[f'plain {size}']:,.0f}**"]
          for label, size in (("bytes of a value", "bytes"), ("bytes on disk", "disk")))])


def fence_costs(r: Results) -> str:
    return table(["a row", "suite", "no constraint", "`CHECK (n >= 0)`", "a fence"], [
        [label, f"`{suite}`", duration(r[f"open {suite} {label}"]),
         f"{r[f'checked {suite} {label}'] - 1:+.1%}",
         f"**{r[f'fenced {suite} {label}'] - 1:+.1%}**"]
        for label in fences.WRITES for suite in fences.SUITES])


def tenant_costs(r: Results) -> str:
    def row(suite: str, command: str) -> list[str]:
        one, many = (r[f"tenants {suite} {name} {command} seconds"] for name in ("one", "many"))
        return [f"`{suite}`", command, duration(one), duration(many),
                f"**{many / one:.2f}×**",
                *(f"{r[f'tenants {suite} many {command} {side}'] / 1e6:,.0f} MB"
                  for side in ("client", "server"))]

    return table(["suite", "command", "1 tenant", "1,000 tenants", "ratio", "its memory",
                  "the server's"],
                 [row(suite, command) for suite in ("ue128-module", "ue128-aes")
                  for command in tenants.COMMANDS])


def shapes(r: Results) -> str:
    labels = {"rotate": "`CALL ue_rotate`", **{name: shape.label for name, shape in SHAPES.items()}}
    return table(["", "a value", "against the first"], [
        [label, duration(r[f"shape {name}"]), f"{r[f'shape {name}'] / r['shape rotate']:.2f}×"]
        for name, label in labels.items()])


def keyrings(r: Results) -> str:
    counts = sorted({int(name.split()[1]) for name in r if name.startswith("keyrings ")})
    return table(["keyrings", "a row", "against the first", "private memory"], [
        [str(count), duration(r[f"keyrings {count}"]),
         f"{r[f'keyrings {count}'] / r['keyrings 1']:.2f}×",
         f"{r[f'keyrings {count} memory'] / 1e6:,.0f} MB"] for count in counts])


OTHERS = {"pgp_pub": "pgp_pub, RSA-3072", "pgp_sym": "pgp_sym, defaults",
          "s2k": "pgp_sym, s2k-mode=1", "aes": "raw AES"}


def others(r: Results) -> str:
    rows = [[label, *(duration(r[f"{name} {work}"]) for work in ("insert", "select", "update"))]
            for name, label in {"ue": "ue", **OTHERS}.items()]
    return table(["a row", "encrypt", "decrypt", "rotate by `UPDATE`"], rows)


def paper(r: Results) -> str:
    rows = []
    for level, frodo in LEVELS.items():
        if f"{frodo} BLAS KG" not in r:
            continue
        for suite in f"{level}-aes", f"{level}-shake":
            rows.append([f"`{suite}`", *(duration(r[f"{suite} {step}"]) for step in (
                "KG", "Enc", "Dec", "TG/compact", "Upd/compact", "TG/public", "Upd/public"))])
        sources = {f"NumPy here, {way}": [r[f"{frodo} {way} {step}"] for step in STEPS]
                   for way in ("BLAS", "integers")}
        sources.update({f"published, {name}": times for name, times in PUBLISHED[frodo].items()})
        for source, times in sources.items():
            rows.append([f"{frodo}, {source}", *map(duration, times[:3]), "", "",
                         *map(duration, times[3:])])
    return table(["", "KG", "Enc", "Dec", "TG, compact", "Upd, compact", "TG, public",
                  "Upd, public"], rows)


def paper_ratios(r: Results) -> str:
    return table(["compact tokens, times faster than", "TG, integers", "TG, BLAS", "Upd, integers",
                  "Upd, BLAS"], [
        [f"`{level}-aes` against {frodo}",
         *(f"{r[f'{frodo} {way} {step}'] / r[f'{level}-aes {step}/compact']:.0f}×"
           for step in ("TG", "Upd") for way in ("integers", "BLAS"))]
        for level, frodo in LEVELS.items() if f"{frodo} BLAS KG" in r])


def kernels(r: Results) -> str:
    names = [name.split("/")[1] for name in r if name.startswith("kernels batch/")]
    return table(["kernel", "an update, in batches", "against the first", "one at a time"], [
        [f"`{name}`", duration(r[f"kernels batch/{name}"]),
         f"{r[f'kernels batch/{name}'] / r[f'kernels batch/{names[0]}']:.1f}×",
         duration(r[f"kernels single/{name}"])] for name in names])


def by_kernel(r: Results) -> str:
    return table(["kernel", "`UPDATE … ue_update`, a row", "`pgp_sym`, 12-byte password"], [
        [f"`{kernel}`", duration(r[f"update with {kernel}"]),
         ratio(r, f"update with {kernel}", "beside kernels")]
        for kernel in VECTOR_KERNELS if f"update with {kernel}" in r])


def table_size(r: Results) -> str:
    return table(["50,000 customers", "on disk"], [
        [label, f"{r[f'{name} table'] / (1 << 20):.0f} MB"]
        for name, label in (("plain", "all columns plain"),
                            ("ue128-module", "one column in `ue128-module`"),
                            ("ue128-aes", "one column in `ue128-aes`"))])


def growth(r: Results) -> str:
    return table(["", "a row, of 20,000", "of 200,000", "ratio", "private memory, 20,000",
                  "200,000"], [
        [label, duration(r[f"small {name}"]), duration(r[f"large {name}"]),
         f"{r[f'large {name}'] / r[f'small {name}']:.2f}×",
         *(f"{r[f'{size} {name} memory'] / 1e6:.0f} MB" for size in ("small", "large"))]
        for name, label in (("UPDATE", "`UPDATE`"), ("CALL", "`CALL ue_rotate`"))])


def shards(r: Results) -> str:
    first = r[f"shards {next(iter(SHARDS))}"]
    return table(["values in each database", "`ue rotate`", "against the first"], [
        [name, duration(r[f"shards {name}"]), f"{r[f'shards {name}'] / first:.2f}×"]
        for name in SHARDS])


def migration(r: Results) -> str:
    labels = {"load": r"`ue encrypt --csv` into `\copy`, 20,000 rows",
              "column": "`ue encrypt-column --finish`, 20,000 rows", "large column": "200,000 rows"}
    return table(["", "a row", "against the first", "memory"], [
        [label, duration(r[name]), f"{r[name] / r['load']:.2f}×",
         f"{r[f'{name} memory'] / 1e6:.0f} MB"] for name, label in labels.items()])


def lookups(r: Results) -> str:
    labels = {"text": "`c = $1` on plain text", "tag": "`ue_tag(c) = ANY ($1)`",
              "checked": "with `ue_lookup`"}
    runs = ["small generic", "large generic", "small custom", "large custom"]
    return table(["a lookup", "prepared, 20,000 rows", "200,000", "planned each time, 20,000",
                  "200,000"], [
        [label, *(f"{duration(r[f'lookup {run} {name}'])}, "
                  f"{r[f'lookup {run} {name}'] / r[f'lookup {run} text']:.2f}×" for run in runs)]
        for name, label in labels.items()])


def tagging(r: Results) -> str:
    pairs = [("`ue encrypt --csv`, with `--search`", "untagged", "tagged"),
             ("`CALL ue_rotate` on the indexed table, with new tags", "tags kept", "tags moved")]
    return table(["a row", "without", "with", "ratio"], [
        [label, duration(r[without]), duration(r[with_]), f"{r[with_] / r[without]:.2f}×"]
        for label, without, with_ in pairs])


def orm(r: Results) -> str:
    return table(["a request", "plain column", "searchable column", "ratio"], [
        [label, duration(r[f"orm {work} plain"]), duration(r[f"orm {work} encrypted"]),
         f"{r[f'orm {work} encrypted'] / r[f'orm {work} plain']:.2f}×"]
        for work, label in WORKS.items()])


NODE_SUITES = "ue128-module", "ue128-aes"


def node(r: Results) -> str:
    def cells(name: str) -> list[str]:
        plain, encrypted = r[f"node {name} plain"], r[f"node {name} encrypted"]
        return [duration(plain), f"{duration(encrypted)}, {encrypted / plain:.2f}×"]

    return table(["a request", *(title for suite in NODE_SUITES
                                 for title in ("plain column", f"`{suite}`"))], [
        [f"{title}: {label}",
         *(cell for suite in NODE_SUITES for cell in cells(f"{suite} {client} {work}"))]
        for client, title in (("pg", "node-postgres"), ("drizzle", "Drizzle"))
        for work, label in {"durable": "insert, committed durably", **WORKS,
                            "write": "insert"}.items()])


def sizes(r: Results) -> str:
    return table(["mode", "plaintext bytes", "ciphertext", "on disk", "WAL to rotate", "`INSERT`",
                  "`ue_rotate`"], [
        [mode, f"{size:,}", *(f"{r[f'{mode} {size} {x}']:,.0f}" for x in ("bytes", "disk", "wal")),
         *(duration(r[f"{mode} {size} {x}"]) for x in ("insert", "rotate"))]
        for mode in MODES for size in SIZES])


def machine(versions: str) -> str:
    cpu = dict(re.findall(r"^(model name|cpu family)\s*: (.*)", Path("/proc/cpuinfo").read_text(),
                          re.MULTILINE))
    family = f" (family {cpu['cpu family']})" if "cpu family" in cpu else ""
    return (f"Measured on {os.cpu_count()} cores of {cpu.get('model name', os.uname().machine)}"
            f"{family}, with {versions}.\n")


def fill_in(parts: dict[str, str], docs: Path) -> str:
    page = docs / "benchmarks.md"
    page.write_text(re.sub(
        r"(<!-- (\w+) -->\n).*?(<!-- end -->)",
        lambda found: f"{found[1]}\n{parts[found[2]]}\n{found[3]}" if found[2] in parts
        else found[0], page.read_text(), flags=re.DOTALL))
    return "\n".join(parts.values())


def write(r: Results, versions: str, docs: Path) -> str:
    parts = {part.__name__: part(r)
             for part in (headline, bounds, shapes, keyrings, others, paper, paper_ratios, kernels,
                          by_kernel, shards, growth, migration, table_size, lookups, tagging, orm,
                          sizes, families, module_bounds, in_the_row, macs, fence_costs,
                          tenant_costs, node)}
    parts["machine"] = machine(versions)
    bars = [("CALL ue_rotate", r["ue rotate"], True), ("UPDATE … ue_update", r["ue update"], True),
            ("a 3 KB bytea, no cryptography", r["bytea update"], False),
            *((label, r[f"{name} update"], False) for name, label in OTHERS.items())]
    (docs / "benchmarks.svg").write_text(bar_chart(
        "Rows rotated in a second, on one connection",
        [(label, 1 / seconds, ours) for label, seconds, ours in bars]))
    return fill_in(parts, docs)
