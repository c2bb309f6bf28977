// node-postgres and Drizzle, under load through a rotation with new tags and a retirement.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import test from 'node:test';

import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { LiveKeyring } from 'ue';
import { encrypted, matches } from 'ue/drizzle';

import { Deployment, until } from './support.mjs';

const OPTIONS = { type: 'text', search: 'users.email:casefold', authenticated: true };
const FIND = `SELECT id, email FROM users
  WHERE ue_tag(email) = ANY ((SELECT ue_lookup($1, $2, $3, $4))::ue_tag[])`;
const TABLE = `CREATE TABLE users (id int PRIMARY KEY, email ue_searchable);
  CREATE UNIQUE INDEX ON users (ue_tag(email))`;
const email = (id) => `Hush${id}@example.com`;

function withPg(pool, keys) {
  return {
    write: (id) => pool.query('INSERT INTO users VALUES ($1, $2)',
      [id, keys.encrypt(email(id), OPTIONS)]),
    find: async (term) => (await pool.query(FIND, keys.lookup(term, OPTIONS))).rows
      .map((row) => ({ id: row.id, email: keys.decrypt(row.email, OPTIONS) })),
  };
}

function withDrizzle(pool, keys) {
  const db = drizzle(pool);
  const users = pgTable('users', { id: integer(), email: encrypted('email', keys, OPTIONS) });
  const find = db.select().from(users).where(matches(users.email, sql.placeholder('term')))
    .prepare('find');
  return {
    write: (id) => db.insert(users).values({ id, email: email(id) }),
    find: (term) => find.execute({ term }),
  };
}

const withCode = (code) => (error) => (error.cause ?? error).code === code;

/** Four clients write and look up, while `rotate` takes the keyring to each of two epochs. */
async function underLoad(db, keys, rotate, mayTryAgain = () => false) {
  const written = [];
  let [next, isDone] = [0, false];
  db.psql(TABLE);

  const load = Promise.all([withPg, withDrizzle, withPg, withDrizzle].map(async (connect) => {
    const client = connect(db.pool, keys);
    const find = (id) => client.find(email(id).toLowerCase());
    while (!isDone) {
      const id = next++;
      await client.write(id);
      written.push(id);
      const earlier = written[id * 7919 % written.length];
      assert.deepEqual(
        await find(earlier).catch((error) => mayTryAgain(error) ? find(earlier) : error),
        [{ id: earlier, email: email(earlier) }]);
    }
  }));
  const afterMoreRows = (start = written.length) => until(() => written.length > start + 100);
  const operator = (async () => {
    for (const epoch of [1, 2]) {
      await afterMoreRows();
      await rotate(afterMoreRows);
      await afterMoreRows();
      await db.ueAsync('rotate', 'pii', '--resume');
      await db.ueAsync('retire', 'pii', '--archive', db.path(`${epoch}.key`));
    }
    await afterMoreRows();
  })();
  await Promise.race([load, operator]).finally(() => { isDone = true; });
  await load;

  assert.equal(db.psql('SELECT min(ue_epoch(email)), count(*) FROM users'), `2|${next}`);
  const all = await withPg(db.pool, keys).find(written.map(email));
  assert.equal(all.filter((row) => row.email === email(row.id)).length, next);
  db.ue('verify');
}

for (const isWrapped of [false, true]) {
  test(`no request fails or misses, with a ${isWrapped ? 'wrapped' : 'clear'} file`, async (t) => {
    const db = new Deployment(t, '--authenticate');
    const keys = db.open({ unwrap: isWrapped ? db.wrap() : undefined });
    await underLoad(db, keys, async (afterMoreRows) => {
      await db.ueAsync('next', '--staged', '--new-tags');
      if (isWrapped) await keys.refresh();
      await afterMoreRows();
      // Writers that have yet to see the mark go leave values behind, and the status says so.
      await until(() => db.ueAsync('rotate', 'pii', '--resume').catch(() => false));
      if (isWrapped) await keys.refresh();
    });
  });
}

// The server refuses a lookup that was on its way while the key was both added and published.
test('without staging, no lookup misses', async (t) => {
  const db = new Deployment(t, '--authenticate');
  const rotate = () => db.ueAsync('rotate', 'pii', '--new-tags');
  await underLoad(db, db.open(), rotate, withCode('UE001'));
});

test('a client with a stale file is told so, and loses nothing', async (t) => {
  const db = new Deployment(t, '--authenticate');
  db.psql(TABLE);
  fs.copyFileSync(db.file, db.path('stale.key'));
  const stale = new LiveKeyring('pii', db.path('stale.key'));
  const clients = [withPg(db.pool, stale), withDrizzle(db.pool, stale)];
  await clients[0].write(1);
  db.ue('rotate', 'pii', '--new-tags');
  db.ue('retire', 'pii');
  for (const client of clients) {
    await assert.rejects(client.find(email(1)), withCode('UE001'));
    await assert.rejects(async () => client.write(2), withCode('23514'));
  }
  fs.copyFileSync(db.file, db.path('stale.key'));
  for (const client of clients) assert.equal((await client.find(email(1))).length, 1);
});

test('values travel in arrays too', async (t) => {
  const db = new Deployment(t);
  const keys = db.open();
  const { rows } = await db.pool.query('SELECT unnest($1::ue_ciphertext[]) AS c',
    [[keys.encrypt('hush'), null]]);
  assert.deepEqual(rows.map(({ c }) => c && String(keys.decrypt(c))), ['hush', null]);
});
