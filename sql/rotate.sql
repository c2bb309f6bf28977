\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01, t12 FROM tokens \gset
CREATE FUNCTION old(value text) RETURNS ue_ciphertext LANGUAGE sql RETURN (SELECT ue_encrypt(p0, value) FROM tokens);
TRUNCATE ue_rotations;
CREATE SCHEMA s;
SET search_path = s, public;

-- Every kind of table and column that it can rewrite.
CREATE TABLE "No key; ""odd"" name" ("a b" ue_ciphertext, dropped ue_ciphertext, b ue_ciphertext, theirs ue_ciphertext);
ALTER TABLE "No key; ""odd"" name" DROP dropped;
INSERT INTO "No key; ""odd"" name" SELECT old('a'), CASE WHEN i > 1 THEN old('b') END, ue_encrypt(ue_pubkey(:'stranger'), 't') FROM generate_series(1, 3) i;
CREATE TABLE parted (id int, c ue_ciphertext) PARTITION BY HASH (id);
CREATE TABLE part0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE part1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO parted SELECT i, old(i::text) FROM generate_series(1, 100) i;
CREATE TABLE parent (c ue_ciphertext, copy ue_ciphertext GENERATED ALWAYS AS (c) STORED);
CREATE UNLOGGED TABLE child (extra ue_ciphertext) INHERITS (parent);
INSERT INTO parent VALUES (old('p'));
INSERT INTO child (c, extra) VALUES (old('c'), old('e'));
CREATE DOMAIN secret AS ue_ciphertext CHECK (ue_suite(VALUE) = 'ue128-aes');
CREATE DOMAIN secrets AS ue_ciphertext[];
CREATE TABLE shapes (d secret NOT NULL, a ue_ciphertext[], ad secret[], da secrets);
INSERT INTO shapes VALUES (old('d'), ARRAY[[old('1'), NULL], [ue_encrypt(ue_pubkey(:'stranger'), 't'), old('4')]], ARRAY[old('ad')], ARRAY[old('da')]), (old('d'), '{}', NULL, '{NULL}');
CREATE TABLE added (id int);
INSERT INTO added VALUES (1), (2);
SELECT old('default') AS default_value \gset
ALTER TABLE added ADD c ue_ciphertext DEFAULT :'default_value';
CREATE TABLE empty (c ue_ciphertext);

CALL ue_rotate(:'t01', '{parted}', batch_size => 7);
SELECT count(*), count(DISTINCT xmin::text) > 10 AS in_batches FROM parted WHERE ue_decrypt(:'k1', c) = id::text;
CALL ue_rotate(:'t01');
CALL ue_rotate(:'t01');
SELECT relation, attribute, keyring, epoch, n_values, updates_left, fenced FROM ue_status();
SELECT ctid, ue_decrypt(:'k1', "a b"), ue_decrypt(:'k1', b), ue_decrypt(:'stranger', theirs) FROM "No key; ""odd"" name";
SELECT ue_decrypt(:'k1', d), array_dims(a), a[1][2], ue_decrypt(:'stranger', a[2][1]), ue_decrypt(:'k1', a[2][2]), ue_decrypt(:'k1', ad[1]), ue_decrypt(:'k1', da[1]) FROM shapes;
SELECT ue_decrypt(:'k1', c), ue_decrypt(:'k1', copy) FROM parent UNION ALL SELECT ue_decrypt(:'k1', c), NULL FROM added;
SELECT state, old_epoch, epoch, rotated, remaining FROM ue_progress ORDER BY started_at;

-- Bad calls.
BEGIN;
CALL ue_rotate(:'t01');
ROLLBACK;
CALL ue_rotate(NULL);
CALL ue_rotate(:'t01', '{keys}');
CALL ue_rotate(:'t01', '{parted, NULL}');
CALL ue_rotate(:'t01', batch_size => 0);
CALL ue_rotate(:'t01', max_rate => 0);
SELECT ue_rewritten('(0,1)', 0, old('x'));
SELECT ue_replace_spent('part0', 0, 1, ARRAY[old('x')], ARRAY[ue_encrypt(p1, 'y')]) FROM tokens;

-- From PL/pgSQL, at any isolation level.
SET default_transaction_isolation = serializable;
DO $$
DECLARE
    token ue_token := (SELECT t12 FROM tokens);
    rotated bigint;
    remaining bigint;
BEGIN
    CALL ue_rotate(token, '{parted}', rotated => rotated, remaining => remaining);
    RAISE NOTICE 'rotated %, remaining %', rotated, remaining;
END $$;
RESET default_transaction_isolation;
SET client_min_messages = warning;
DROP SCHEMA s CASCADE;
CREATE SCHEMA s;

-- What it cannot rewrite is reported, and counts as remaining.
CREATE TABLE source AS SELECT old('x') AS c UNION ALL SELECT spent(old('spent'));
CREATE MATERIALIZED VIEW snapshot AS SELECT c FROM source LIMIT 1;
CREATE TYPE pair AS (id int, c ue_ciphertext);
CREATE TYPE span AS RANGE (subtype = ue_ciphertext);
CREATE TABLE nested AS SELECT ARRAY[(1, old('x'))::pair] AS pairs, span_multirange(span(old('x'), NULL)) AS spans;
CREATE TABLE ruled AS SELECT old('x') AS c;
CREATE RULE nothing AS ON UPDATE TO ruled DO INSTEAD NOTHING;
CREATE TABLE checked (c ue_ciphertext CHECK (ue_epoch(c) = 0));
INSERT INTO checked VALUES (old('x'));
CALL ue_rotate(:'t01');
CALL ue_rotate(:'t12', '{source}');
CREATE FOREIGN DATA WRAPPER nowhere;
CREATE SERVER nowhere FOREIGN DATA WRAPPER nowhere;
CREATE FOREIGN TABLE remote (c ue_ciphertext) SERVER nowhere;
CALL ue_rotate(:'t01', '{remote}');
SELECT relation, n_values FROM ue_status('{remote}');
DROP SCHEMA s CASCADE;
DROP FOREIGN DATA WRAPPER nowhere CASCADE;
DROP FUNCTION old;
