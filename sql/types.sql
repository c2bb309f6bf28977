\pset format unaligned
SELECT * FROM keys \gset
CREATE TABLE objects AS SELECT k0, p0, t01, ue_encrypt(p0, 'x') AS c FROM keys, tokens;

-- Text and bytea forms come back the same.
SELECT split_part(k0::text, ':', 1), k0::text::ue_secret_key::bytea = k0::bytea FROM objects
UNION ALL SELECT split_part(p0::text, ':', 1), p0::text::ue_public_key::bytea = p0::bytea FROM objects
UNION ALL SELECT split_part(t01::text, ':', 1), t01::bytea::ue_token::text = t01::text FROM objects
UNION ALL SELECT split_part(c::text, ':', 1), c::text::ue_ciphertext::bytea::ue_ciphertext = c FROM objects;
INSERT INTO objects SELECT k0::bytea, p0::bytea, t01::bytea, ue_ciphertext_send(c) FROM objects;

-- The wrong kind is named, and rejected input is not repeated.
SELECT failure('SELECT p0::text::ue_token FROM objects');
SELECT failure('SELECT k0::bytea::ue_ciphertext FROM objects');
SELECT failure('SELECT t01::text::ue_secret_key FROM objects');
SELECT failure('SELECT c::bytea::ue_public_key FROM objects');
SELECT failure($$INSERT INTO objects (c) VALUES ('123-45-6789')$$);
SELECT failure($$INSERT INTO objects (c) VALUES ('')$$);
SELECT failure($$INSERT INTO objects (c) VALUES ('123-45-6789'::bytea)$$);
SELECT failure($$INSERT INTO objects (c) SELECT '123-45-6789'::text$$);

-- Damage.
SELECT failure('SELECT substr(t01::bytea, 1, 5000000)::ue_token FROM objects');
SELECT failure('SELECT left(t01::text, -1)::ue_token FROM objects');
SELECT failure('SELECT flip(t01::bytea, 5000000)::ue_token FROM objects');
SELECT failure('SELECT flip(p0::bytea, 1000)::ue_public_key FROM objects');
SELECT failure('SELECT flip(c::bytea, 20)::ue_ciphertext FROM objects');
SELECT failure('SELECT flip(c::bytea, 3)::ue_ciphertext FROM objects');
SELECT failure($$SELECT (E'# keys\n' || left(k0::text, -1))::ue_secret_key FROM objects$$);
-- A cast that remembers a good token still refuses a bad one with the same header.
SELECT failure('SELECT count(b::ue_token) FROM tokens, unnest(ARRAY[t01::bytea, flip(t01::bytea, 5000000)]) b');

-- Public facts.
SELECT ue_epoch(c), ue_updates_left(c), ue_keyring(c), ue_key_id(c), ue_suite(c) FROM objects LIMIT 1;
SELECT unnest(ARRAY[ue_describe(p0), ue_describe(t01), ue_describe(c)]) FROM objects LIMIT 3;
SELECT ue_describe(E'# a key file\n\n' || :'k1' || E'\r\n' || :'k0');
SELECT ue_describe(:'k0') = ue_describe(k0), ue_describe(c::text) = ue_describe(c) FROM objects LIMIT 1;

-- Equality is bytewise, by sorting and by hashing.
INSERT INTO objects (c) SELECT ue_encrypt(p0, 'x') FROM tokens;
SELECT count(DISTINCT c), (SELECT count(*) FROM (SELECT FROM objects GROUP BY c) g) FROM objects;
CREATE INDEX ON objects USING hash (c);
SELECT attstorage, pg_column_compression(c), pg_column_size(c) FROM pg_attribute, objects
WHERE attrelid = 'objects'::regclass AND attname = 'c' LIMIT 1;
DROP TABLE objects;
