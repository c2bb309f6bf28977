\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01, t12 FROM tokens \gset
SET jit = off;
SET max_parallel_workers_per_gather = 0;
CREATE TABLE t (id int PRIMARY KEY, c ue_ciphertext);
INSERT INTO t SELECT i, ue_encrypt(p0, i::text) FROM tokens, generate_series(1, 400) i;
CREATE INDEX shuffled ON t (md5(id::text));
ANALYZE t;

-- How many values of the table a query reads from TOAST, where each has two chunks.
CREATE FUNCTION values_read(relation regclass, query text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    chunks regclass[] := ARRAY(SELECT indexrelid FROM pg_class, pg_index WHERE indrelid = reltoastrelid
        AND (oid = relation OR oid IN (SELECT relid FROM pg_partition_tree(relation))));
    before bigint := (SELECT sum(pg_stat_get_xact_tuples_fetched(i)) FROM unnest(chunks) i);
BEGIN
    EXECUTE query USING (SELECT t01 FROM tokens);
    RETURN ((SELECT sum(pg_stat_get_xact_tuples_fetched(i)) FROM unnest(chunks) i) - before) / 2;
END $$;
-- Stopping early shows the batch, and going to the end shows that each of its results is used.
CREATE FUNCTION reads(relation regclass, query text, OUT of_100 bigint, OUT of_all bigint) LANGUAGE sql
AS $$ SELECT values_read(relation, query || ' LIMIT 100'), values_read(relation, query) $$;

SELECT * FROM reads('t', 'SELECT ue_update($1, c) FROM t');
SELECT * FROM reads('t', $$SELECT ue_update($1, c, 'sixteen bytes...') FROM t$$);
SELECT * FROM reads('t', $$SELECT ue_update($1, c) FROM t WHERE ctid >= '(0,1)' AND ctid < '(9,1)'$$);
SET enable_seqscan = off;
SELECT * FROM reads('t', 'SELECT ue_update($1, c) FROM t WHERE ctid = ANY (ARRAY(SELECT ctid FROM t WHERE id % 2 = 0))');
-- Along an index it does not read ahead.
SELECT * FROM reads('t', 'SELECT ue_update($1, c) FROM t ORDER BY md5(id::text)');
SET enable_indexscan = off;
SELECT * FROM reads('t', 'SELECT ue_update($1, c) FROM t WHERE id > 0');
RESET enable_seqscan;
RESET enable_indexscan;
CREATE TABLE parts (LIKE t) PARTITION BY RANGE (id);
CREATE TABLE part1 PARTITION OF parts FOR VALUES FROM (0) TO (201);
CREATE TABLE part2 (c ue_ciphertext, id int NOT NULL);
ALTER TABLE parts ATTACH PARTITION part2 DEFAULT;
INSERT INTO parts TABLE t;
SELECT * FROM reads('parts', 'SELECT ue_update($1, c) FROM parts');
-- Deleting the old chunks reads them too.
SELECT values_read('parts', 'UPDATE parts SET c = ue_update($1, c)');
SELECT count(*) FROM parts WHERE ue_decrypt(:'k1', c) = id::text;

-- A statement that wants few rows reads no others.
SELECT values_read('t', 'SELECT ue_update($1, c) FROM t WHERE id = 7') AS one,
    values_read('t', 'SELECT ue_update($1, c) FROM t WHERE id % 100 = 0') AS four,
    values_read('t', 'SELECT ue_update($1, c) FROM t WHERE id % 3 = 0') AS a_third;

-- A function of the user's gets one value at a time, so it is the reference.
CREATE FUNCTION alone(token ue_token, c ue_ciphertext, seed bytea) RETURNS ue_ciphertext LANGUAGE plpgsql
AS $$ BEGIN RETURN ue_update(token, c, seed); END $$;
SELECT count(*) FILTER (WHERE ue_update(:'t01', c, 'sixteen bytes...') = alone(:'t01', c, 'sixteen bytes...')) AS one_seed,
    count(*) FILTER (WHERE ue_update(:'t01', c, seed) = alone(:'t01', c, seed)) AS changing_seeds
FROM t, sha256(int4send(id / 150)) seed;

-- No random result comes twice: not for a repeated row, equal values, two calls or a rescan.
SELECT count(DISTINCT md5(ue_update(:'t01', c)::bytea)) FROM (SELECT c, generate_series(1, 2) FROM t) twice;
SELECT count(DISTINCT md5(u::bytea)) FROM (SELECT unnest(ARRAY[ue_update(:'t01', c), ue_update(:'t01', c)]) u FROM t) s;
SELECT count(DISTINCT md5(u::bytea)), count(*) FILTER (WHERE ue_decrypt(:'k1', u) = id::text)
FROM generate_series(100, 103) n, LATERAL (SELECT id, ue_update(:'t01', c) u FROM t LIMIT n) s;
CREATE TABLE inline (c ue_ciphertext) WITH (toast_tuple_target = 8000);
INSERT INTO inline SELECT c FROM t, generate_series(1, 200) WHERE id = 1;
SELECT count(DISTINCT md5(ue_update(:'t01', c)::bytea)) FROM inline;

-- The token may change from row to row.
SELECT ue_epoch(u), count(*) FILTER (WHERE ue_decrypt(concat_ws(E'\n', :'k1', :'k2')::ue_secret_key, u) = id::text)
FROM (SELECT id, ue_update(CASE WHEN id BETWEEN 100 AND 110 THEN ue_tokengen(:'k0', :'k2') ELSE :'t01' END, c) u FROM t OFFSET 0) s
GROUP BY 1 ORDER BY 1;

-- A seed that a row would refuse by itself is refused.
SELECT failure(format($$SELECT count(ue_update(t01, c, CASE id WHEN 50 THEN %L::bytea ELSE 'sixteen bytes...' END)) FROM t, tokens$$, seed))
FROM unnest('{"", short}'::text[]) seed;

-- It reads the call's own column, whatever another column holds.  Here b has the stored bytes of a, and then junk.
CREATE FUNCTION stored_bytes(ue_ciphertext[]) RETURNS bytea AS 'byteasend' LANGUAGE internal;
CREATE TABLE twins (id int, b bytea, a ue_ciphertext[]);
ALTER TABLE twins ALTER b SET STORAGE PLAIN, ALTER a SET STORAGE PLAIN;
INSERT INTO twins SELECT id, CASE WHEN id < 20 THEN stored_bytes(ARRAY[c]) ELSE overlay(stored_bytes(ARRAY[c]) PLACING '\x0200000001000000fcffff3f' FROM 13) END, ARRAY[c] FROM t WHERE id <= 40;
SELECT count(*) FROM twins WHERE ue_decrypt(:'k1', (ue_update_many(:'t01', a))[1]) = id::text;
DROP TABLE twins;
DROP FUNCTION stored_bytes;

-- In RETURNING, a row that has moved has the scan's range table entry and another table's columns.
CREATE TABLE moving (k int, c ue_ciphertext) PARTITION BY LIST (k);
CREATE TABLE narrow PARTITION OF moving FOR VALUES IN (1);
CREATE TABLE wide (k int, x int, y int, c ue_ciphertext);
ALTER TABLE wide DROP x, DROP y;
ALTER TABLE moving ATTACH PARTITION wide DEFAULT;
INSERT INTO moving SELECT 1, c FROM t WHERE id <= 20;
WITH moved AS (UPDATE moving SET k = 2 WHERE k = 1 RETURNING c, ue_update(:'t01', c) AS u)
SELECT count(*) FROM moved WHERE ue_decrypt(:'k1', u) = ue_decrypt(:'k0', c);
DROP TABLE moving;

-- It finds that column below joins, subqueries and unions.
SET enable_hashjoin = off;
SET enable_mergejoin = off;
SELECT * FROM reads('t', 'SELECT ue_update(t01, c) FROM t LEFT JOIN tokens ON id > 0');
RESET enable_hashjoin;
RESET enable_mergejoin;
SELECT * FROM reads('t', 'SELECT ue_update($1, c) FROM (SELECT id, c FROM t OFFSET 0) s WHERE id > 0');
SELECT * FROM reads('t', 'SELECT ue_update($1, c) FROM (SELECT c FROM t WHERE id < 0 UNION ALL SELECT c FROM t OFFSET 0) s');
SELECT * FROM reads('t', 'SELECT u FROM t, ue_update($1, c) u');

-- A cursor goes on across subtransactions and the session's own writes.
BEGIN;
DECLARE open CURSOR FOR SELECT ue_decrypt(:'k1', ue_update(:'t01', c)) FROM t;
SAVEPOINT s;
MOVE 99 IN open;
ROLLBACK TO s;
UPDATE t SET c = NULL;
FETCH 2 FROM open;
ROLLBACK;

-- Rows that would fail are no error until the statement reaches them.
CREATE TABLE bad AS SELECT id, CASE id
    WHEN 110 THEN ue_encrypt(ue_pubkey(:'stranger'), 'x')
    WHEN 111 THEN spent(c)
    WHEN 112 THEN ue_encrypt(ue_pubkey(:'twin'), 'x')
    WHEN 113 THEN NULL
    ELSE c END AS c, c AS good
FROM t;
SELECT count(ue_update(:'t01', c)) FROM bad WHERE id NOT IN (110, 111, 112);
SELECT id, left(failure(format('SELECT ue_update(t01, c) FROM bad, tokens WHERE id < 110 OR id = %s', id)), 17) FROM generate_series(110, 113) id;
CREATE ROLE regress_ue_reader;
GRANT SELECT, UPDATE ON bad TO regress_ue_reader;
ALTER TABLE bad ENABLE ROW LEVEL SECURITY;
CREATE POLICY sound ON bad USING (id NOT BETWEEN 110 AND 120);
SET ROLE regress_ue_reader;
UPDATE bad SET c = ue_update(:'t01', c), good = ue_update(:'t01', good);
RESET ROLE;
SELECT ue_epoch(good), count(*), count(*) FILTER (WHERE xmax <> 0) AS locked FROM bad GROUP BY 1 ORDER BY 1;
SELECT count(*) FROM bad WHERE id NOT BETWEEN 110 AND 120 AND ue_decrypt(:'k1', c) = id::text AND ue_decrypt(:'k1', good) = id::text;

-- It takes the predicate locks that the scan takes, and no more.
SET enable_seqscan = off;
SET enable_indexscan = off;
CREATE VIEW predicate_locks AS SELECT locktype, count(*), sum(page) AS pages FROM pg_locks
WHERE mode = 'SIReadLock' AND relation = 't'::regclass AND pid = pg_backend_pid() GROUP BY 1;
BEGIN ISOLATION LEVEL SERIALIZABLE;
SELECT count(u) FROM (SELECT ue_update(:'t01', c) u FROM t WHERE id > 0 LIMIT 150) s;
TABLE predicate_locks;
ROLLBACK;
BEGIN ISOLATION LEVEL SERIALIZABLE;
SELECT count(c) FROM (SELECT c FROM t WHERE id > 0 LIMIT 150) s;
TABLE predicate_locks;
ROLLBACK;
RESET enable_seqscan;
RESET enable_indexscan;

-- Arrays, and tenants' rows in turn, each with its own token.
CREATE TABLE arrays AS SELECT id, ARRAY[c, NULL, c] AS a FROM t;
UPDATE arrays SET a = ue_update_many(:'t01', a);
SELECT count(*) FROM arrays WHERE ue_decrypt(:'k1', a[1]) = id::text AND a[2] IS NULL AND ue_decrypt(:'k1', a[3]) = id::text AND a[1] <> a[3];
CREATE TABLE tenants AS SELECT tenant, ue_keygen() AS old FROM generate_series(0, 7) tenant;
ALTER TABLE tenants ADD new ue_secret_key, ADD token ue_token, ADD public_key ue_public_key;
UPDATE tenants SET new = ue_next_key(old);
UPDATE tenants SET token = ue_tokengen(old, new), public_key = ue_pubkey(old);
CREATE TABLE mixed AS SELECT id, ue_encrypt((SELECT public_key FROM tenants WHERE tenant = id % 8), id::text) AS c FROM generate_series(1, 200) id;
\set rotate_mixed 'UPDATE mixed SET c = ue_update((SELECT token FROM tenants WHERE tenant = id % 8), c)'
BEGIN;
SELECT values_read('tenants', :'rotate_mixed') / (SELECT max(pg_column_size(token)) / 3992 FROM tenants) AS tokens_read;
SELECT count(*) FROM mixed JOIN tenants ON tenant = id % 8 WHERE ue_decrypt(new, c) = id::text;
ROLLBACK;
SET ue.cache_size = 0;
SET ue.statement_cache_size = '100MB';
-- And where the tokens do not fit.
UPDATE mixed SET c = ue_update((SELECT token FROM tenants WHERE tenant = id % 8), c) WHERE id <= 60;
SELECT count(*) FROM mixed JOIN tenants ON tenant = id % 8 WHERE ue_decrypt(CASE WHEN id <= 60 THEN new ELSE old END, c) = id::text;

DROP VIEW predicate_locks;
DROP TABLE t, parts, inline, bad, arrays, tenants, mixed;
DROP FUNCTION values_read, reads, alone;
DROP ROLE regress_ue_reader;
