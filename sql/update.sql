\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01 FROM tokens \gset
CREATE TABLE t (id int PRIMARY KEY, c ue_ciphertext);
INSERT INTO t SELECT i, ue_encrypt(ue_pubkey(:'k0'), repeat('x', i), envelope => i % 10 = 0) FROM generate_series(0, 199) i;
INSERT INTO t VALUES (-1, NULL);
CREATE VIEW intact AS
SELECT ue_epoch(c) AS epoch, min(ue_updates_left(c)) AS updates_left, count(*) FROM t, keys
WHERE ue_decrypt(concat_ws(E'\n', k0, k1, k2)::ue_secret_key, c) = repeat('x', id) GROUP BY 1;

-- Bad tokens change nothing.
UPDATE t SET c = ue_update((SELECT t01 FROM tokens WHERE false), c);
SELECT failure('UPDATE t SET c = ue_update(t12, c) FROM tokens');
SELECT failure($$SELECT ue_update(t01, ue_encrypt(ue_pubkey(stranger), 'x')) FROM tokens, keys$$);
SELECT failure($$SELECT ue_update(t01, ue_encrypt(ue_pubkey(twin), 'x')) FROM tokens, keys$$);
SELECT ue_update(t01, spent(c)) FROM t, tokens WHERE id = 3;
SELECT ue_updates_left(spent(c)), ue_decrypt(:'k0', spent(c)) FROM t WHERE id = 3;
SELECT ue_update(NULL, NULL), ue_update(NULL, NULL, NULL), ue_update_many(NULL, NULL);
TABLE intact;

-- The seeded form is a function of its arguments.
SELECT ue_update(t01, c, 'sixteen bytes...') = ue_update(t01, c, 'sixteen bytes...') AS same_seed,
    ue_update(t01, c, 'sixteen bytes...') = ue_update(t01, c, 'sixteen bytes..!') AS other_seed,
    ue_update(t01, c) = ue_update(t01, c) AS no_seed,
    ue_decrypt(:'k1', ue_update(t01, c, 'sixteen bytes...'))
FROM t, tokens WHERE id = 3;
SELECT failure($$SELECT ue_update(t01, c, 'short') FROM t, tokens$$);
SELECT failure('SELECT ue_update(t01, c, NULL) FROM t, tokens');
SELECT md5(ue_update(t01, c, 'sixteen bytes...')::bytea) AS fast FROM t, tokens WHERE id = 199 \gset
SET ue.kernel = portable;
SELECT ue_kernel(), md5(ue_update(t01, c, 'sixteen bytes...')::bytea) = :'fast' FROM t, tokens WHERE id = 199;
RESET ue.kernel;
SELECT failure('SET ue.kernel = abacus');

-- Arrays keep their shape, order and NULLs.
SELECT array_dims(a), ARRAY(SELECT ue_decrypt(:'k1', c) FROM unnest(a) c)
FROM tokens, ue_update_many(t01, ARRAY[[ue_encrypt(p0, 'a'), NULL], [ue_encrypt(p1, 'c'), ue_encrypt(p0, 'd')]]) a;
SELECT ue_update_many(t01, '{}'), ue_update_many(t01, '[5:5]={NULL}') FROM tokens;
SELECT count(*) FROM unnest(ue_update_many(:'t01', ARRAY(SELECT c FROM t ORDER BY id))) WITH ORDINALITY u (c, n)
WHERE ue_decrypt(:'k1', c) = repeat('x', n::int - 2);
SELECT failure('SELECT ue_update_many(NULL, ARRAY[c]) FROM t');

UPDATE t SET c = ue_update(:'t01', c);
TABLE intact;

-- Running it again changes nothing, and writes nothing to TOAST.
SELECT reltoastrelid::regclass AS toast FROM pg_class WHERE relname = 't' AND relnamespace = 'public'::regnamespace \gset
SELECT max(chunk_id) AS newest_chunk FROM :toast \gset
PREPARE rotate (ue_token) AS UPDATE t SET c = ue_update($1, c);
EXECUTE rotate(:'t01');
SELECT max(chunk_id) = :newest_chunk AS same_chunks FROM :toast;

-- Without a cache, and with the token kept as text.
SET ue.cache_size = 0;
CREATE TABLE token_text AS SELECT t12::text FROM tokens;
UPDATE t SET c = ue_update((TABLE token_text)::ue_token, c);
SELECT max(chunk_id) = :newest_chunk AS same_chunks FROM :toast;
EXECUTE rotate(:'t01');
TABLE intact;
RESET ue.cache_size;

-- A hand-over, and a change of suite.
SELECT ue_next_key(:'k2', 'ue256-shake') AS k3 \gset
SELECT count(*) FILTER (WHERE ue_decrypt(:'stranger', ue_update(ue_tokengen_public(:'k2', ue_pubkey(:'stranger')), c)) = repeat('x', id)) AS handed_over,
    count(*) FILTER (WHERE ue_decrypt(:'k3', ue_update(ue_tokengen(:'k2', :'k3'), c)) = repeat('x', id)) AS raised
FROM t WHERE id BETWEEN 0 AND 19;
DROP VIEW intact;
DROP TABLE t, token_text;
