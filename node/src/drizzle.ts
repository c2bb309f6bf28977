/** Drizzle: encrypted columns, their lookups, indexes and fences, and the checks on queries. */
import {
  Column, Param, Placeholder, SQL, getTableColumns, is, isSQLWrapper, sql,
} from 'drizzle-orm';
import type { SQLWrapper } from 'drizzle-orm';
import { CasingCache } from 'drizzle-orm/casing';
import { PgDialect, PgSelectQueryBuilderBase, check, customType } from 'drizzle-orm/pg-core';
import type { CheckBuilder, PgColumn, PgTable } from 'drizzle-orm/pg-core';

import { EncryptedColumn, Sealed, refusal } from './column.js';
import type { Decrypted, Type } from './forms.js';
import type { LiveKeyring, Lookup, Options } from './live.js';
import { checked, excludedIn, hasPlainValue, kindsIn, marked } from './statement.js';

type Inserted = Parameters<PgDialect['buildInsertQuery']>[0]['values'];

const NAME_BYTES = 63;
/** What is left for the column's name in a fence's name. */
const FENCE_NAME_BYTES = 33;

/** Drizzle copies a column for each alias and index, and every copy keeps its parameters. */
function encryptedOf(column: unknown): EncryptedColumn | undefined {
  return (column as { config?: { customTypeParams?: { ue?: EncryptedColumn } } } | undefined)
    ?.config?.customTypeParams?.ue;
}

function searchable(column: unknown): EncryptedColumn {
  const found = encryptedOf(column);
  if (!found) throw new TypeError('expected a column that encrypted() has made');
  if (found.label === undefined) throw found.refusal('compare it: give it a label, with search');
  return found;
}

/** A column that is encrypted before it is sent.  Its type is text, unless the options say. */
export function encrypted<T extends Type = 'text'>(
  name: string, keys: LiveKeyring, options: Options<T> = {},
) {
  const ue = new EncryptedColumn(name, keys, options);
  const parameters = {
    ue,
    // Never ue_searchable: drizzle-kit push sees a domain as its base type, and would alter it.
    dataType: () => 'ue_ciphertext',
    toDriver: (value: unknown) => ue.seal(value),
    fromDriver: (stored: unknown) => ue.open(stored) as Decrypted<T>,
  };
  const refuse = (use: string) => () => { throw ue.refusal(use); };
  const builder = customType<{ data: Decrypted<T>; driverData: unknown }>(parameters)(name);
  // An expression from one of these would pass by the check on writes.
  for (const method of ['$default', '$defaultFn', '$onUpdate', '$onUpdateFn'] as const) {
    const register = builder[method].bind(builder) as (make: () => unknown) => unknown;
    Object.assign(builder, {
      [method]: (make: () => unknown) => register(() => {
        const made = make();
        return isSQLWrapper(made) ? refuse('compute its default: return a value')() : made;
      }),
    });
  }
  Object.assign(builder, {
    default: refuse('hold its default: use $defaultFn()'),
    unique: refuse('compare it: use uniqueIndex().on(tagOf(column))'),
    primaryKey: refuse('use it as a key'),
    array: refuse("keep an array of it here: use the type 'json'"),
  });
  return builder;
}

/** The column's tag, for an index or a join. */
export function tagOf(column: Partial<PgColumn>): SQL {
  searchable(column);
  return sql`ue_tag(${column})`;
}

/** The condition that the column equals the term, or any of several. */
export function matches<C extends PgColumn>(
  column: C, terms: C['_']['data'] | readonly C['_']['data'][] | Placeholder,
): SQL {
  const ue = searchable(column);
  let lookup: Lookup;
  // Drizzle encodes parameters in order, so all four come from one reading of the key file.
  const argument = (at: number) => sql.param(is(terms, Placeholder) ? terms : [terms], {
    mapToDriverValue(given: unknown) {
      if (at === 0) lookup = ue.lookup(is(terms, Placeholder) ? given : terms);
      return lookup[at];
    },
  });
  const [name, tags, epochs, ids] = [0, 1, 2, 3].map(argument);
  return sql`(ue_tag(${column}) = any(ue_lookup(${name}, ${tags}, ${epochs}, ${ids})))`;
}

function clipped(name: string, bytes: number): string {
  const room = Buffer.alloc(bytes);
  return room.toString('utf8', 0, room.write(name));
}

/** drizzle-kit would split the constraint at a semicolon, so little is left unescaped. */
function literal(label: string): SQL {
  const escape = (c: string) => `\\x${c.charCodeAt(0).toString(16).padStart(2, '0')}`;
  return sql.raw(`E'${label.replace(/[^\w.:-]/g, escape)}'`);
}

/**
 * Each encrypted column's fence, under the name that "ue retire" gives it, so that drizzle-kit push
 * does not drop it.  A searchable column also gets a constraint that demands its label.
 */
export function constraintsOf(columns: Record<string, Partial<PgColumn>>): CheckBuilder[] {
  return Object.values(columns).flatMap((column) => {
    const ue = encryptedOf(column);
    if (!ue) return [];
    const name = sql.identifier(ue.name);
    const fence = check(`ue_fence_${clipped(ue.name, FENCE_NAME_BYTES)}_refuses_retired_keys`,
      sql`ue_passes_fence(${name})`);
    return ue.label === undefined ? [fence] : [fence, check(
      clipped(`ue_label_${ue.name}`, NAME_BYTES),
      sql`${name} is null or ue_tag_label(${name}) is not distinct from ${literal(ue.label)}`)];
  });
}

/* eslint-disable @typescript-eslint/unbound-method */
const { getColumnCasing } = CasingCache.prototype;
const { sqlToQuery, buildInsertQuery, buildUpdateSet } = PgDialect.prototype;
/* eslint-enable */

/** Of the column that a parameter is encrypted for, now or once its placeholder is filled. */
function kindOf(parameter: unknown): string | undefined {
  if (parameter instanceof Sealed) return parameter.kind;
  return is(parameter, Param) ? encryptedOf(parameter.encoder)?.kind : undefined;
}

/** What the names from subqueries stand for. */
function aliasedIn(chunk: unknown): SQL[] {
  if (is(chunk, SQL.Aliased)) return [chunk.sql, ...aliasedIn(chunk.sql)];
  if (is(chunk, PgSelectQueryBuilderBase)) {
    return Object.values(chunk._.selectedFields as object).flatMap(aliasedIn);
  }
  return is(chunk, SQL) ? chunk.queryChunks.flat().flatMap(aliasedIn) : [];
}

/** The kinds of an expression's encrypted values, and whether it has plain values. */
function ingredientsOf(dialect: PgDialect, table: PgTable, expression: SQLWrapper) {
  const whole = sql.join([expression.getSQL(), ...aliasedIn(expression.getSQL())], sql`, `);
  const { sql: text, params } = sqlToQuery.call(dialect, whole);
  const columns = Object.values(getTableColumns(table));
  const excluded = excludedIn(text).map((name) => columns.find((column) => column.name === name));
  return {
    kinds: [...kindsIn(text), ...params.flatMap((parameter) => kindOf(parameter) ?? []),
      ...excluded.flatMap((column) => encryptedOf(column)?.kind ?? [])],
    hasPlain: hasPlainValue(text, (at) => params[at] !== null && !kindOf(params[at])),
  };
}

/** A value is encrypted on its way, but an expression goes to the server as it is. */
function checkWrite(
  dialect: PgDialect, table: PgTable, target: EncryptedColumn, written: unknown,
): void {
  if (kindOf(written) === target.kind || !isSQLWrapper(written)) return;
  const { kinds, hasPlain } = ingredientsOf(dialect, table, written);
  if (hasPlain) {
    throw target.refusal('compute it in SQL that has any plain value: give the new value itself');
  }
  if (kinds.some((kind) => kind !== target.kind) || (is(written, Column) && kinds.length === 0)) {
    throw target.refusal('fill it from a column that is plain, or has other keys or options');
  }
}

function checkRows(dialect: PgDialect, table: PgTable, rows: (key: string) => unknown[]): void {
  for (const [key, column] of Object.entries(getTableColumns(table))) {
    const target = encryptedOf(column);
    if (target) for (const written of rows(key)) checkWrite(dialect, table, target, written);
  }
}

/** A ciphertext in a plain column would be neither rotated nor counted, and so be lost. */
function checkCopy(dialect: PgDialect, table: PgTable, select: Exclude<Inserted, unknown[]>): void {
  const fields = is(select, SQL) ? undefined : select._.selectedFields as Record<string, unknown>;
  for (const [key, column] of Object.entries(getTableColumns(table))) {
    const [target, field] = [encryptedOf(column), fields ? fields[key] : select];
    if (target) {
      checkWrite(dialect, table, target, field);
    } else if (isSQLWrapper(field) && ingredientsOf(dialect, table, field).kinds.length > 0) {
      throw refusal(`what would fill ${column.name}`, 'keep it in that plain column');
    }
  }
}

/**
 * Drizzle has no hook for this: like() and the others take no notice of a column's type.  So its
 * dialect is wrapped, which changes nothing for a query that has no encrypted column.
 */
function guardQueries(): void {
  CasingCache.prototype.getColumnCasing = function (column) {
    const [name, ue] = [getColumnCasing.call(this, column), encryptedOf(column)];
    return ue ? marked(name, ue.kind) : name;
  };
  PgDialect.prototype.sqlToQuery = function (...given) {
    const query = sqlToQuery.apply(this, given);
    query.sql = checked(query.sql);
    return query;
  };
  PgDialect.prototype.buildUpdateSet = function (table, set) {
    checkRows(this, table, (key) => [set[key]]);
    return buildUpdateSet.call(this, table, set);
  };
  PgDialect.prototype.buildInsertQuery = function (config) {
    const { table, values } = config;
    if (Array.isArray(values)) checkRows(this, table, (key) => values.map((row) => row[key]));
    else checkCopy(this, table, values);
    return buildInsertQuery.call(this, config);
  };
}

guardQueries();
