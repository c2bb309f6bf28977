// One row at a time, with a plain column and with an encrypted one.  bench/orm.py runs it.
// Arguments: the key's name, its file, and the number of rows.  It prints seconds a row, as JSON.
import assert from 'node:assert/strict';

import { eq } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable, text } from 'drizzle-orm/pg-core';
import pg from 'pg';
import { LiveKeyring } from 'ue';
import { encrypted, matches } from 'ue/drizzle';

const [name, file, rows] = process.argv.slice(2);
const keys = new LiveKeyring(name, file);
const options = { type: 'text', search: 'a:casefold' };
const pool = new pg.Pool({ max: 1 });
const db = drizzle(pool);

function withPg(table, isPlain) {
  const first = async (query, values) => (await pool.query(query, values)).rows[0];
  return {
    write: (id, email) => first(`INSERT INTO ${table} VALUES ($1, $2) RETURNING id`,
      [id, isPlain ? email : keys.encrypt(email, options)]),
    async read(id) {
      const { email } = await first(`SELECT email FROM ${table} WHERE id = $1`, [id]);
      return { email: isPlain ? email : keys.decrypt(email, options) };
    },
    lookup: (_, email) => isPlain ? first(`SELECT id FROM ${table} WHERE email = $1`, [email])
      : first(`SELECT id FROM ${table} WHERE ue_tag(email) = ANY (ue_lookup($1, $2, $3, $4))`,
        keys.lookup(email, options)),
  };
}

function withDrizzle(table, isPlain) {
  const t = pgTable(table,
    { id: integer(), email: isPlain ? text() : encrypted('email', keys, options) });
  const first = async (query) => (await query)[0];
  return {
    write: (id, email) => first(db.insert(t).values({ id, email }).returning({ id: t.id })),
    read: (id) => first(db.select({ email: t.email }).from(t).where(eq(t.id, id))),
    lookup: (_, email) => first(db.select({ id: t.id }).from(t)
      .where(isPlain ? eq(t.email, email) : matches(t.email, email))),
  };
}

const seconds = {};
for (const [client, connect] of [['pg', withPg], ['drizzle', withDrizzle]]) {
  await pool.query(`DROP TABLE IF EXISTS plain, encrypted;
    CREATE TABLE plain (id int PRIMARY KEY, email text UNIQUE);
    CREATE TABLE encrypted (id int PRIMARY KEY, email ue_searchable);
    CREATE UNIQUE INDEX ON encrypted (ue_tag(email))`);
  const tables = ['plain', 'encrypted'].map((table) => [table, connect(table, table === 'plain')]);
  for (const work of ['write', 'read', 'lookup', 'durable']) {
    const isDurable = work === 'durable';
    const [first, count] = isDurable ? [Number(rows), rows / 5] : [0, Number(rows)];
    await pool.query(`SET synchronous_commit = ${isDurable}`);
    // The tables take turns, so that neither pays for warming the compiler or for a noisy moment.
    for (let id = first; id < first + count; id++) {
      const email = `user${id}@example.com`;
      for (const [table, works] of tables) {
        const started = performance.now();
        const row = await works[isDurable ? 'write' : work](id, email);
        const label = `${client} ${work} ${table}`;
        seconds[label] = (seconds[label] ?? 0) + (performance.now() - started) / 1000 / count;
        assert.deepEqual(row, work === 'read' ? { email } : { id });
      }
    }
    await pool.query('ANALYZE plain, encrypted');
  }
}
await pool.end();
console.log(JSON.stringify(seconds));
