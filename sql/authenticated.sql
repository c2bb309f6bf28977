\pset format unaligned
-- Epochs 0 and 1 in ue128-aes, and 2 and 3 in ue128-module.
CREATE TABLE authenticated (a0, a1, m2, m3) AS VALUES (
    'UE-SECRET-KEY:9XUBA4ELmZ0xk93PKQAAAAD4qUL88jLzCd+cqiT1R54tlS3C8OG4dr9LmYGwXLAXYHLUSOqBkJt5SMmTGTeoZU4BAH0a7uzhymxS1ztuiRC9JkJAkyFSVaCURgbhxT28U9tEo9TxxAnlmYPVhCioBGEwxQ=='::ue_secret_key,
    'UE-SECRET-KEY:9XUBA4ELmZ0xk93PKQEAAAB2SodGcQnTZPHFN9XlgJfEKEVckfAYTdglvHL5E8dVGdEjf1c/zB5c9VesqHzvRhsBAH0a7uzhymxS1ztuiRC9JkJAkyFSVaCURgbhxT28U9tE8NbSUOk9DZebwqmtjZm9OA=='::ue_secret_key,
    'UE-SECRET-KEY:9XUBA4cLmZ0xk93PKQIAAAAZoAPOw/uslpeTst9Vu+bA7yYwxivOp680zL2GiLqErjFtJVFymRsAWS6EYVhSmbwBAH0a7uzhymxS1ztuiRC9JkJAkyFSVaCURgbhxT28U9tEKvWoDAz57LCXj4SpmUdzHg=='::ue_secret_key,
    'UE-SECRET-KEY:9XUBA4cLmZ0xk93PKQMAAAAIjGZkfzbaA9jLdpZGsZfkYWQrEh0W9MsafdNwJx4eg+sUMUkznxhH2gnV7PTjL9IBAH0a7uzhymxS1ztuiRC9JkJAkyFSVaCURgbhxT28U9tES0sHSLB79nS/n9nC5RwEAQ=='::ue_secret_key);
SELECT * FROM authenticated \gset
SET jit = off;

SELECT d ->> 'kind' AS kind, d -> 'format' AS format, d -> 'authenticated' AS authenticated, d -> 'bytes' AS bytes
FROM unnest(ARRAY[ue_describe(ue_pubkey(:'m2')), ue_describe(ue_writer_key(:'m2')), ue_describe(ue_tokengen(:'m2', :'m3')),
    ue_describe(ue_encrypt(ue_writer_key(:'m2'), '900-00-0001')), ue_describe(ue_next_key(:'m3', 'ue192-aes'))]) d;
SELECT left(ue_writer_key(:'m2')::text, 14), ue_writer_key(k0)::bytea = ue_pubkey(k0)::bytea AS is_public_without_a_mac FROM keys;
SELECT failure($$SELECT replace(ue_writer_key(m2)::text, 'UE-WRITER-KEY', 'ue-public-key')::ue_public_key FROM authenticated$$);
SELECT failure($$SELECT ue_encrypt(ue_pubkey(m2), 'x') FROM authenticated$$);
SELECT failure($$SELECT ue_writer_key(ue_next_key(m2)) FROM authenticated$$);

-- Reading ahead meets a forged value in a row that the statement passes over, and then in one that it wants.
CREATE TABLE t AS SELECT i AS id, ue_encrypt_searchable(:'a0', i::text, 'c') AS c FROM generate_series(1, 200) i;
CREATE TABLE rotation AS SELECT ue_tokengen(:'a0', :'a1') AS token;
UPDATE t SET c = flip(c::bytea, 1000) WHERE id IN (70, 150);
CREATE TABLE in_order AS SELECT * FROM t ORDER BY id;
UPDATE in_order SET c = ue_update((TABLE rotation), c) WHERE id NOT IN (70, 150);
SELECT count(*) FROM in_order WHERE CASE WHEN ue_epoch(c) = 1 THEN ue_decrypt(:'a1', c) END = id::text;
SELECT failure('UPDATE t SET c = ue_update((TABLE rotation), c)');

-- The header says that the budget is spent, but the MAC comes first.
SELECT failure('SELECT ue_update((TABLE rotation), spent(c)) FROM t WHERE id = 1');

-- ue_rotate leaves just those two rows.
SELECT token FROM rotation \gset
CALL ue_rotate(:'token', '{t}');
SELECT id FROM t WHERE ue_epoch(c) = 0 ORDER BY id;
SET log_parameter_max_length_on_error = 64;
CALL ue_rotate(:'token', '{t}');
RESET log_parameter_max_length_on_error;

-- A hand-over checks the MAC, and drops it.  A second flip makes row 70 genuine again.
UPDATE rotation SET token = ue_tokengen_public(:'a0', (SELECT p0 FROM tokens));
UPDATE t SET c = flip(c::bytea, 1000) WHERE id = 70;
SELECT ue_decrypt(k0, handed), ue_describe(handed) -> 'format' AS format
FROM t, keys, ue_update((TABLE rotation), ue_untag(c)) handed WHERE id = 70;
SELECT failure('SELECT ue_update((TABLE rotation), ue_untag(c)) FROM t WHERE id = 150');
SELECT failure('SELECT ue_tokengen_public(k0, ue_writer_key(a1)) FROM keys, authenticated');

DROP TABLE authenticated, t, in_order, rotation;
