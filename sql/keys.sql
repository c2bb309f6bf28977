\pset format unaligned
SELECT * FROM keys \gset
SELECT suite, ue_describe(ue_keygen(suite)) ->> 'suite' = suite AS as_asked
FROM unnest('{ue128-aes,ue128-shake,ue192-aes,ue192-shake,ue256-aes,ue256-shake}'::text[]) suite;
SELECT d -> 'epoch', d -> 'suite', d -> 'keyring' = ue_describe(:'k0') -> 'keyring', jsonb_array_length(d -> 'keys')
FROM unnest(ARRAY[ue_describe(ue_next_key(:'k0')), ue_describe(ue_next_key((:'k2' || E'\n' || :'k0')::ue_secret_key, 'ue192-shake'))]) d;
SELECT failure($$SELECT ue_keygen('rot13')$$);
SELECT failure('SELECT ue_keygen(NULL)');
SELECT failure('SELECT ue_pubkey(NULL)');
SELECT failure('SELECT ue_tokengen(k0, NULL) FROM keys');
SELECT failure('SELECT ue_tokengen_public(k0, NULL) FROM keys');

-- A token starts from the newest key that is older than its target.
SELECT (:'k0' || E'\n' || :'k1' || E'\n' || :'k2') AS all_keys \gset
SELECT ue_tokengen(:'all_keys', :'all_keys')::bytea = t12::bytea, ue_tokengen(:'all_keys', :'k1')::bytea = t01::bytea FROM tokens;
SELECT failure('SELECT ue_tokengen(k1, k0) FROM keys');
SELECT failure('SELECT ue_tokengen(k1, twin) FROM keys');
SELECT failure('SELECT ue_tokengen(stranger, k1) FROM keys');
SELECT failure($$SELECT ue_pubkey((k1::text || E'\n' || twin::text)::ue_secret_key) FROM keys$$);

-- What a call site remembers follows its arguments.
SELECT ue_describe(ue_pubkey(k)) -> 'epoch' AS epoch FROM keys, unnest(ARRAY[k0, k0, k1, k0]) k;
SELECT ue_describe(ue_tokengen(k, k2)) -> 'old_epoch' AS old_epoch FROM keys, unnest(ARRAY[k0, k1, k1, k0]) k;

-- A key that nobody saved.
CREATE TABLE t AS SELECT ue_encrypt(p0, 'kept') AS c FROM tokens;
SELECT ue_pubkey(ue_keygen());
SELECT failure('SELECT ue_pubkey((SELECT ue_keygen())::text::ue_secret_key)');
SELECT failure('UPDATE t SET c = ue_update(ue_tokengen(k0, ue_next_key(k0)), c) FROM keys');
SELECT failure('SELECT ue_tokengen_public(k0, ue_pubkey(ue_next_key(k0))) FROM keys');
SELECT failure('WITH n AS (SELECT k0, ue_next_key(k0) k FROM keys) UPDATE t SET c = ue_update(ue_tokengen(k0, k), c) FROM n');
SELECT failure($$UPDATE t SET c = ue_encrypt(ue_pubkey(k), 'x') FROM ue_keygen() k$$);
CALL ue_rotate(ue_tokengen(:'k0', ue_next_key(:'k0')));
SELECT ue_decrypt(:'k0', c) FROM t;
-- One that the statement stores is fine.
CREATE TABLE saved (k ue_secret_key);
WITH n AS (INSERT INTO saved SELECT ue_next_key(:'k0') RETURNING k)
UPDATE t SET c = ue_update(ue_tokengen(:'k0', k), c) FROM n;
SELECT ue_decrypt(k, c) FROM t, saved;
-- It follows the new key through the statement.
\set new_key '(SELECT k0, ue_next_key(k0) n FROM keys) s'
\set rotate 'UPDATE t SET c = ue_update(ue_tokengen(k0, n), c)'
CREATE TABLE log (entry text);
CREATE TABLE accounts (id int PRIMARY KEY, k ue_secret_key, c ue_ciphertext);
SELECT what, left(failure('EXPLAIN ' || format(statement, :'rotate', :'new_key')), 8) AS outcome FROM (VALUES
    ('dropped by a SELECT', 'WITH u AS (%s FROM %s RETURNING 1) SELECT count(*) FROM u'),
    ('returned, then dropped', 'WITH u AS (%s FROM %s RETURNING n) SELECT count(n) FROM u'),
    ('the old key returned', '%s FROM %s RETURNING k0'),
    ('the public key returned', '%s FROM %s RETURNING ue_pubkey(n)::text'),
    ('something else stored', 'WITH l AS (INSERT INTO log VALUES (now())) %s FROM %s'),
    ('another new key stored', 'WITH l AS (INSERT INTO saved SELECT ue_next_key(k0) FROM keys) %s FROM %s'),
    ('moved', 'WITH d AS (DELETE FROM t RETURNING c) INSERT INTO t SELECT ue_update(ue_tokengen(k0, n), c) FROM d, %2$s'),
    ('upsert', $$INSERT INTO accounts (id, c) SELECT 1, ue_encrypt(ue_pubkey(n), 'x') FROM %2$s ON CONFLICT (id) DO UPDATE SET c = excluded.c$$),
    ('MERGE', 'MERGE INTO t USING %2$s ON true WHEN MATCHED THEN UPDATE SET c = ue_update(ue_tokengen(k0, n), c)'),
    ('returned', '%s FROM %s RETURNING n'),
    ('returned as text', 'WITH u AS (%s FROM %s RETURNING n::text AS key) SELECT DISTINCT key FROM u'),
    ('returned beside', 'WITH s AS (TABLE keys), n AS (SELECT k0, ue_next_key(k0) n FROM s), u AS (%s FROM n) SELECT (SELECT n FROM n)'),
    ('stored as JSON', 'WITH s AS (SELECT * FROM %2$s), l AS (INSERT INTO log SELECT to_json(s) FROM s) %1$s FROM s'),
    ('stored in the row', 'UPDATE accounts SET k = n, c = ue_update(ue_tokengen(k0, n), c) FROM %2$s'),
    ('inserted by MERGE', $$MERGE INTO accounts USING %2$s ON id = 1 WHEN NOT MATCHED THEN INSERT VALUES (1, n, ue_encrypt(ue_pubkey(n), 'x'))$$),
    ('stored by MERGE', 'MERGE INTO accounts USING %2$s ON true WHEN MATCHED THEN UPDATE SET k = n, c = ue_update(ue_tokengen(k0, n), c)')
) v (what, statement);

SELECT failure(format('CREATE INDEX ON t (ue_decrypt(%L, c))', :'k0'));
DROP TABLE t, saved, log, accounts;
