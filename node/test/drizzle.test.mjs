// Queries through Drizzle.  Each test's end checks that no plaintext has reached the server.
import assert from 'node:assert/strict';
import test from 'node:test';

import * as d from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { alias, except, integer, pgTable, text, unionAll } from 'drizzle-orm/pg-core';
import * as ue from 'ue';
import { encrypted, matches, tagOf } from 'ue/drizzle';

import { Deployment, quiet } from './support.mjs';

const { sql } = d;

async function setUp(t) {
  const deployment = new Deployment(t);
  const keys = deployment.open();
  const users = pgTable('users', {
    id: integer().primaryKey(),
    name: text(),
    email: encrypted('email', keys, { search: 'email:casefold' }),
    former: encrypted('former', keys, { search: 'email:casefold' }),
    born: encrypted('born', keys, { type: 'date', context: 'born' }),
    notes: encrypted('notes', keys, { type: 'json' }).$defaultFn(() => ['hush']),
  });
  const posts = pgTable('posts', { id: integer(), author: integer() });
  const relations = d.relations(posts, ({ one }) => ({
    user: one(users, { fields: [posts.author], references: [users.id] }),
  }));
  deployment.psql(`CREATE TABLE users (id int PRIMARY KEY, name text, email ue_searchable,
      former ue_searchable, born ue_ciphertext, notes ue_ciphertext);
    CREATE UNIQUE INDEX ON users (ue_tag(email)); CREATE TABLE posts AS SELECT 9 id, 1 author`);
  const db = drizzle(deployment.pool, { schema: { users, posts, relations } });
  await db.insert(users).values([
    { id: 1, name: 'Ada', email: 'Hush@a.b', born: '1815-12-10' },
    { id: 2, name: 'Bob', email: null, former: 'hush@A.b' }]);
  return { deployment, keys, db, users, posts };
}

test('what can work does', async (t) => {
  const { db, users, posts } = await setUp(t);
  const ids = async (condition) => (await db.select().from(users).where(condition)
    .orderBy(users.id).limit(5)).map(({ id }) => id);
  const ada = {
    id: 1, name: 'Ada', email: 'Hush@a.b', former: null, born: '1815-12-10', notes: ['hush'],
  };
  const other = alias(users, 'other');
  const inner = db.select().from(users).where(d.eq(users.name, 'Ada')).as('inner');

  assert.deepEqual(await db.select().from(users).where(matches(users.email, 'HUSH@a.b')), [ada]);
  assert.deepEqual(await ids(matches(users.email, ['hush', null, 'hush@a.b'])), [1]);
  for (const nothing of [[], null, 'hush']) {
    assert.deepEqual(await ids(matches(users.email, nothing)), []);
  }
  assert.deepEqual(await ids(d.not(matches(users.email, 'hush'))), [1]);
  assert.deepEqual(await ids(d.not(matches(users.email, null))), []);
  assert.deepEqual(await ids(d.eq(matches(users.email, 'hush@a.b'), true)), [1]);
  assert.deepEqual(await ids(d.exists(db.select().from(other).where(d.gt(other.id, users.id)))),
    [1]);
  assert.deepEqual(await db.selectDistinctOn([tagOf(users.email)], { email: users.email })
    .from(users).orderBy(tagOf(users.email), d.isNull(users.born)),
  [{ email: 'Hush@a.b' }, { email: null }]);
  assert.deepEqual(await db.select({ email: users.email, n: d.count() }).from(users)
    .innerJoin(posts, d.eq(posts.author, users.id)).groupBy(users.id),
  [{ email: 'Hush@a.b', n: 1 }]);
  const named = db.$with('named').as(db.select().from(users).where(d.eq(users.id, 1)));
  assert.deepEqual(await db.with(named).select().from(named), [ada]);
  await db.insert(users).select(db.select({ ...d.getTableColumns(users),
    id: sql`id + 10`.as('id'), email: sql`null`.as('email') }).from(users));
  await db.update(users).set({ name: sql`${users.born} is null` }).where(d.gt(users.id, 10));
  assert.deepEqual(await db.delete(users).where(d.gt(users.id, 10))
    .returning({ name: users.name, born: users.born }),
  [{ name: 'false', born: ada.born }, { name: 'true', born: null }]);
  assert.deepEqual(await ids(d.and(d.isNull(users.email), d.eq(users.name, 'Bob'))), [2]);
  assert.deepEqual(await ids(sql`ue_epoch(${users.born}) < ${5}`), [1]);
  assert.deepEqual(await db.select().from(inner).where(matches(inner.email, 'hush@a.b')), [ada]);
  assert.deepEqual(await db.select({ id: other.id, email: other.former }).from(users)
    .innerJoin(other, d.eq(tagOf(users.email), tagOf(other.former))),
  [{ id: 2, email: 'hush@A.b' }]);
  const formers = db.select({ tag: tagOf(other.former).as('tag') }).from(other);
  const tags = formers.as('tags');
  assert.deepEqual(await ids(d.inArray(tagOf(users.email), formers)), [1]);
  assert.deepEqual(await db.select({ id: users.id }).from(users)
    .innerJoin(tags, d.eq(tagOf(users.email), tags.tag)), [{ id: 1 }]);
  const twin = db.select({ email: other.email }).from(other)
    .where(d.eq(tagOf(other.email), tagOf(users.former)));
  assert.deepEqual(await db.update(users)
    .set({ former: sql`case when ${users.former} is null then ${users.former} else ${twin} end` })
    .returning({ former: users.former }), [{ former: null }, { former: 'Hush@a.b' }]);
  assert.deepEqual(await db.select({ n: d.count(users.email) }).from(users)
    .having(d.gt(d.count(users.email), 0)), [{ n: 1 }]);
  assert.deepEqual(await db.query.posts.findFirst({
    where: d.eq(posts.id, 9), with: { user: true } }), { id: 9, author: 1, user: ada });
  assert.deepEqual(await db.query.users.findFirst({
    where: (fields) => matches(fields.email, 'hush@a.b') }), ada);

  const add = db.insert(users)
    .values({ id: sql.placeholder('id'), email: sql.placeholder('email') })
    .returning({ email: users.email }).prepare('add');
  assert.deepEqual(await add.execute({ id: 3, email: 'hush3' }), [{ email: 'hush3' }]);
  assert.deepEqual(await add.execute({ id: 4, email: null }), [{ email: null }]);
  await assert.rejects(add.execute({ id: 5, email: 'HUSH3' }),
    ({ cause }) => cause.code === '23505');
  assert.deepEqual(await db.update(users).set({ name: 'C', former: users.email, email: 'hush4' })
    .where(matches(users.email, 'hush3')).returning({ a: users.email, b: users.former }),
  [{ a: 'hush4', b: 'hush3' }]);
  assert.deepEqual(await db.transaction((tx) => tx.insert(users).values({ id: 3, born: null })
    .onConflictDoUpdate({ target: users.id,
      set: { email: sql`coalesce(excluded.email, ${users.email})`, born: '2000-01-01' } })
    .returning({ email: users.email, born: users.born })),
  [{ email: 'hush4', born: '2000-01-01' }]);
  assert.deepEqual(await db.insert(users).values({ id: 9, email: 'HUSH4' })
    .onConflictDoUpdate({ target: users.email, set: { email: sql`excluded.email` } })
    .returning({ id: users.id, email: users.email }), [{ id: 3, email: 'HUSH4' }]);
  const keepingFormer = (email) => db.insert(users).values({ id: 3, email })
    .onConflictDoUpdate({ target: users.id, set: {
      name: sql`excluded.email is null`, email: sql`"excluded".email`,
      former: sql`case when ue_tag(excluded.email) <> ${tagOf(users.email)}
        then ${users.email} else ${users.former} end` } })
    .returning({ email: users.email, former: users.former });
  assert.deepEqual(await keepingFormer('hush4'), [{ email: 'hush4', former: 'hush3' }]);
  assert.deepEqual(await keepingFormer('hush5'), [{ email: 'hush5', former: 'hush4' }]);
  await db.update(users).set({ email: sql`v.email` }).where(sql`v.id = ${users.id}`)
    .from(sql`(values (3, ${sql.param('hush6', users.email)}::ue_ciphertext)) as v (id, email)`);
  const third = db.select().from(users).where(matches(users.email, 'hush6'));
  const wrapped = sql`select exists(${third}), count(*) from (${third}) a, ${third} as b`;
  assert.deepEqual((await db.execute(wrapped)).rows, [{ exists: true, count: '1' }]);
  const author = db.select({ email: users.email }).from(users).where(d.eq(users.id, posts.author));
  assert.deepEqual(await db.select({ email: author.as('email') }).from(posts),
    [{ email: ada.email }]);
  assert.match(JSON.stringify((await db.execute(sql`explain ${third}`)).rows), /ue_lookup/);
  assert.equal((await db.delete(users).where(matches(users.email, 'hush6'))).rowCount, 1);
});

test('what cannot work is refused before it is sent', async (t) => {
  const { deployment, db, users, keys } = await setUp(t);
  const { email } = users;
  const inner = db.select().from(users).as('inner');
  const emails = () => db.select({ email }).from(users);
  const copies = pgTable('copies', { email: text() });
  const made = pgTable('made',
    { c: encrypted('c', keys, { search: 'other' }).$default(() => sql`${'hush'}`) });
  const theirs = pgTable('theirs', { email: encrypted('email',
    new ue.LiveKeyring('theirs', deployment.file), { search: 'email:casefold' }) });
  const other = alias(users, 'other');
  const given = db.$with('given').as(db.select({ v: sql`${'hush'}`.as('v') }).from(users));
  const lower = (text) => sql`lower(${text})`;
  const conditions = [
    d.eq(email, 'hush'), d.ne(email, 'hush'), d.gt(email, 'hush'), d.inArray(email, ['hush']),
    d.like(email, '%hush%'), d.notIlike(email, '%hush%'), d.between(email, 'hush', 'hush'),
    d.eq(email, sql.placeholder('term')), d.eq(email, users.former), d.eq(lower(email), 'hush'),
    d.eq(lower('hush'), lower(email)), d.eq(tagOf(email), 'hush'), sql`${email}::text ~ 'hush'`,
    sql`${email} is not distinct from ${'hush'}`, sql`strpos(${email}, ${'hush'}) > 0`,
    sql`concat(${users.name}, ' ', ${email}) ilike ${'hush'}`, sql`${email} @@ $$hush$$`,
    sql`case ${email} when ${'hush'} then true end`, sql`${'hush'} in (${users.name}, ${email})`,
    sql`extract(year from ${users.born}) = ${'hush'}`, sql`trim(both from ${email}) = ${'hush'}`,
    sql`${'hush'} = any(array_agg(${email} order by id))`, d.eq(emails(), 'hush'),
    sql`${'hush'} in (${emails()})`, sql`((${emails()})) = ${'hush'}`,
    sql`${'hush'} in ${emails()}`, sql`(case when true then ${email} end) like ${'hush'}`,
    sql`E'it\\'s' = ${email} or ${'hush'} = ''`, d.inArray(tagOf(email), ['hush']),
    d.eq(tagOf(email), lower('hush')), d.eq(lower('hush'), tagOf(email)),
    sql`${tagOf(email)}::text = ${'hush'}`, sql`strpos(${tagOf(email)}::text, ${'hush'}) > 0`,
    d.eq(tagOf(email), tagOf(theirs.email)),
    d.notInArray(tagOf(email), db.select({ tag: tagOf(made.c) }).from(made)),
    d.or(d.eq(users.name, 'Ada'), d.not(d.like(email, 'hush'))),
    d.exists(db.select().from(inner).where(d.like(inner.email, 'hush'))),
  ];
  const queries = [
    ...conditions.flatMap((condition) => [
      () => db.select().from(users).where(condition), () => db.delete(users).where(condition),
      () => db.select({ condition }).from(users),
      () => db.update(users).set({ name: 'x' }).where(condition)]),
    () => db.query.users.findMany({ where: (fields, { like }) => like(fields.email, 'hush') }),
    () => db.execute(sql`select 1 from ${users} where ${email} = ${'hush'}`),
    () => db.select().from(users).orderBy(users.id, d.desc(email)),
    () => db.select({ n: d.countDistinct(email) }).from(users),
    () => db.select({ n: d.count() }).from(users).groupBy(users.name, email),
    () => db.select({ n: sql`count(*) over (partition by ${email})` }).from(users),
    () => db.selectDistinct({ name: users.name, email }).from(users),
    () => db.selectDistinctOn([email]).from(users),
    () => except(emails(), emails()),
    () => unionAll(db.select({ email: sql`${'hush'}` }).from(users), emails()),
    () => db.execute(sql`select ${'hush'} union select ${email} from ${users}`),
    () => db.select({ email: sql`${email}`.as('unchecked') }).from(users),
    () => db.select({ email: sql`${emails().limit(1)}`.as('unchecked') }).from(users),
    () => db.select({ email: sql`(${emails().limit(1)})`.as('unchecked') }).from(users),
    () => db.select({ n: sql`max(${emails().limit(1)})` }).from(users),
    () => db.execute(sql`update ${users} set ${email} = ${'hush'}`),
    () => db.execute(sql`insert into ${users} (${users.id}, ${email}) values (9, ${'hush'})`),
    () => db.insert(copies).select(emails()),
    () => db.insert(copies).select(sql`select ${email} from ${users}`),
    () => db.insert(copies).values({ email: sql`${emails()}` }),
    () => db.update(users).set({ email: 'hush', name: sql`${emails()}` }),
    () => db.update(users).set({ former: sql`coalesce(${users.born}, ${users.former})` }),
    () => db.update(users).set({ former: sql`${sql.param('2000-01-01', users.born)}` }),
    () => db.update(users).set({ former: sql`${db.select({ c: users.born }).from(users)}` }),
    ...[
      db.select({ c: other.former }).from(other).where(d.eq(other.email, email)),
      db.select({ c: other.former }).from(other).orderBy(other.email).limit(1),
      sql`nullif(${users.former}, ${email})`, sql`greatest(${users.former}, ${email})`,
      sql`case ${email} when ${users.former} then ${email} end`,
      sql`case when ${email} = ${users.former} then ${email} end`,
      sql`case when coalesce(${email}) = coalesce(${users.former}) then ${email} end`,
    ].map((former) => () => db.update(users).set({ former: sql`${former}` })),
    () => db.with(given).update(users).set({ email: sql`coalesce(${given.v})` }).from(given),
    () => db.with(given).update(users).set({ email: sql`${db.select().from(given)}` }),
    ...[
      { set: { born: sql`excluded.notes` } }, { set: { born: sql`EXCLUDED."email"` } },
      { set: { name: sql`excluded.email` } }, { set: { name: sql`"excluded".email` } },
      { set: { name: 'x' }, setWhere: sql`excluded.email <> users.email` },
      { set: { name: 'x' }, setWhere: sql`ue_tag(excluded.email) = ${tagOf(made.c)}` },
      ...[
        sql`excluded.email <> ${email}`, sql`excluded.email is distinct from ${email}`,
        sql`excluded.email = excluded.former`, sql`users.former = ${email}`,
        sql`users.former = (${email})`, sql`users.former = ${emails()}`,
      ].map((condition) => ({ set: { former: sql`case when ${condition} then ${email} end` } })),
    ].map((change) => () => db.insert(users).values({ id: 1 })
      .onConflictDoUpdate({ target: users.id, ...change })),
    () => db.insert(made).values({}),
    () => db.select().from(users).innerJoin(made, d.eq(tagOf(email), tagOf(made.c))),
    () => db.insert(users).values({ id: 7, email: lower('hush') }),
    () => db.insert(users).values([{ id: 7 }, { id: 8, email: sql`'hush'` }]),
    () => db.insert(users).select(db.select({
      ...d.getTableColumns(users), email: sql`${'hush'}`.as('email') }).from(users)),
    () => db.update(users).set({ email: sql`case when id = 1 then ${'hush'} end` }),
    () => db.update(users).set({ email: users.name }),
    () => db.update(users).set({ notes: users.born }),
    () => db.update(users).set({ name: email }),
    () => db.insert(users).values({ id: 1 })
      .onConflictDoUpdate({ target: users.id, set: { email: lower('hush') } }),
    () => matches(users.born, '1815-12-10'),
    ...['default', 'unique', 'primaryKey', 'array']
      .map((method) => () => encrypted('c', keys)[method]('hush')),
  ];
  for (const [at, query] of queries.entries()) {
    await assert.rejects(async () => query(), quiet(ue.ArgumentError, /is encrypted, so/),
      `${query} ${conditions[at >> 2] ? at >> 2 : ''}`);
  }
  await assert.rejects(async () => db.insert(users).values({ id: 7, born: 'hush' }),
    quiet(ue.ArgumentError, /^born: /));
  assert.throws(() => db.select().from(users).where(d.eq(tagOf(email), tagOf(made.c))).toSQL(),
    /same keyring and label/);
  for (const search of ['', 'a:b', 'é', 'a'.repeat(256)]) {
    assert.throws(() => encrypted('c', keys, { search }), quiet(ue.ArgumentError, /^c: a label/));
  }
  assert.throws(() => encrypted('c', keys, { context: 7 }), /c: context must be/);
});

test('a column that is still plain is neither read nor written', async (t) => {
  const { deployment, db, keys } = await setUp(t);
  deployment.psql("CREATE TABLE early AS SELECT 'plain' AS c");
  const early = pgTable('early', { c: encrypted('c', keys) });
  await assert.rejects(async () => db.select().from(early), quiet(ue.FormatError, /is plain/));
  await assert.rejects(async () => db.update(early).set({ c: 'hush' }),
    ({ cause }) => cause.code === '22021');
  assert.equal(deployment.psql('TABLE early'), 'plain');
});
