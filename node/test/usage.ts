// It is only compiled, against the installed package.
import { sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable, uniqueIndex } from 'drizzle-orm/pg-core';
import pg from 'pg';
import { LiveKeyring } from 'ue';
import { constraintsOf, encrypted, matches, tagOf } from 'ue/drizzle';

const keys = new LiveKeyring('pii', 'pii.key');
const born = { type: 'date', search: 'born' } as const;
const users = pgTable('users', {
  id: integer().primaryKey(),
  email: encrypted('email', keys, { search: 'email' }).notNull(),
  seen: encrypted('seen', keys, { type: 'timestamptz' }),
  notes: encrypted('notes', keys, { type: 'json' }).$type<string[]>(),
}, (t) => [uniqueIndex('email').on(tagOf(t.email)), ...constraintsOf(t)]);

export const bytes: Buffer = keys.decrypt(String(keys.encrypt('a', { context: '7' })));
export const day: string = keys.decrypt(keys.encrypt('2000-01-01', born), born);
export const found = new pg.Pool().query('', keys.lookup(['2000-01-01'], born));
export const rows: Promise<{ email: string; seen: Date | null; notes: string[] | null }[]> =
  drizzle(new pg.Pool()).select().from(users).where(matches(users.email, ['a', 'b']));

matches(users.email, sql.placeholder('email'));
// @ts-expect-error a term has its column's type
matches(users.email, 7);
// @ts-expect-error a number needs a type
keys.encrypt(7);
// @ts-expect-error a lookup needs a label
keys.lookup('a', {});
