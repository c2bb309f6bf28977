"""What an encrypted column does, whichever framework declares it."""
from __future__ import annotations

import functools
import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ._forms import Form
from ._rows import OfRow
from ._tenant_column import checked_name, lookups, reading_keys, writing_keys
from ._unreadable import usable
from .errors import ArgumentError, Error, FormatError
from .keyring import Keyring
from .live import Lookup
from .objects import Ciphertext, Tag
from .tenants import Keys, Tenants, check_mac, for_reading, for_writing, to_store

# As the name of a type, each of these means PostgreSQL's own, and not a table's rows.
_BUILT_IN_TYPE = re.compile(
    r'"(_.*|pg_.*|reg(class|collation|config|dictionary|namespace|oper|operator|proc|procedure|role'
    r"|type)|any(element|array|nonarray|enum|compatible.*)?|aclitem|bit|bool|box|bpchar|bytea|char"
    r"|cidr?|circle|cstring|date|float[48]|gtsvector|inet|int[248]|int2vector|internal|interval|tid"
    r"|json(b|path)?|line|lseg|macaddr8?|money|name|numeric|oid(vector)?|path|point|polygon|record"
    r"|refcursor|text|time(stamp)?(tz)?|(event_)?trigger|ts(query|vector)|txid_snapshot|unknown|xml"
    r"|uuid|var(bit|char)|void|xid8?|(any|date|int[48]|num|ts|tstz)(multi)?range"
    r'|(fdw|index_am|language|table_am|tsm)_handler)"')


def quoted_name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def qualified(schema: str | None, name: str) -> str:
    return name if schema is None else f"{quoted_name(schema)}.{name}"


def as_type_of(value: str, table: str, name: str) -> str:
    """SQL that gives the value the column's type, or fails.  The names come quoted.

    Citus takes no subquery in an INSERT, so that is the last resort.
    """
    of_column = (f"CASE WHEN false THEN (SELECT {name} FROM {table}) END"
                 if _BUILT_IN_TYPE.fullmatch(table) else f"(CAST(NULL AS {table})).{name}")
    return f"COALESCE({value}, {of_column})"


def index_name(table: str, column: str, label: str) -> str:
    """Django allows 30 characters.  The label is in it so that Alembic sees it change."""
    digest = hashlib.sha256(f"{table}\0{column}\0{label}".encode()).hexdigest()[:8]
    return f"ue_tag_{re.sub('[^a-z0-9_]', '', column.lower())[:14]}_{digest}"


def array_literal(elements: Iterable[str]) -> str:
    return "{" + ",".join('"' + re.sub(r'(["\\])', r"\\\1", text) + '"' for text in elements) + "}"


def _lookup_literal(found: Lookup) -> str:
    return array_literal([found.name, "{" + ",".join(found.tags) + "}", found.epochs,
                          "{" + ",".join(found.key_ids) + "}"])


def refusal(where: str, use: str) -> ArgumentError:
    return ArgumentError(f"{where} is encrypted, so the database cannot {use}")


@functools.cache
def _any_keyring() -> Keyring:
    return Keyring.generate("ue128-module", search=True)


@dataclass(frozen=True)
class Column:
    form: Form
    keys: Keys | Tenants | None  # None in a migration
    context: str = ""
    envelope: bool = False
    schema: str | None = None
    search: str | None = None
    context_column: str | None = None
    where: str = "the column"
    converting: bool = False
    authenticated: bool = False
    tenant_column: str | None = None
    defer_errors: bool = False

    def __post_init__(self) -> None:
        is_folder = isinstance(self.keys, Tenants)
        if self.keys is not None and is_folder != (self.tenant_column is not None):
            raise TypeError(f"{self.where}: a ue.Tenants and tenant_column= go only together")
        if not (self.keys is None or is_folder or callable(self.keys)
                or hasattr(self.keys, "lookup")):
            raise TypeError(f"expected a LiveKeyring or a function, not {type(self.keys).__name__}")
        if self.context and self.context_column is not None:
            raise ArgumentError("give context or context_column, not both")
        if self.search is None:
            return
        if not (isinstance(self.search, str) and 0 < len(self.search) < 256
                and re.fullmatch("[ -9;-~]*(:casefold)?", self.search)):
            raise ArgumentError('search takes a label, such as "users.email:casefold": 1 to 255'
                                " printable ASCII characters, with no other colon")
        if self.form.why_unsearchable is not None:
            raise ArgumentError(f"this type cannot be searched, since {self.form.why_unsearchable}")

    @property
    def sql_type(self) -> str:
        return qualified(self.schema, "ue_ciphertext" if self.search is None else "ue_searchable")

    def takes_values_of(self, other: Column) -> bool:
        """Whether the other's ciphertexts would open here, and be found."""
        return (self.form.name == other.form.name and self.context == other.context
                and self.context_column == other.context_column and self.search == other.search
                and self.tenant_column == other.tenant_column
                and self.keys is other.keys and (other.authenticated or not self.authenticated)
                and (self == other or not (self.converting or other.converting)))

    def checked_value(self, value: str, table: str, name: str, is_array: bool = False) -> str:
        """SQL that fails if the column is plain, where a ciphertext would be stored as text.

        The names come quoted.
        """
        ciphertext = qualified(self.schema, "ue_ciphertext") + ("[]" if is_array else "")
        return as_type_of(f"CAST({value} AS {ciphertext})", table, name)

    def placed(self, value: Any) -> OfRow:
        """A value that is to be written, with all that must be known of its row."""
        given = value if isinstance(value, OfRow) else OfRow(value)
        usable(given.value)
        if self.context_column is not None and given.row is None:
            raise self.unknown_row()
        if self.tenant_column is not None:
            if given.tenant is None:
                raise self.unknown_tenant()
            checked_name(given.tenant)
        return given

    def seal(self, value: Any) -> str:
        with self.naming_errors():
            given, keys = self.placed(value), self._keys()
            chosen = (writing_keys(keys, given.tenant or "") if isinstance(keys, Tenants)
                      else for_writing(keys))
            sealed = chosen.encrypt(self.form.encode(given.value),
                                    self.context if given.row is None else given.row,
                                    self.envelope, self.search)
            return to_store(sealed, self.authenticated).to_text()

    def open(self, stored: Any, tenant: str | None = None) -> Any:
        """For a value that is bound to its row, a space and the row's id follow the ciphertext."""
        with self.naming_errors():
            if not isinstance(stored, str) or not stored.startswith("ue-"):
                raise FormatError('its column is plain: run "ue encrypt-column". Until then, give'
                                  " converting=True, and select the column itself rather than an"
                                  " expression")
            text, space, row = stored.partition(" ")
            if self.context_column is not None and not space:
                raise ArgumentError("it is bound to its row, and was read without the row's id")
            value, keys = Ciphertext(text), self._keys()
            if not isinstance(keys, Tenants):
                chosen = for_reading(keys, value, self.authenticated)
            elif tenant is None:
                raise ArgumentError("it was read without its row's tenant: select it as it is")
            else:
                check_mac(value, self.authenticated)
                chosen = reading_keys(keys, tenant, value.key, self.converting)
            context = self.context if self.context_column is None else row
            return self.form.decode(chosen.decrypt(value, context))

    def unknown_tenant(self, named: bool = False) -> ArgumentError:
        return ArgumentError(
            f"{self.where if named else 'it'} is under its tenant's key, so {self.tenant_column}"
            " must be known: give it to an insert, and confine an update to one tenant")

    def partial_move(self) -> ArgumentError:
        return ArgumentError(
            f"{self.where} is under its tenant's key, so {self.tenant_column} can change only"
            " together with all of the row's encrypted values: load each row whole, and save it")

    def unpinned_lookup(self) -> ArgumentError:
        return ArgumentError(
            f"{self.where} has other tags for each tenant, so a lookup could miss rows: add, with"
            f" AND, a test that the same row's {self.tenant_column} equals a value or is in a list")

    def unknown_row(self) -> ArgumentError:
        return ArgumentError(f"it is bound to its row, so {self.context_column} must be known: set"
                             " it before an insert, and update one row at a time, by that column")

    def check_takes_literal(self) -> None:
        if self.converting or self.tenant_column is not None:
            why = "is converting" if self.converting else "needs its row's tenant"
            raise ArgumentError(f"{self.where} {why}, so it takes no literal")

    def require_label(self) -> str:
        if self.search is None:
            raise refusal(self.where, "compare it: give it a label, with search=")
        return self.search

    def encoded_terms(self, terms: Iterable[Any]) -> list[bytes]:
        return [self.form.encode(term) for term in terms
                if term is not None and self.form.can_hold(term)]

    def fingerprint(self, term: Any) -> tuple[Tag, ...]:
        """Terms that find the same rows have the same.  It raises if no key could tag the term."""
        with self.naming_errors():
            return tuple(tag for encoded in self.encoded_terms([term])
                         for tag in _any_keyring().tags(encoded, self.require_label()))

    def lookup_argument(self, terms: Iterable[Any], tenants: Iterable[str] | None = None) -> str:
        """One parameter, so that the tags and the list of keys come from one reading."""
        label = self.require_label()
        if self.tenant_column is not None and tenants is None:
            raise self.unpinned_lookup()
        with self.naming_errors():
            encoded, keys = self.encoded_terms(terms), self._keys()
            if not isinstance(keys, Tenants):
                return _lookup_literal(for_writing(keys).lookup(encoded, label))
            return array_literal(map(_lookup_literal, lookups(keys, tenants or (), encoded, label,
                                                              self.converting)))

    def lookup_sql(self, column: str, argument: str, percent: str = "%%") -> str:
        """As a subquery, ue_lookup runs once, and postgres_fdw can ship the rest."""
        ue = qualified(self.schema, "").replace("%", percent)
        equals = "=" if self.schema is None else f"OPERATOR({ue}=)"
        given = f"CAST(CAST({argument} AS text) AS text[])"
        tags, ids = f"CAST(ue_a[2] AS {ue}ue_tag[])", "CAST(ue_a[4] AS text[])"

        def checked(name: str) -> str:
            return f"{ue}ue_lookup({name}, {tags}, CAST(ue_a[3] AS int8range), {ids})"

        if self.tenant_column is None:
            found = f"(SELECT {checked('ue_a[1]')} FROM (SELECT {given}) AS ue_arguments (ue_a))"
        else:
            each = f"(SELECT CAST(unnest({given}) AS text[])) AS ue_arguments (ue_a)"
            # While converting, every file of the folder takes part, also one not yet published.
            names = f"SELECT min(name) FROM {ue}ue_keys WHERE"
            found = f"ARRAY(SELECT unnest({checked('ue_a[1]')}) FROM {each})"
            if self.converting:
                found = (f"ARRAY(SELECT unnest(CASE WHEN ue_name IS NULL THEN {tags} ELSE"
                         f" {checked('ue_name')} END) FROM {each}, LATERAL (SELECT COALESCE("
                         f"({names} name = ue_a[1]), ({names} key_id = ANY ({ids}))) OFFSET 0)"
                         " AS ue_published (ue_name))")
        return f"({ue}ue_tag({column}) {equals} ANY (CAST({found} AS {ue}ue_tag[])))"

    def _keys(self) -> Keys | Tenants:
        if self.keys is None:
            raise ArgumentError("it has no keys here")
        return self.keys

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        try:
            yield
        except (Error, TypeError) as error:
            error.args = (f"{self.where}: {error}",)
            raise
