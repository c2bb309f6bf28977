"""Runs the benchmarks.  scripts/bench sets up the cluster that it needs."""
from __future__ import annotations

import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import fences
import library
import migration
import modules
import orm
import report
import search
import server
import shards
import statements
import tenants
import ue
from server import Scheme, Server


@dataclass
class Scale:
    rounds: int
    long_rounds: int
    rows: int
    command_rows: int
    # About this many bytes are stored for each size of value.
    stored_bytes: int
    levels: int
    keyrings: tuple[int, int]
    module_keyrings: int
    tenant_rows: int


FULL = Scale(5, 3, 20_000, 150_000, 60_000_000, 3, (20, 100), 1000, 100_000)
QUICK = Scale(1, 1, 200, 400, 1, 1, (2, 3), 3, 30)

Samples = defaultdict[str, list[float]]


def against_pgcrypto(db: Server, scale: Scale, samples: Samples) -> None:
    """The slow schemes get fewer rows; their time a row does not depend on that."""
    schemes = {"ue": (db.ue, scale.rows), "pgp_sym": (server.pgp_sym(12), scale.rows // 10),
               "short": (server.pgp_sym(2), scale.rows // 10),
               "bytea": (server.no_cryptography(), scale.rows),
               "pgp_pub": (server.pgp_pub(), scale.rows // 100),
               "s2k": (server.pgp_sym(12, "s2k-mode=1"), scale.rows),
               "aes": (server.raw_aes(), scale.rows)}
    for _ in range(scale.rounds):
        for name, (scheme, rows) in schemes.items():
            samples[f"{name} insert"].append(db.insert(scheme, rows))
            samples[f"{name} select"].append(db.select(scheme, rows))
            samples[f"{name} update"].append(db.update(scheme, rows))
        db.insert(db.ue, scale.rows)
        samples["ue rotate"].append(db.rotate(scale.rows))
        for name in "ue", "pgp_sym", "short":
            insert, select = db.single_rows(schemes[name][0], scale.rows // 10)
            samples[f"{name} one insert"].append(insert)
            samples[f"{name} one select"].append(select)


def by_kernel(db: Server, scale: Scale, samples: Samples) -> None:
    """The same statements as on a CPU that has only the slower instructions."""
    pgp_sym = server.pgp_sym(12)
    for _ in range(scale.rounds):
        db.insert(pgp_sym, scale.rows // 10)
        samples["beside kernels"].append(db.update(pgp_sym, scale.rows // 10))
        for kernel in filter(db.runs_kernel, report.VECTOR_KERNELS):
            db.sql(f"ALTER ROLE CURRENT_USER SET ue.kernel = '{kernel}'")
            db.insert(db.ue, scale.rows)
            samples[f"update with {kernel}"].append(db.update(db.ue, scale.rows))
    db.sql("ALTER ROLE CURRENT_USER RESET ue.kernel; SET ue.kernel = auto")


def statements_in(db: Server, scheme: Scheme, rows: int, single_rows: int) -> dict[str, float]:
    times = {"insert": db.insert(scheme, rows), "select": db.select(scheme, rows),
             "update": db.update(scheme, rows)}
    times["one insert"], times["one select"] = db.single_rows(scheme, single_rows)
    return times


def families(db: Server, scale: Scale, samples: Samples) -> None:
    """Both families and pgcrypto in one run, with the kernel that every x86 server has."""
    kernel = "avx2" if db.runs_kernel("avx2") else "auto"
    db.sql(f"ALTER ROLE CURRENT_USER SET ue.kernel = '{kernel}'")
    others = {"pgp_sym": (server.pgp_sym(12), scale.rows // 10),
              "s2k": (server.pgp_sym(12, "s2k-mode=1"), scale.rows),
              "bytea": (server.no_cryptography(modules.VALUE_BYTES), scale.rows)}
    for _ in range(scale.rounds):
        for name in *others, *modules.SUITES, "ue128-aes":
            if name not in others:
                db.use(name)
                db.insert(db.ue, scale.rows)
                samples[f"{name} disk"].append(
                    db.value("SELECT pg_total_relation_size('t')") / scale.rows)
                samples[f"in {name} rotate"].append(db.rotate(scale.rows))
                samples[f"{name} wal"].append(db.wal_bytes / scale.rows)
            scheme, rows = others.get(name, (db.ue, scale.rows))
            for work, seconds in statements_in(db, scheme, rows, scale.rows // 10).items():
                samples[f"in {name} {work}"].append(seconds)
    module_statements(db, scale, samples)
    db.sql("ALTER ROLE CURRENT_USER RESET ue.kernel; SET ue.kernel = auto")
    for name, seconds in library.core("kernels", modules.SUITES[0], str(3 * scale.rounds)).items():
        samples[f"ring {name}"].append(seconds)
    db.use("ue128-aes")


def module_statements(db: Server, scale: Scale, samples: Samples) -> None:
    plain, rows = server.no_cryptography(modules.VALUE_BYTES), 5 * scale.rows
    for _ in range(scale.long_rounds):
        for suite, other in ("ue128-aes", "ue128-module"), ("ue128-module", "ue128-aes"):
            db.use(suite)
            for work, seconds in zip(("scan", "touch"), modules.other_columns(db, scale.rows)):
                samples[f"{suite} {work}"].append(seconds)
            for work, words in (("reencrypt", "reencrypt bench --table t --column c"),
                                ("leave", f"rotate bench --suite {other}")):
                db.insert(db.ue, scale.rows)
                samples[f"{suite} {work}"].append(db.command(words, scale.rows))
        for name, scheme in ("bytea", plain), ("ue", db.ue):
            db.insert(scheme, rows)
            samples[f"sparse {name}"].append(modules.sparse_update(db, scheme, rows))
    statements.prepare_tenants(db, scale.module_keyrings)
    for _ in range(scale.long_rounds):
        for name, count in ("one", 1), ("many", scale.module_keyrings):
            samples[f"{name} tenants"].append(statements.run_tenants(db, count, rows))
            samples[f"{name} tenants memory"].append(db.private_bytes)
    db.sql("DROP TABLE tenants")


def authentication(db: Server, scale: Scale, samples: Samples) -> None:
    """The difference is small, so it takes more rounds, and the two kinds take turns."""
    for turn in range(5 * scale.rounds):
        for name in ("plain", "mac") if turn % 2 == 0 else ("mac", "plain"):
            db.use("ue128-module", name == "mac")
            db.insert(db.ue, scale.rows)
            samples[f"{name} bytes"].append(db.value("SELECT max(length(c::bytea)) FROM t"))
            samples[f"{name} disk"].append(
                db.value("SELECT pg_total_relation_size('t')") / scale.rows)
            samples[f"{name} rotate"].append(db.rotate(scale.rows))
            for work, seconds in statements_in(db, db.ue, scale.rows, scale.rows // 10).items():
                samples[f"{name} {work}"].append(seconds)
    for name in "mac", "plain":
        db.use("ue128-aes", name == "mac")
        samples[f"{name} aes insert"].append(db.single_rows(db.ue, scale.rows // 100)[0])
    for _, work in report.MAC_WORKS:
        pairs = zip(samples[f"mac {work}"], samples[f"plain {work}"])
        samples[f"mac ratio {work}"] = [with_mac / without for with_mac, without in pairs]


def fenced_writes(db: Server, scale: Scale, samples: Samples) -> None:
    """As for authentication, the tables take turns, in many rounds."""
    rows = scale.rows // 4
    fences.retire_keyrings(db, scale.module_keyrings)
    for suite in fences.SUITES:
        fences.prepare(db, suite, rows)
        for turn in range(6 * scale.rounds):
            order = fences.TABLES[turn % 3:] + fences.TABLES[:turn % 3]
            seconds = {table: fences.write(db, table, rows) for table in order}
            for label, without in seconds["open"].items():
                samples[f"open {suite} {label}"].append(without)
                for table in "checked", "fenced":
                    samples[f"{table} {suite} {label}"].append(seconds[table][label] / without)
    fences.clean_up(db)


def other_statements(db: Server, scale: Scale, samples: Samples) -> None:
    statements.prepare(db, scale.rows)
    for _ in range(scale.rounds):
        for name, shape in statements.SHAPES.items():
            samples[f"shape {name}"].append(statements.run(db, shape, scale.rows))
        db.insert(db.ue, scale.rows)
        samples["shape rotate"].append(db.rotate(scale.rows))
    db.sql("DROP TABLE source")


def many_keyrings(db: Server, scale: Scale, samples: Samples) -> None:
    statements.prepare_tenants(db, max(scale.keyrings))
    for count in 1, *scale.keyrings:
        samples[f"keyrings {count}"].append(statements.run_tenants(db, count, 2 * scale.rows))
        samples[f"keyrings {count} memory"].append(db.private_bytes)
    db.sql("DROP TABLE tenants")


def many_tenants(db: Server, scale: Scale, samples: Samples) -> None:
    """A standard suite is there for its memory, and gets one round."""
    for suite in ["ue128-module"] * scale.long_rounds + ["ue128-aes"]:
        for name, count in ("one", 1), ("many", scale.module_keyrings):
            for command, cost in tenants.run_commands(db, suite, count, scale.tenant_rows).items():
                for measure, figure in cost._asdict().items():
                    samples[f"tenants {suite} {name} {command} {measure}"].append(figure)


def jobs(db: Server, scale: Scale, samples: Samples) -> None:
    for _ in range(scale.long_rounds):
        for count in 1, 2:
            db.insert(db.ue, scale.command_rows)
            samples[f"jobs {count}"].append(
                db.command(f"rotate bench -j {count}", scale.command_rows))
            plain, rows = server.no_cryptography(), scale.command_rows // 2
            db.insert(plain, rows)
            samples[f"bytea jobs {count}"].append(db.divided_update(plain, count, rows))


def databases(db: Server, scale: Scale, samples: Samples) -> None:
    for _ in range(scale.long_rounds):
        for name, shares in report.SHARDS.items():
            samples[f"shards {name}"].append(
                shards.rotate(db, [share * scale.rows // 2 for share in shares]))


def growth(db: Server, scale: Scale, samples: Samples) -> None:
    for size, rows in ("small", scale.rows), ("large", 10 * scale.rows):
        for name in "UPDATE", "CALL":
            db.insert(db.ue, rows)
            seconds = db.update(db.ue, rows) if name == "UPDATE" else db.rotate(rows)
            samples[f"{size} {name}"].append(seconds)
            samples[f"{size} {name} memory"].append(db.private_bytes)


def live_column(db: Server, scale: Scale, samples: Samples) -> None:
    runs = [("load", migration.load_file, scale.rows),
            ("column", migration.encrypt_column, scale.rows)] * scale.long_rounds
    for name, run, rows in *runs, ("large column", migration.encrypt_column, 10 * scale.rows):
        seconds, memory = run(db, rows)
        samples[name].append(seconds)
        samples[f"{name} memory"].append(memory)


def table_size(db: Server, scale: Scale, samples: Samples) -> None:
    for suite in "ue128-module", "ue128-aes":
        db.use(suite)
        plain, encrypted = migration.table_sizes(db, scale.command_rows // 3)
        samples["plain table"].append(plain)
        samples[f"{suite} table"].append(encrypted)


def tags(db: Server, scale: Scale, samples: Samples) -> None:
    keys = search.Keys(db)
    for size, rows in ("small", scale.rows), ("large", 10 * scale.rows):
        search.prepare_lookups(db, keys, rows)
        for _ in range(scale.rounds):
            for plans in "generic", "custom":
                for name, query in search.QUERIES.items():
                    samples[f"lookup {size} {plans} {name}"].append(
                        search.lookup(db, query, f"force_{plans}_plan"))
    for _ in range(scale.rounds):
        for name in "untagged", "tagged":
            samples[name].append(search.encrypt(db, keys, scale.rows, name == "tagged"))
        for name in keys.new:
            samples[f"tags {name}"].append(search.rotate(db, keys, scale.rows, name))


def through_the_orm(db: Server, scale: Scale, samples: Samples) -> None:
    keys = ue.LiveKeyring("orm", orm.make_key_file(db, "orm", "ue128-aes"), "")
    for _ in range(scale.rounds):
        for column, chosen in ("plain", None), ("encrypted", keys):
            for work, seconds in orm.measure(db, chosen, scale.rows // 10).items():
                samples[f"orm {work} {column}"].append(seconds)


def from_node(db: Server, scale: Scale, samples: Samples) -> None:
    for suite in report.NODE_SUITES:
        key_file = orm.make_key_file(db, f"node-{suite}", suite)
        for _ in range(scale.rounds):
            for work, seconds in orm.measure_node(f"node-{suite}", key_file,
                                                  scale.rows // 4).items():
                samples[f"node {suite} {work}"].append(seconds)


def sizes(db: Server, scale: Scale, samples: Samples) -> None:
    for mode in report.MODES:
        scheme = replace(db.ue, encrypt=db.ue.encrypt.replace(
            "{}", f"{{}}, envelope => {mode == 'envelope'}"))
        for size in report.SIZES:
            name, value = f"{mode} {size}", f"lpad(id::text, {size}, 'x')"
            rows = max(1, scale.stored_bytes // (3000 + size * (27 if mode == "full" else 1)))
            samples[f"{name} insert"].append(db.insert(scheme, rows, value))
            samples[f"{name} bytes"].append(db.value("SELECT max(pg_column_size(c)) FROM t"))
            samples[f"{name} disk"].append(db.value("SELECT pg_total_relation_size('t')") / rows)
            samples[f"{name} rotate"].append(db.rotate(rows, value))
            samples[f"{name} wal"].append(db.wal_bytes / rows)


def in_the_library(db: Server, scale: Scale, samples: Samples) -> None:
    timings = {"kernels": library.core("kernels", "ue128-aes", str(3 * scale.rounds))}
    for level, paper_set in list(report.LEVELS.items())[:scale.levels]:
        for suite in f"{level}-aes", f"{level}-shake":
            timings[suite] = library.core("suite", suite, str(scale.long_rounds))
        timings[f"{paper_set} BLAS"] = library.transcription(paper_set, blas=True)
        timings[f"{paper_set} integers"] = library.transcription(paper_set, blas=False)
    for group, times in timings.items():
        for name, seconds in times.items():
            samples[f"{group} {name}"].append(seconds)


DOCS = Path("docs/internals")
PARTS = [against_pgcrypto, by_kernel, families, authentication, other_statements, many_keyrings,
         many_tenants, jobs, databases, growth, live_column, table_size, tags, through_the_orm,
         from_node, sizes, fenced_writes, in_the_library]
# The parts that can run by themselves, with the tables that each fills.
ALONE = {"growth": [report.growth], "live_column": [report.migration], "sizes": [report.sizes],
         "tags": [report.lookups, report.tagging], "through_the_orm": [report.orm],
         "databases": [report.shards], "by_kernel": [report.by_kernel],
         "table_size": [report.table_size], "many_keyrings": [report.keyrings],
         "other_statements": [report.shapes], "authentication": [report.macs],
         "fenced_writes": [report.fence_costs], "many_tenants": [report.tenant_costs],
         "from_node": [report.node],
         "families": [report.families, report.module_bounds, report.in_the_row]}


def main() -> None:
    scale = QUICK if "--quick" in sys.argv else FULL
    chosen = [word for word in sys.argv[1:] if not word.startswith("--")]
    if not set(chosen) <= set(ALONE):
        sys.exit(f"The parts that run by themselves are: {', '.join(ALONE)}")
    samples: Samples = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        db = Server(Path(folder))
        for part in PARTS:
            if not chosen or part.__name__ in chosen:
                print(f"Running {part.__name__.replace('_', ' ')}", file=sys.stderr)
                part(db, scale, samples)
        versions = db.value("SELECT format('PostgreSQL %s, kernel `%s`',"
                            " split_part(current_setting('server_version'), ' ', 1), ue_kernel())")
    medians = {name: median(values) for name, values in samples.items()}
    if chosen:
        tables = report.fill_in({table.__name__: table(medians)
                                 for name in chosen for table in ALONE[name]}, DOCS)
    else:
        tables = report.write(medians, versions, DOCS)
    print(f"All {len(medians)} results are correct." if scale is QUICK else tables)


main()
