"""Giving each written value its row's tenant, and keeping a row's values under that tenant's key.

A field is not asked when only the tenant is written, so these wrap Django's own ways to write.
"""
from __future__ import annotations

import functools
from typing import Any

from django.db import models, router, transaction
from django.db.models.sql import UpdateQuery
from django.db.models.sql.compiler import SQLInsertCompiler, SQLUpdateCompiler

from .._rows import of_row
from ..errors import ArgumentError
from ._guard import choices_of, column_of, depth_of
from ._tenants import key_field, name_of, pinned, tenant_field


def _by_tenant(fields: Any) -> dict[Any, list[Any]]:
    """Each tenant field, with those of the fields whose key it chooses."""
    found: dict[Any, list[Any]] = {}
    for field in fields:
        column = column_of(field)
        if column is not None and column.tenant_column is not None:
            found.setdefault(tenant_field(field, column), []).append(field)
    return found


def _column(field: Any) -> Any:
    return column_of(field)


def _own_copy(value: Any, query: Any) -> Any:
    if hasattr(value, "resolve_expression"):
        return value.resolve_expression(query, allow_joins=False, for_save=True)
    return value


def _bound(field: Any, value: Any, name: str | None) -> Any:
    """An expression here is the statement's own copy."""
    if isinstance(value, models.Value):
        value.value = _bound(field, value.value, name)
    elif hasattr(value, "resolve_expression"):
        for choice in choices_of(value) or ():
            _bound(field, choice, name)
    elif value is not None and name is None:
        raise _column(field).unknown_tenant(named=True)
    elif name is not None:
        return of_row(value, depth_of(field), tenant=name)
    return value


def _is_given(value: Any) -> bool:
    """Whether it is made of Python values alone."""
    choices = choices_of(value)
    if choices is not None:
        return all(map(_is_given, choices))
    return isinstance(value, models.Value) or not hasattr(value, "resolve_expression")


def _check_upsert(query: Any, tenant: Any, fields: list[Any]) -> None:
    """The row that is in the way may be another tenant's."""
    def is_in(option: str, field: Any) -> bool:
        """Django 4.1 began with names."""
        return not {field, field.name, field.attname}.isdisjoint(getattr(query, option, None) or ())

    updated = [is_in("update_fields", field) for field in (tenant, *fields)]
    if any(updated) and not all(updated) and not is_in("unique_fields", tenant):
        raise ArgumentError(
            f"{_column(fields[0]).where} is under its tenant's key, so {tenant.name} must be in"
            " unique_fields, or in update_fields with all of the model's encrypted fields")


def _inserting(pre_save_val: Any) -> Any:
    @functools.wraps(pre_save_val)
    def with_tenant(compiler: Any, field: Any, instance: Any) -> Any:
        value, column = pre_save_val(compiler, field, instance), column_of(field)
        if column is None or column.tenant_column is None:
            return value
        tenant = tenant_field(field, column)
        if instance is compiler.query.objs[0]:
            _check_upsert(compiler.query, tenant, _by_tenant(compiler.query.fields)[tenant])
        return _bound(field, _own_copy(value, compiler.query),
                      name_of(tenant, pre_save_val(compiler, tenant, instance)))

    return with_tenant


def _only_tenant(query: Any, tenant: Any) -> str | None:
    alias = query.clone().resolve_ref(tenant.attname).alias
    names = pinned([query.where], tenant, alias)
    return min(names) if names is not None and len(names) == 1 else None


def _pin(tenant: Any, name: str) -> Any:
    """The empty name stands for NULL too."""
    named, null = (models.Q(**{tenant.attname: value}) for value in (name, None))
    return named if name else named | null if key_field(tenant).empty_strings_allowed else null


def _bind_update(query: Any, tenant: Any, fields: list[Any]) -> None:
    values = {field: value for field, _, value in query.values}
    name = _only_tenant(query, tenant)
    if name is not None:
        query._ue_pins = (*getattr(query, "_ue_pins", ()), _pin(tenant, name))
    if tenant in values:
        new = getattr(query, "_ue_tenants", {}).get(tenant, name_of(tenant, values[tenant]))
        if (new is None or new != name) and not all(
                field in values and _is_given(values[field]) for field in fields):
            raise _column(fields[0]).partial_move()
        # bulk_update() casts the name, which would cut it short without an error.
        key = key_field(tenant)
        if new and isinstance(key, models.CharField) and new[:key.max_length] != new:
            raise ArgumentError(f"the tenant's name is too long for {tenant}")
        name = new
    query.values = [
        (field, model, _bound(field, _own_copy(value, query), name) if field in fields else value)
        for field, model, value in query.values]


def _updating(as_sql: Any) -> Any:
    @functools.wraps(as_sql)
    def with_tenants(compiler: Any, *arguments: Any, **options: Any) -> Any:
        query, meta = compiler.query, compiler.query.get_meta().concrete_model._meta
        for tenant, fields in _by_tenant(meta.concrete_fields).items():
            if any(field in (tenant, *fields) for field, _, _ in query.values):
                _bind_update(query, tenant, fields)
            elif query.related_updates:
                query._ue_parents = {**getattr(query, "_ue_parents", {}),
                                     tenant: _only_tenant(query, tenant)}
        return as_sql(compiler, *arguments, **options)

    return with_tenants


def _keeping_pins(pre_sql_setup: Any) -> Any:
    @functools.wraps(pre_sql_setup)
    def with_pins(compiler: Any, *arguments: Any, **options: Any) -> Any:
        """With a join, Django keeps only the rows' ids.  A row may move before it is updated."""
        query, where = compiler.query, compiler.query.where
        result = pre_sql_setup(compiler, *arguments, **options)
        for pin in getattr(query, "_ue_pins", ()) if query.where is not where else ():
            query.add_q(pin)
        return result

    return with_pins


def _updating_parents(get_related_updates: Any) -> Any:
    @functools.wraps(get_related_updates)
    def with_tenants(query: Any) -> Any:
        """Django updates a parent's table by ids alone."""
        updates = get_related_updates(query)
        for tenant, name in getattr(query, "_ue_parents", {}).items():
            for update in updates:
                update._ue_tenants = getattr(query, "_ue_tenants", {})
                if name is not None and tenant in update.get_meta().local_concrete_fields:
                    update.add_q(_pin(tenant, name))
        return updates

    return with_tenants


def _tenants_to_keep(meta: Any, written: list[Any]) -> dict[Any, list[Any]]:
    """A write that leaves out the tenant, or one of its values, needs the row's tenant to stay."""
    return {tenant: fields for tenant, fields in _by_tenant(meta.concrete_fields).items()
            if len({field in written for field in (tenant, *fields)}) > 1}


def _other_tenant(kept: dict[Any, list[Any]]) -> ArgumentError:
    tenant, fields = next(iter(kept.items()))
    return ArgumentError(
        f"{_column(fields[0]).where} is under its tenant's key, and the row has another"
        f" {tenant.name} than the object: to move the row, save {tenant.name} together with all of"
        " the encrypted fields; if the object is stale, load it again")


def _saving(do_update: Any) -> Any:
    @functools.wraps(do_update)
    def in_its_tenant(instance: Any, rows: Any, using: Any, pk: Any, values: Any,
                      *arguments: Any, **options: Any) -> Any:
        kept = _tenants_to_keep(rows.model._meta, [field for field, _, _ in values])
        written = {field: value for field, _, value in values}
        own = {tenant.attname: written[tenant] if tenant in written
               else getattr(instance, tenant.attname) for tenant in kept}
        updated = do_update(instance, rows.filter(**own) if own else rows, using, pk, values,
                            *arguments, **options)
        if own and not updated and rows.filter(pk=pk).exists():
            raise _other_tenant(kept)
        return updated

    return in_its_tenant


def _updating_in_bulk(bulk_update: Any) -> Any:
    @functools.wraps(bulk_update)
    def tenant_by_tenant(rows: Any, objs: Any, fields: Any, *arguments: Any, **options: Any) -> Any:
        meta, objs, fields = rows.model._meta, tuple(objs), fields and tuple(fields)
        written = [meta.get_field(name) for name in fields or ()]
        tenants = [tenant for tenant, sealed in _by_tenant(meta.concrete_fields).items()
                   if any(field in written for field in (tenant, *sealed))]
        if not tenants or not objs:
            return bulk_update(rows, objs, fields, *arguments, **options)
        groups: dict[tuple[str | None, ...], list[Any]] = {}
        for instance in objs:
            groups.setdefault(tuple(name_of(tenant, getattr(instance, tenant.attname))
                                    for tenant in tenants), []).append(instance)
        kept, counts = _tenants_to_keep(meta, written), []
        rows = rows.using(rows._db or router.db_for_write(rows.model, **rows._hints))
        with transaction.atomic(using=rows.db):
            for names, group in groups.items():
                own = {tenant.attname: getattr(group[0], tenant.attname) for tenant in kept}
                some = rows.filter(**own)
                some.query._ue_tenants = dict(zip(tenants, names))
                counts.append(bulk_update(some, group, fields, *arguments, **options))
                ids = [instance.pk for instance in group]
                if own and rows.filter(pk__in=ids).exclude(**own).exists():
                    raise _other_tenant(kept)
        return None if None in counts else sum(counts)  # Django 3.2 does not count.

    return tenant_by_tenant


@functools.cache
def watch_writes() -> None:
    SQLInsertCompiler.pre_save_val = _inserting(SQLInsertCompiler.pre_save_val)
    SQLUpdateCompiler.as_sql = _updating(SQLUpdateCompiler.as_sql)
    SQLUpdateCompiler.pre_sql_setup = _keeping_pins(SQLUpdateCompiler.pre_sql_setup)
    UpdateQuery.get_related_updates = _updating_parents(UpdateQuery.get_related_updates)
    models.Model._do_update = _saving(models.Model._do_update)
    models.QuerySet.bulk_update = _updating_in_bulk(models.QuerySet.bulk_update)
