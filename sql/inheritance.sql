\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01, t12 FROM tokens \gset
CREATE ROLE regress_ue_owner;
CREATE SCHEMA s AUTHORIZATION regress_ue_owner;
SET search_path = s, public;
CREATE TABLE t (id int, c ue_ciphertext) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10) PARTITION BY LIST (id);
CREATE TABLE lowest (c ue_ciphertext, id int);
ALTER TABLE low ATTACH PARTITION lowest DEFAULT;
CREATE TABLE high PARTITION OF t FOR VALUES FROM (10) TO (20);
CREATE TABLE parent (id int, c ue_ciphertext);
CREATE TABLE child () INHERITS (parent);
INSERT INTO t SELECT id, ue_encrypt(p0, id::text) FROM tokens, generate_series(7, 11) id;
INSERT INTO child SELECT 20, ue_encrypt(p0, '20') FROM tokens;

-- A parent's statement triggers see its partitions' and children's rows.
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    RAISE NOTICE '% has %, rotating: %, as a superuser: %', TG_TABLE_NAME, (SELECT array_agg(id ORDER BY id) FROM changed),
        ue_rotating(), current_setting('is_superuser') = 'on' AND current_user = session_user;
    RETURN NULL;
END $$;
CREATE TRIGGER audit AFTER UPDATE ON t REFERENCING NEW TABLE AS changed EXECUTE FUNCTION audit();
CREATE TRIGGER audit AFTER UPDATE ON parent REFERENCING NEW TABLE AS changed EXECUTE FUNCTION audit();
CALL ue_rotate(:'t01');
-- No owner's code runs as a stronger one.
ALTER TABLE high OWNER TO regress_ue_owner;
CALL ue_rotate(:'t12');
SELECT count(*) FROM (TABLE t UNION ALL TABLE parent) s WHERE ue_decrypt(:'k2', c) = id::text;

-- Whatever joins a fenced table later is fenced too.
CREATE TABLE childless (id int, c ue_ciphertext) PARTITION BY LIST (id);
SELECT ue_publish('pii', ue_pubkey(:'k2'));
CALL ue_retire('pii');
CREATE TABLE created PARTITION OF t FOR VALUES FROM (20) TO (30);
CREATE TABLE first_born PARTITION OF childless DEFAULT;
CREATE TABLE attached (c ue_ciphertext, id int);
ALTER TABLE t ATTACH PARTITION attached FOR VALUES FROM (30) TO (40);
CREATE TABLE born () INHERITS (child);
CREATE TABLE adopted (LIKE parent);
ALTER TABLE adopted INHERIT parent;
SELECT name, left(failure(format('INSERT INTO %I (id, c) SELECT %s, ue_encrypt(p0, ''x'') FROM tokens', name, id)), 5), fenced
FROM (VALUES ('created', 20), ('first_born', 0), ('attached', 30), ('born', 0), ('adopted', 0)) v (name, id),
    ue_status(ARRAY[name::regclass]);
CREATE TABLE stale AS SELECT 40 AS id, ue_encrypt(p0, 'x') AS c FROM tokens;
ALTER TABLE t ATTACH PARTITION stale DEFAULT;
DROP TABLE stale;
ALTER TABLE t DETACH PARTITION attached;
ALTER TABLE t ATTACH PARTITION attached DEFAULT;
CALL ue_retire('pii');
SELECT count(*), count(DISTINCT conrelid) FROM pg_constraint WHERE conname LIKE 'ue\_fence%';

-- The names of these fences are cut alike, and the other table has them in the other order.
CREATE TABLE bills (id int, billing_address_of_the_account_holder_line1 ue_ciphertext, billing_address_of_the_account_holder_line2 ue_ciphertext)
    PARTITION BY LIST (id);
CREATE TABLE swapped (billing_address_of_the_account_holder_line2 ue_ciphertext, billing_address_of_the_account_holder_line1 ue_ciphertext, id int);
CREATE TABLE renamed (id int, x ue_ciphertext, y ue_ciphertext);
CALL ue_retire('pii');
ALTER TABLE renamed RENAME x TO billing_address_of_the_account_holder_line1;
ALTER TABLE renamed RENAME y TO billing_address_of_the_account_holder_line2;
ALTER TABLE bills ATTACH PARTITION swapped FOR VALUES IN (1);
ALTER TABLE bills ATTACH PARTITION renamed FOR VALUES IN (2);
SELECT conrelid::regclass, conname, right(attname, 5), coninhcount FROM pg_constraint JOIN pg_attribute ON (attrelid, attnum) = (conrelid, conkey[1])
WHERE conrelid = ANY ('{bills, swapped, renamed}'::regclass[]) ORDER BY 1, 3;
-- A child's own fence gives way to the one of a parent that is fenced later.
CREATE TABLE late (id int, c ue_ciphertext) PARTITION BY LIST (id);
ALTER TABLE t DETACH PARTITION attached;
ALTER TABLE late ATTACH PARTITION attached DEFAULT;
CALL ue_retire('pii');
SELECT conname, coninhcount FROM pg_constraint WHERE conrelid = 'attached'::regclass;
CALL ue_unretire('pii');
SELECT bool_or(fenced) FROM ue_status();

-- A default under an old key would fail every INSERT that uses it.
SELECT ue_encrypt(p0, 'x') AS old, ue_encrypt(ue_pubkey(:'k2'), 'x') AS current FROM tokens \gset
CREATE DOMAIN secret AS ue_ciphertext DEFAULT :'old';
CREATE TABLE defaults (
    plain ue_ciphertext DEFAULT :'old', listed ue_ciphertext[] DEFAULT ARRAY[:'current', :'old']::ue_ciphertext[],
    as_text ue_ciphertext DEFAULT :'old'::text::ue_ciphertext, fine ue_ciphertext DEFAULT :'current', note text DEFAULT 'ue:');
CALL ue_retire('pii');

SET client_min_messages = warning;
DROP SCHEMA s CASCADE;
DROP ROLE regress_ue_owner;
TRUNCATE ue_keys, ue_oldest_keys, ue_events;
