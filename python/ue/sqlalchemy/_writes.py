"""What an INSERT or an UPDATE does with one set of parameters."""
from __future__ import annotations

from typing import Any

from sqlalchemy.sql import operators
from sqlalchemy.sql.dml import Update
from sqlalchemy.sql.elements import BindParameter, Null

from ._pins import compared

# Only the database can tell.
UNKNOWN: Any = object()


def key_of(column: Any) -> str:
    return str(column if isinstance(column, str) else column.key)


def assignments(statement: Any) -> list[tuple[Any, Any]]:
    ordered = getattr(statement, "_ordered_values", None) or ()
    return [*(statement._values or {}).items(), *ordered]


def _is_sql(value: Any) -> bool:
    return hasattr(value, "_compiler_dispatch") or hasattr(value, "__clause_element__")


class Write:
    """`row` has the parameters, and `inline` what the statement itself assigns."""

    def __init__(self, statement: Any, row: dict[str, Any], inline: dict[str, Any]) -> None:
        self.table = statement.table
        self.row = dict(row)
        self.is_update = isinstance(statement, Update)
        self.tenants: dict[Any, Any] = {}
        self.is_void = False  # Its row does not exist.
        self._where = getattr(statement, "_where_criteria", ())
        self._inline = inline

    def sets(self, column: Any) -> bool:
        return column.key in self.row or column.key in self._inline

    def replaces(self, column: Any) -> bool:
        """With a Python value or NULL."""
        return self.value_of(column) is not UNKNOWN

    def parameter_of(self, column: Any) -> str:
        value = self._inline.get(column.key)
        is_named = isinstance(value, BindParameter) and not value.unique
        return str(value.key if is_named and value is not None else column.key)

    def value_of(self, column: Any) -> Any:
        """A default is computed here, once, and then passed like any other value."""
        if not self.sets(column):
            default = column.onupdate if self.is_update else column.default
            if getattr(default, "is_callable", False):
                self.row[column.key] = default.arg(None)
            elif getattr(default, "is_scalar", False):
                self.row[column.key] = default.arg
            else:
                return UNKNOWN
        value = self._inline.get(column.key, self.row.get(column.key))
        if isinstance(value, BindParameter) and column.key in self._inline:
            value = self.row.get(self.parameter_of(column), value.effective_value)
        return None if isinstance(value, Null) else UNKNOWN if _is_sql(value) else value

    def required(self, column: Any) -> Any:
        """The value that the WHERE clause demands."""
        for other, parameter in compared(self._where, operators.eq):
            if other._deannotate() is column._deannotate():
                return self.row.get(parameter.key, parameter.effective_value)
        return UNKNOWN
