\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01, t12 FROM tokens \gset
CREATE SCHEMA s;
SET search_path = s, public;
CREATE VIEW fences AS SELECT conrelid::regclass, conname, convalidated FROM pg_constraint WHERE conname LIKE 'ue_fence%' ORDER BY 1, 2;
CREATE TYPE pair AS (id int, c ue_ciphertext);
CREATE TABLE t (id int, c ue_ciphertext, a ue_ciphertext[], p pair) PARTITION BY LIST (id);
CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
INSERT INTO t SELECT 1, ue_encrypt(p0, 'c'), ARRAY[ue_encrypt(p0, 'a'), NULL] FROM tokens;
CREATE MATERIALIZED VIEW snapshot AS SELECT c FROM t;

CALL ue_retire('pii');
SELECT ue_publish('pii', p1) FROM tokens;
CALL ue_retire('pii');
CALL ue_rotate(:'t01', '{t}');
CALL ue_retire('pii');
TABLE fences;
REFRESH MATERIALIZED VIEW snapshot;
CALL ue_retire('pii');
TABLE fences;

-- The fence keeps out earlier and stray keys, wherever they are put, and nothing else.
SELECT name, failure(format('INSERT INTO t (id, c) VALUES (1, ue_encrypt(ue_pubkey(%L), ''x''))', k))
FROM (VALUES ('earlier', :'k0'), ('stray', :'twin'), ('current', :'k1'), ('later', :'k2'), ('other keyring', :'stranger')) v (name, k);
SELECT failure($$INSERT INTO t (id, a) SELECT 1, ARRAY[ue_encrypt(p1, 'x'), ue_encrypt(p0, 'x')] FROM tokens$$);
SELECT failure($$INSERT INTO t (id, p) SELECT 1, (1, ue_encrypt(p0, 'x'))::pair FROM tokens$$);
DROP MATERIALIZED VIEW snapshot;

-- A later table can be attached.  One that stands alone shows as unfenced until the next time.
CREATE TABLE t2 (LIKE t);
ALTER TABLE t ATTACH PARTITION t2 FOR VALUES IN (2);
CREATE TABLE alone (c ue_ciphertext);
SELECT relation, attribute, epoch, n_values, fenced FROM ue_status() WHERE attribute = 'c';
DROP TABLE alone;
SELECT ue_publish('pii', ue_pubkey(:'k2'));
CALL ue_retire('pii');
TABLE fences;
CALL ue_rotate(:'t12');
CALL ue_retire('pii');
CALL ue_retire('pii');
TABLE fences;

-- A fence of ue 1.1 for an earlier retirement does not count as one.
SELECT format('CREATE TABLE fixed%s (c ue_ciphertext CHECK (ue_fence(c, %2$L, %1$L::int8, %3$L)))', epoch, keyring, key_id) FROM ue_keys ORDER BY epoch \gexec
SELECT relation, fenced FROM ue_status('{fixed1, fixed2}');
DROP TABLE fixed1, fixed2;

CALL ue_unretire('pii');
SELECT bool_or(fenced) FROM ue_status();
INSERT INTO t (id, c) SELECT 2, ue_encrypt(p0, 'restored') FROM tokens;
DELETE FROM t2;

-- A foreign table is never proved by its own fence, and one that cannot be read is never clean.
CREATE FOREIGN DATA WRAPPER nowhere;
CREATE SERVER nowhere FOREIGN DATA WRAPPER nowhere;
CREATE FOREIGN TABLE remote (c ue_ciphertext) SERVER nowhere;
CALL ue_retire('pii');
CALL ue_retire('pii', trust_foreign => true);
DROP FOREIGN DATA WRAPPER nowhere CASCADE;

-- An overload must not stand in for the fence.
CREATE FUNCTION public.ue_passes_fence(ue_ciphertext) RETURNS boolean LANGUAGE sql RETURN true;
CREATE TABLE alone (c ue_ciphertext);
CALL ue_retire('pii');
SELECT * FROM fences WHERE conrelid = 'alone'::regclass;
DROP FUNCTION public.ue_passes_fence(ue_ciphertext);

-- One fence serves every keyring, so a table gets none while it has any keyring's retired value.
SELECT ue_publish('other', ue_pubkey(:'stranger'));
CALL ue_retire('pii');
CREATE TABLE stale AS SELECT ue_encrypt(p0, 'x') AS c FROM tokens;
CALL ue_retire('other');
UPDATE stale SET c = c;
DROP TABLE stale;
CALL ue_retire('other');
SELECT count(*) FROM fences;

-- A fence goes when its column stops being encrypted, and only then.
ALTER TABLE t ALTER c TYPE bytea USING c::bytea, ALTER a TYPE ue_ciphertext[] USING a[1:1];
ALTER TABLE alone ALTER c TYPE ue_ciphertext[] USING ARRAY[c];
SELECT * FROM fences WHERE conrelid IN ('t'::regclass, 'alone');
ALTER TABLE alone DROP CONSTRAINT ue_fence_c_refuses_retired_keys, ALTER c TYPE text;

-- A name that has been taken back to a retired key cannot be retired to that key.
DELETE FROM ue_keys WHERE epoch = 2;
CALL ue_retire('pii');

SET client_min_messages = warning;
DROP SCHEMA s CASCADE;
TRUNCATE ue_keys, ue_oldest_keys, ue_events;
