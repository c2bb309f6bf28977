\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT v, ue_decrypt(:'k0', ue_encrypt(p0, v)) AS full, ue_decrypt(:'k0', ue_encrypt(p0, v, 'é', true), 'é') AS envelope
FROM tokens, unnest(ARRAY['secret', '', NULL, 'Zoë 東京 🔑', E'\\x00']) v;
SELECT ue_decrypt_bytea(:'k0', ue_encrypt_bytea(p0, '\x00ff')), ue_decrypt_bytea(:'k0', ue_encrypt(p0, 'é')) FROM tokens;
SELECT count(DISTINCT ue_encrypt(p0, 'the same')) FROM tokens, generate_series(1, 200);

-- Decryption picks the key that the value names.
SELECT ue_decrypt((:'stranger' || E'\n' || :'k1' || E'\n' || :'k0')::ue_secret_key, ue_encrypt(p, 'found')) FROM tokens, unnest(ARRAY[p0, p1]) p;
-- More keys in one statement than it keeps at once.
CREATE TABLE tenants AS SELECT i, ue_keygen() AS k FROM generate_series(1, 20) i;
SELECT count(*) FROM generate_series(1, 2) round, LATERAL (SELECT * FROM tenants OFFSET 0 * round) t
WHERE ue_decrypt(k, ue_encrypt(ue_pubkey(k), i::text)) = i::text;
DROP TABLE tenants;

-- A NULL value gives NULL.  Any other NULL is an error.
SELECT ue_encrypt(NULL, NULL, NULL, NULL), ue_decrypt(NULL, NULL, NULL), ue_decrypt_bytea(NULL, NULL);
CREATE TABLE t AS SELECT ue_encrypt(p0, 'secret', '7') AS c FROM tokens;
SELECT failure($$SELECT ue_encrypt(NULL, 'x')$$);
SELECT failure($$SELECT ue_encrypt(p0, 'x', NULL) FROM tokens$$);
SELECT failure($$SELECT ue_encrypt(p0, 'x', '', NULL) FROM tokens$$);
SELECT failure('SELECT ue_decrypt(NULL, c) FROM t');
SELECT failure('SELECT ue_decrypt(k0, c, NULL) FROM t, keys');

-- Each cause has its own message and SQLSTATE.
SELECT failure($$SELECT ue_decrypt(k1, c, '7') FROM t, keys$$);
SELECT failure($$SELECT ue_decrypt(k0, c, '8') FROM t, keys$$);
SELECT failure($$SELECT ue_decrypt(k0, c) FROM t, keys$$);
SELECT failure($$SELECT ue_decrypt(k0, flip(c::bytea, 3001)::ue_ciphertext, '7') FROM t, keys$$);
SELECT failure($$SELECT ue_decrypt(k0, ue_encrypt_bytea(p0, '\xff')) FROM tokens, keys$$);
SELECT failure($$SELECT ue_decrypt(k0, ue_encrypt_bytea(p0, '\x610062')) FROM tokens, keys$$);
DROP TABLE t;

-- The limits.
SELECT ue_decrypt(:'k0', ue_encrypt(p0, repeat('x', 1048576))) = repeat('x', 1048576) FROM tokens;
SELECT ue_encrypt(p0, repeat('x', 1048577)) FROM tokens;
SELECT length(ue_decrypt(:'k0', ue_encrypt(p0, repeat('x', 1048577), envelope => true))) FROM tokens;
