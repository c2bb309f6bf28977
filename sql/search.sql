\pset format unaligned
-- Epochs 0 to 4 of one keyring: no chain, a root, the same, a step, and a copy's other step.
SELECT k0 AS plain FROM keys \gset
SELECT ue_next_search_key(:'plain') AS s1 \gset
SELECT ue_next_key(:'s1') AS s2 \gset
SELECT ue_next_search_key(:'s2', 'ue192-aes') AS s3 \gset
SELECT ue_next_search_key(ue_next_key(:'s2'), 'ue128-aes') AS other \gset
SELECT (:'plain' || E'\n' || :'s1' || E'\n' || :'s2' || E'\n' || :'s3')::ue_secret_key AS ring \gset
CREATE TABLE chain AS SELECT :'s1'::ue_secret_key AS s1, :'s2'::ue_secret_key AS s2, :'s3'::ue_secret_key AS s3,
    :'other'::ue_secret_key AS other, :'ring'::ue_secret_key AS ring;
SELECT ue_describe(:'ring') -> 'format' AS format, jsonb_path_query_array(ue_describe(:'ring'), '$.keys[*].tag_steps') AS steps,
    ue_describe(ue_pubkey(:'s3')) -> 'format' AS public_format;
SELECT opcname, amvalidate(oid) FROM pg_opclass WHERE opcintype = 'ue_tag'::regtype;

-- The type.
SELECT ARRAY['ue-tag:000102030405060708090a0b0c0d0e0f'::ue_tag], ue_tag_send('ue-tag:000102030405060708090a0b0c0d0e0f');
SELECT a = b AS eq, a <> b AS ne, a < b AS lt, a <= b AS le, a > b AS gt, a >= b AS ge
FROM CAST('ue-tag:' || repeat('7', 32) AS ue_tag) a, unnest('{0,7,f}'::text[]) last, CAST('ue-tag:' || repeat('7', 31) || last AS ue_tag) b;
SELECT failure(format('SELECT %L::ue_tag', input)) FROM unnest(ARRAY['ada@example.com', '', repeat('0', 32),
    'ue-tag:' || repeat('0', 31), 'ue-tag:' || repeat('0', 33), 'ue-tag:' || repeat('A', 32), 'ue-tag:' || repeat('0', 32) || ' ']) input;

-- Values.
CREATE TABLE users (id int PRIMARY KEY, email ue_searchable CHECK (ue_tag_label(email) = 'users.email:casefold'));
CREATE UNIQUE INDEX by_email ON users (ue_tag(email));
INSERT INTO users SELECT i, ue_encrypt_searchable(:'s1', 'User' || i || '@Example.com', 'users.email:casefold', i::text)
FROM generate_series(1, 200) i;
INSERT INTO users VALUES (0, ue_encrypt_searchable(:'s1', '', 'users.email:casefold', '0')), (-1, ue_encrypt_searchable(:'s1', NULL, NULL));
ANALYZE users;
SELECT failure($$INSERT INTO users SELECT 201, ue_encrypt_searchable(s1, 'USER7@example.com', 'users.email:casefold') FROM chain$$);
SELECT failure($$INSERT INTO users SELECT 201, ue_encrypt_searchable(s1, 'x', 'users.email') FROM chain$$);
SELECT failure($$INSERT INTO users SELECT 201, ue_encrypt(ue_pubkey(s1), 'x') FROM chain$$);
SELECT ue_decrypt(:'s1', email, '7'), ue_tag_label(email), ue_describe(email) ->> 'tag' = ue_tag(email)::text AS described,
    ue_decrypt(:'s1', ue_untag(email), '7') AS untagged, ue_tag(ue_untag(email)), ue_tag_label(ue_untag(ue_untag(email))),
    ue_describe(ue_untag(email)) -> 'format' AS format
FROM users WHERE id = 7;
SELECT ue_describe(ue_encrypt_searchable(:'s1', 'x', '"\'))  ->> 'label' AS label,
    ue_tags(:'s1', 'x', 'a') && ue_tags(:'s1', 'x', 'b') AS across_labels, ue_tags(:'s1', 'x', 'a') && ue_tags(:'s1', 'X', 'a') AS across_case,
    cardinality(ue_tags(:'ring', 'x', 'a')) AS chains, ue_tags(:'s1', NULL, 'a');
SELECT failure(format('SELECT %s FROM chain, keys', call)) FROM unnest(ARRAY[
    $$ue_encrypt_searchable(k0, 'x', 'a')$$, $$ue_tags(k0, 'x', 'a')$$, $$ue_tags(s1, 'x', 'a:b')$$, $$ue_tags(s1, 'x', NULL)$$,
    $$ue_tags(NULL, 'x', 'a')$$, $$ue_encrypt_searchable(s1, 'x', 'a', NULL)$$, $$ue_tags(s1, repeat('x', 1025), 'a:casefold')$$,
    $$ue_encrypt_searchable(s1, repeat('x', 1048577), 'a')$$,
    $$flip(ue_encrypt_searchable(s1, 'x', 'a')::bytea, 50)::ue_ciphertext$$]) call;

-- Lookups.
CREATE FUNCTION found(key ue_secret_key) RETURNS bigint LANGUAGE sql RETURN (
    SELECT count(*) FROM generate_series(1, 200) i JOIN users ON ue_tag(email) = ANY (ue_tags(key, 'user' || i || '@example.COM', 'users.email:casefold'))
    WHERE id = i);
CREATE FUNCTION scan_of(query text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    plan jsonb;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT JSON) ' || query INTO plan;
    RETURN coalesce(jsonb_path_query_first(plan, '$.**."Index Name"') #>> '{}', 'no index');
END $$;
SELECT found(:'s1'), found(:'ring'), found(:'s3'), (SELECT id FROM users WHERE ue_tag(email) = ANY (ue_tags(:'s1', '', 'users.email:casefold'))) AS empty;
SELECT ue_publish('people', ue_pubkey(:'s1'));
SELECT ue_tags(:'ring', 'user7@example.com', 'users.email:casefold') AS tags \gset
SELECT format($$SELECT id FROM users WHERE ue_tag(email) = ANY (ue_lookup('people', %L, '[1,3]'))$$, :'tags') AS lookup \gset
:lookup;
SELECT scan_of(:'lookup');
SELECT failure(format('SELECT id FROM users WHERE ue_tag(email) = ANY (ue_lookup(%L, %L, %L))', name, :'tags', epochs))
FROM (VALUES ('people', '[0,1)'), ('people', '[2,3]'), ('people', 'empty'), ('people', NULL), ('nobody', '[1,1]'), (NULL, '[1,1]')) v (name, epochs);
-- The epochs alone do not tell another copy's key, or another keyring's, from the published one.
SELECT failure(format($$SELECT ue_lookup('people', %L, '[1,1]', ARRAY[NULL, %L])$$, :'tags', ue_describe(key) ->> 'key_id'))
FROM chain, keys, unnest(ARRAY[s1, twin, ue_next_key(stranger)]) key;
CREATE ROLE regress_reader;
GRANT SELECT ON users TO regress_reader;
ALTER TABLE users ENABLE ROW LEVEL SECURITY;
CREATE POLICY odd ON users USING (id % 2 = 1);
SET ROLE regress_reader;
:lookup;
SELECT scan_of(:'lookup'), found(:'s1');
RESET ROLE;
SET enable_mergejoin = off;
SELECT count(*) AS hash_joined FROM users a JOIN users b ON ue_tag(a.email) = ue_tag(b.email);
RESET enable_mergejoin;

-- An ordinary token keeps the tags, and one with steps moves them.  Both find every row half way.
SELECT d -> 'format' AS format, d ->> 'tags' AS tags FROM unnest(ARRAY[ue_tokengen(:'plain', :'s3'), ue_tokengen(:'s1', :'s2'),
    ue_tokengen(:'s1', :'s3'), ue_tokengen(:'s3', :'other')]) t, ue_describe(t) d;
UPDATE users SET email = ue_update(ue_tokengen(:'s1', :'s2'), email) WHERE id <= 100;
SELECT found(:'s1');
UPDATE users SET email = ue_update(ue_tokengen(:'s1', :'s3'), email, '0123456789abcdef') WHERE id > 100;
SELECT found(:'s1'), found(:'s3'), found(:'ring');

-- A duplicate that slips in meanwhile costs its row alone.
INSERT INTO users VALUES (201, ue_encrypt_searchable(:'s3', 'user7@example.com', 'users.email:casefold'));
CLUSTER users USING users_pkey;
SELECT ue_publish('people', ue_pubkey(:'s3'));
SELECT ue_tokengen(:'s2', :'s3') AS token \gset
\set VERBOSITY terse
CALL ue_rotate(:'token', '{users}');
\set VERBOSITY default
SELECT id, ctid FROM users WHERE ue_epoch(email) = 2;
DELETE FROM users WHERE id = 201;
CALL ue_rotate(:'token', '{users}');
SELECT found(:'s3'), count(*) FILTER (WHERE ue_decrypt(:'s3', email, id::text) = 'User' || id || '@Example.com') AS intact FROM users;

-- Tokens that cannot carry a tag take the untagged values, and say what is left.
CREATE TABLE mixed AS SELECT ARRAY[email::ue_ciphertext, ue_untag(email)] AS pair FROM users WHERE id = 7;
SELECT failure('UPDATE users SET email = ue_update(ue_tokengen(s3, other), email) FROM chain');
SELECT ue_tokengen(:'s3', :'other') AS token \gset
CALL ue_rotate(:'token', '{mixed}');
SELECT ue_epoch(pair[1]), ue_epoch(pair[2]) FROM mixed;
CREATE TABLE handed AS SELECT ue_encrypt_searchable(:'s1', 'x', 'a') AS c, ue_tokengen_public(:'s1', ue_pubkey(stranger)) AS token FROM keys;
SELECT failure('SELECT ue_update(token, c) FROM handed'), ue_decrypt(stranger, ue_update(token, ue_untag(c))) FROM handed, keys;
SELECT failure($$SELECT ue_replace_spent('users', 0, 100, ARRAY[email::ue_ciphertext], ARRAY[ue_encrypt_searchable(other, 'User7@Example.com', 'b', '7')])
    FROM users, chain WHERE id = 7$$);

-- A key that nobody saved.
SELECT failure(statement) FROM unnest(ARRAY[
    $$SELECT ue_pubkey(ue_next_search_key(s1)) FROM chain$$,
    $$SELECT ue_encrypt_searchable(label => 'a', value => 'x', key => ue_next_search_key(s1)) FROM chain$$,
    $$UPDATE handed SET c = ue_update(ue_tokengen(s1, k), c) FROM chain, ue_next_search_key(s1) k$$,
    $$UPDATE handed SET c = ue_encrypt_searchable(k, 'x', 'a') FROM chain, ue_next_search_key(s1) k$$]) statement;

DROP FUNCTION found, scan_of;
DROP TABLE users, mixed, handed, chain;
DROP ROLE regress_reader;
DELETE FROM ue_keys WHERE name = 'people';
DELETE FROM ue_key_owners WHERE name = 'people';
