\pset format unaligned
SELECT k0 AS paper FROM keys \gset
SELECT ue_keygen('ue128-module') AS m0 \gset
SELECT ue_next_key(:'m0') AS m1 \gset
SELECT ue_next_key(:'m1', 'ue192-module') AS m2 \gset
SELECT ue_next_key(:'m2', 'ue128-module') AS m3 \gset
SELECT ue_tokengen(:'m0', :'m1') AS t01 \gset
SET jit = off;

SELECT d ->> 'kind' AS kind, d -> 'format' AS format, d ->> 'suite' AS suite, d -> 'bytes' AS bytes, d -> 'updates_left' AS budget
FROM unnest(ARRAY[:'m0', :'m2']::ue_secret_key[]) key, unnest(ARRAY[ue_describe(key), ue_describe(ue_pubkey(key)),
    ue_describe(ue_encrypt(ue_pubkey(key), '900-00-0001'))]) d;
SELECT length(ue_tokengen(:'m0', :'m1')::bytea), length(ue_tokengen(:'m1', :'m2')::bytea), length(ue_tokengen(:'m2', :'m3')::bytea);

-- A short value stays in its row, and the table takes under 2,100 bytes for it.
CREATE TABLE t (id int PRIMARY KEY, c ue_ciphertext);
INSERT INTO t SELECT i, ue_encrypt(ue_pubkey(:'m0'), lpad(i::text, 11)) FROM generate_series(1, 4000) i;
SELECT pg_relation_size(reltoastrelid) AS in_toast, pg_total_relation_size(oid) / 4000 <= 2100 AS is_small FROM pg_class WHERE oid = 't'::regclass;

-- Each way of rotating, up a level and down again.
UPDATE t SET c = ue_update(:'t01', c);
UPDATE t SET c = ue_update(ue_tokengen(:'m1', :'m2'), c, 'sixteen bytes...');
CALL ue_rotate(ue_tokengen(:'m2', :'m3'), '{t}');
SELECT ue_suite(c), ue_updates_left(c), count(*) FROM t WHERE ue_decrypt(:'m3', c) = lpad(id::text, 11) GROUP BY 1, 2;

-- It reads no row ahead.  These values are two chunks long.
CREATE TABLE long AS SELECT ue_encrypt(ue_pubkey(:'m0'), repeat('x', 200)) AS c FROM generate_series(1, 200);
SELECT indexrelid AS chunks FROM pg_class, pg_index WHERE indrelid = reltoastrelid AND oid = 'long'::regclass \gset
BEGIN;
SELECT count(u) FROM (SELECT ue_update(:'t01', c) u FROM long LIMIT 100) s;
SELECT pg_stat_get_xact_tuples_fetched(:chunks) / 2 AS values_read;
COMMIT;

-- No token leads to the other family, and none is public.
SELECT ue_next_key(:'paper', 'ue128-module') AS after_paper, ue_next_key(:'m0', 'ue128-aes') AS after_module \gset
SELECT failure(format('SELECT ue_tokengen(%L, %L)', old, new)) FROM (VALUES (:'paper', :'after_paper'), (:'m0', :'after_module')) v (old, new);
SELECT failure(format('SELECT ue_tokengen_public(%L, ue_pubkey(%L))', old, new)) FROM (VALUES (:'paper', :'m0'), (:'m0', :'paper'), (:'m0', :'m1')) v (old, new);
-- So any value may be replaced by one of the other family, but not by one of its own.
SELECT failure(format($$SELECT ue_replace_spent('t', 0, 0, ARRAY[ue_encrypt(ue_pubkey(%L), 'x')], ARRAY[ue_encrypt(ue_pubkey(%L), 'x')])$$, :'m0', new))
FROM unnest(ARRAY[:'after_module', :'m1']) new;

-- Version 3 does not mean that a value has a tag.
SELECT ue_next_search_key(:'m3') AS s \gset
SELECT ue_tag(c) IS NOT NULL AS tagged, ue_describe(c) ->> 'label' AS label, length(c::bytea) - length(ue_untag(c)::bytea) AS tag_bytes, ue_decrypt(:'s', ue_untag(c))
FROM unnest(ARRAY[ue_encrypt(ue_pubkey(:'s'), 'a'), ue_encrypt_searchable(:'s', 'b', 't.c')]) c;

-- Tenants in turn, of both families, and more of them than the statement keeps.
CREATE TABLE tenants AS SELECT tenant, ue_keygen(CASE tenant WHEN 7 THEN 'ue128-aes' ELSE 'ue128-module' END) AS old FROM generate_series(0, 299) tenant;
ALTER TABLE tenants ADD PRIMARY KEY (tenant), ADD new ue_secret_key, ADD token ue_token;
UPDATE tenants SET new = ue_next_key(old);
UPDATE tenants SET token = ue_tokengen(old, new);
CREATE TABLE mixed AS SELECT id, (SELECT ue_encrypt(ue_pubkey(old), id::text) FROM tenants WHERE tenant = id % 300) AS c FROM generate_series(1, 1200) id;
SELECT indexrelid AS chunks FROM pg_class, pg_index WHERE indrelid = reltoastrelid AND oid = 'tenants'::regclass \gset
SELECT sum((pg_column_size(token) + 1995) / 1996 + 2) AS all_chunks FROM tenants \gset
\c
SET ue.cache_size = 0;
SET ue.statement_cache_size = '110MB';
BEGIN;
UPDATE mixed SET c = ue_update((SELECT token FROM tenants WHERE tenant = id % 300), c);
SELECT pg_stat_get_xact_tuples_fetched(:chunks) / (:all_chunks * 1.0) BETWEEN 0.9 AND 1.1 AS each_token_is_read_once;
SELECT count(*) FROM mixed WHERE ue_decrypt((SELECT new FROM tenants WHERE tenant = id % 300), c) = id::text;
ROLLBACK;
SET ue.statement_cache_size = '10MB';
UPDATE mixed SET c = ue_update((SELECT token FROM tenants WHERE tenant = id % 300), c);
SELECT count(*) FROM mixed WHERE ue_decrypt((SELECT new FROM tenants WHERE tenant = id % 300), c) = id::text;

DROP TABLE t, long, tenants, mixed;
