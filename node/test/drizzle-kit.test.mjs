// drizzle-kit, with the guide's setting, leaves ue's tables and fences alone.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import test from 'node:test';

import { Deployment, run } from './support.mjs';

const KIT = path.join(createRequire(import.meta.url).resolve('drizzle-kit'), '../bin.cjs');
const LABEL = "it's;\\a label";
const LONG = 'a_name_too_long_for_the_fence_xé_and_more';

/** A project with the table users, and a function that runs drizzle-kit in it. */
function project(t, db) {
  // Beside the tests, where the packages are found.
  const folder = fs.mkdtempSync('project');
  t.after(() => fs.rmSync(folder, { recursive: true }));
  fs.writeFileSync(`${folder}/drizzle.config.ts`, `export default ${JSON.stringify({
    dialect: 'postgresql', schema: './schema.ts', tablesFilter: ['!ue_*'],
    dbCredentials: { url: `postgresql:///${db.database}` } })}`);
  return (command, { columns = '', constraints = '' } = {}) => {
    fs.writeFileSync(`${folder}/schema.ts`, `
      import { sql } from 'drizzle-orm';
      import { check, integer, pgTable, uniqueIndex } from 'drizzle-orm/pg-core';
      import { LiveKeyring } from 'ue';
      import { encrypted, constraintsOf, tagOf } from 'ue/drizzle';
      const keys = new LiveKeyring('pii', 'missing.key', { lazy: true });
      export const users = pgTable('users', {
        id: integer(), email: encrypted('email', keys, { search: ${JSON.stringify(LABEL)} }),
        long: encrypted('${LONG}', keys), ${columns}
      }, (t) => [uniqueIndex('users_email').on(tagOf(t.email)), ...constraintsOf(t),
        ${constraints}]);`);
    return run(process.execPath, [KIT, command],
      { cwd: folder, env: { ...db.env, UE_LIBRARY: 'missing' } });
  };
}

/** By OID, so that what was dropped and made again differs. */
function objects(db) {
  return db.psql(`SELECT oid, conname FROM pg_constraint WHERE conrelid = 'users'::regclass
    UNION SELECT oid, relname FROM pg_class WHERE relname ~ '^(ue_|users)'
    UNION SELECT atttypid, attname FROM pg_attribute
      WHERE attrelid = 'users'::regclass AND attname IN ('email', '${LONG}') ORDER BY 2`);
}

function rotateAndRetire(db) {
  db.ue('rotate', 'pii', '--new-tags');
  db.ue('retire', 'pii');
}

for (const commands of [['push'], ['generate', 'migrate']]) {
  test(`a retirement keeps the fences from ${commands.join(' and ')}`, async (t) => {
    const db = new Deployment(t);
    const kit = project(t, db);
    const stale = db.open().encrypt('hush', { search: LABEL });
    const insert = () => db.pool.query('INSERT INTO users VALUES (1, $1)', [stale]);
    for (const command of commands) kit(command);
    const before = objects(db);
    await insert();
    await assert.rejects(insert(), { constraint: 'users_email' });
    await assert.rejects(db.pool.query('UPDATE users SET email = ue_untag(email)'),
      { constraint: 'ue_label_email' });
    rotateAndRetire(db);
    for (const command of commands) kit(command, { columns: 'added: integer()' });
    assert.equal(db.psql('SELECT count(*), count(added) FROM users'), '1|0');
    assert.equal(objects(db), before);
    await assert.rejects(insert(), { constraint: 'ue_fence_email_refuses_retired_keys' });
  });
}

test('push keeps what a conversion and a retirement have made', (t) => {
  const db = new Deployment(t);
  db.psql(`CREATE TABLE users (id int, email text, "${LONG}" text);
    CREATE UNIQUE INDEX users_email ON users (email); INSERT INTO users VALUES (1, 'a', 'b')`);
  db.ue('encrypt-column', 'pii', '--table', 'users', '--column', 'email', '--column', `"${LONG}"`,
    '--search', `email=${LABEL}`, '--finish');
  rotateAndRetire(db);
  const before = objects(db);
  assert.equal(before.match(/ue_fence_/g).length, 2);
  const constraints = before.match(/ue_record_.*/g).map((name) => `check('${name}', sql\`true\`)`);
  assert.match(project(t, db)('push', { constraints }), /No changes detected/);
  assert.equal(objects(db), before);
});

test("the reference's migration suits a converted database and a new one, and no other", (t) => {
  const [, recipe] = /```sql\n(DO [^`]*)```/.exec(fs.readFileSync('node.md', 'utf8'));
  const db = new Deployment(t);
  const state = () => db.psql(`SELECT pg_typeof((NULL::users).email), pg_relation_filenode('users'),
    (SELECT indexdef FROM pg_indexes WHERE indexname = 'users_email')`);
  const table = `CREATE TABLE users (email text); CREATE UNIQUE INDEX users_email ON users (email)`;
  for (const empty of [table, 'CREATE TABLE users (email text CONSTRAINT users_email UNIQUE)']) {
    db.psql(`${empty}; ${recipe}`);
    assert.match(state(), /^ue_ciphertext.*UNIQUE.*ue_tag/);
    db.psql('DROP TABLE users');
  }
  db.psql(`${table}; INSERT INTO users VALUES ('a')`);
  assert.throws(() => db.psql(recipe), /not a ue ciphertext/);
  db.ue('encrypt-column', 'pii', '--table', 'users', '--column', 'email', '--search', 'a',
    '--finish');
  const converted = state();
  db.psql(recipe);
  assert.equal(state(), converted);
});
