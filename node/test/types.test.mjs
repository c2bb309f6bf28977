// Node.js, Python and "ue encrypt-column" seal each type alike.
import assert from 'node:assert/strict';
import test from 'node:test';

import * as ue from 'ue';

import { Deployment, Keys, quiet, run } from './support.mjs';

// The type, the value, and then that value in SQL and in Python, with Python's form.
const CASES = [
  ['text', '\ufeffÅ "x"\n😀', "E'\\uFEFFÅ \"x\"\\n😀'::text", '"\\ufeffÅ \\"x\\"\\n😀"', 'TEXT'],
  ['text', '', "''::text", '""', 'TEXT'],
  ['bytes', Buffer.from([0, 255, 92]), "'\\x00ff5c'::bytea", 'b"\\0\\xff\\\\"', 'BYTES'],
  ['json', { a: [1.5, null, 'é'], b: true }, `'{"a": [1.5, null, "é"], "b": true}'::jsonb`,
    '{"a": [1.5, None, "é"], "b": True}', 'JSON'],
  ['boolean', false, 'false', 'False', 'BOOLEAN'],
  ['integer', -42, '-42', '-42', 'INTEGER'],
  ['bigint', 2n ** 63n - 1n, '9223372036854775807', '2**63 - 1', 'INTEGER'],
  ['numeric', '-0.50', '(-0.5)::numeric(9, 2)', 'Decimal("-0.50")', 'decimals(2)'],
  ['date', '0987-02-28', "'0987-02-28'::date", 'date(987, 2, 28)', 'DATE'],
  ['timestamp', new Date('2024-02-29T23:59:50Z'), "'2024-02-29 23:59:50'::timestamp",
    'datetime(2024, 2, 29, 23, 59, 50)', 'DATETIME'],
  ['timestamptz', new Date('1969-12-31T22:00:00.120Z'), "'1970-01-01 00:00:00.12+02'::timestamptz",
    'datetime(1970, 1, 1, 0, 0, 0, 120000, timezone(timedelta(hours=2)))', 'DATETIME'],
  ['uuid', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', "'A0EEBC999C0B4EF8BB6D6BB9BD380A11'::uuid",
    'UUID("A0EEBC999C0B4EF8BB6D6BB9BD380A11")', 'UUID_FORM'],
].map(([type, value, sql, python, form], at) => ({
  value, sql, python, form, column: `c${at}`,
  options: {
    type, scale: type === 'numeric' ? 2 : undefined, search: type === 'json' ? undefined : 'a',
  },
}));

test('both ways with Python', (t) => {
  const files = new Keys(t, '--search');
  const keys = files.open();
  const written = JSON.parse(run('python3', ['-c', `
import json, sys, ue
from datetime import *
from decimal import Decimal
from ue._forms import *
from ue._forms import UUID as UUID_FORM
from uuid import UUID
keys, written = ue.LiveKeyring("pii", sys.argv[1]), []
cases = [${CASES.map(({ python, form }) => `(${python}, ${form})`)}]
for (value, form), theirs in zip(cases, map(ue.Ciphertext, json.load(sys.stdin)), strict=True):
    assert form.decode(keys.decrypt(theirs)) == value, value
    ours = keys.encrypt(form.encode(value), search=theirs.label)
    assert ours.tag == theirs.tag, value
    written.append(ours.to_text())
print(json.dumps(written))`, files.file],
  { input: JSON.stringify(CASES.map(({ value, options }) => keys.encrypt(value, options))) }));
  assert.deepEqual(CASES.map(({ options }, at) => keys.decrypt(written[at], options)),
    CASES.map(({ value }) => value));
});

test('both ways with ue encrypt-column and decrypt-column', async (t) => {
  const db = new Deployment(t);
  const keys = db.open();
  const job = ['pii', '--table', 't', ...CASES.flatMap(({ column }) => ['--column', column])];
  db.psql(`CREATE TABLE t AS SELECT ${CASES.map(({ sql, column }) => `${sql} AS ${column}`)}`);
  const before = db.psql('TABLE t');
  const types = db.psql(`SELECT ${CASES.map(({ column }) => `pg_typeof(${column})`)} FROM t`)
    .split('|');
  db.ue('encrypt-column', ...job, '--finish', ...CASES.filter(({ options }) => options.search)
    .flatMap(({ column }) => ['--search', `${column}=a`]));

  const [row] = (await db.pool.query('TABLE t')).rows;
  for (const { column, value, options } of CASES) {
    assert.deepEqual(keys.decrypt(row[column], options), value);
    if (!options.search) continue;
    const found = await db.pool.query(`SELECT FROM t WHERE ue_tag(${column})
      = ANY (ue_lookup($1, $2, $3, $4))`, keys.lookup(value, options));
    assert.equal(found.rowCount, 1, options.type);
  }
  await db.pool.query(`INSERT INTO t (${CASES.map(({ column }) => column)})
    VALUES (${CASES.map((_, at) => `$${at + 1}`)})`,
  CASES.map(({ value, options }) => keys.encrypt(value, options)));
  db.ue('decrypt-column', ...job, '--finish',
    ...types.flatMap((type, at) => ['--type', `c${at}=${type}`]));
  assert.equal(db.psql('TABLE t'), `${before}\n${before}`);
});

test('equal values are written alike', (t) => {
  const keys = new Keys(t).open();
  for (const [value, options, text] of [
    ['-00.000', { type: 'numeric', scale: 2 }, '0.00'],
    ['007', { type: 'numeric', scale: 1 }, '7.0'],
    ['10.0', { type: 'numeric', scale: 0 }, '10'],
    [-0, { type: 'integer' }, '0'],
    [CASES.at(-1).value.toUpperCase(), { type: 'uuid' }, CASES.at(-1).value],
    [new Date(0), { type: 'timestamptz' }, '1970-01-01 00:00:00+00'],
  ]) {
    assert.equal(String(keys.decrypt(keys.encrypt(value, options))), text);
  }
});

test('no value is changed to fit its type', (t) => {
  const keys = new Keys(t, '--search').open();
  const circle = { hush: {} };
  circle.hush.hush = circle;
  for (const [type, ...values] of [
    ['text', 7, null, 'hush\udc00'], ['integer', 1.5, 2 ** 53, '1', NaN], ['bigint', 1],
    ['json', undefined, { hush: NaN }, { hush: 1n }, new Map([['hush', 1]]), circle,
      [new Date(NaN)], new Error('hush'), new Uint8Array(1)],
    ['numeric', 1.5, '1e3', 'hush', '1.'], ['date', '2023-02-29', '0000-01-01', new Date()],
    ['timestamptz', new Date(NaN), new Date('+010000-01-01'), '2024-01-01'], ['uuid', 'hush'],
    ['boolean', 't'], ['float', 1.5],
  ]) {
    for (const value of values) {
      assert.throws(() => keys.encrypt(value, { type }), quiet(ue.ArgumentError), type);
    }
  }
  for (const options of [{ type: 'numeric', scale: 1 }, { type: 'numeric', search: 'a' },
    { type: 'json', search: 'a' }, { type: 'text', scale: 2 }]) {
    assert.throws(() => keys.encrypt('1.25', options), quiet(ue.ArgumentError));
  }
  for (const [type, ...plaintexts] of [
    ['text', Buffer.from([0xff])], ['integer', '9007199254740993', '1.0', '', 'hush'],
    ['json', 'hush', '{"hush": 9007199254740993}', '1e999'], ['bigint', '', '0x10'],
    ['date', 'infinity', '0044-03-15 BC'], ['boolean', 'true'], ['numeric', 'hush'],
    ['timestamptz', '2024-01-01 00:00:00', '2024-01-01 00:00:00+02', '2024-02-30 00:00:00+00'],
    ['timestamp', '2024-01-01 00:00:00+00'], ['uuid', 'hush'],
  ]) {
    for (const plaintext of plaintexts) {
      assert.throws(() => keys.decrypt(keys.encrypt(plaintext), { type }), quiet(ue.FormatError));
    }
  }
  const large = ['9007199254740993', 123456789012345680000, 2 ** 60, 0.1 + 0.2, null];
  assert.deepEqual(keys.decrypt(keys.encrypt(large, { type: 'json' }), { type: 'json' }), large);
});
