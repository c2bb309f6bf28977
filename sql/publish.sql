\pset format unaligned
SELECT * FROM keys \gset
CREATE ROLE regress_ue_alice;
CREATE ROLE regress_ue_bob;
SET ROLE regress_ue_alice;
SELECT ue_publish('pii', ue_pubkey(:'k0'));
RESET ROLE;
GRANT EXECUTE ON FUNCTION ue_publish TO regress_ue_alice, regress_ue_bob;

SET ROLE regress_ue_alice;
SELECT ue_current_key('pii');
SELECT ue_publish('pii', ue_pubkey(:'k0')), ue_publish('pii', ue_pubkey(:'k0'));
-- One call site follows a publication within the transaction, and its rollback.
DO $$
BEGIN
    FOR i IN 1 .. 3 LOOP
        BEGIN
            IF i = 2 THEN PERFORM ue_publish('pii', p1) FROM tokens; END IF;
            RAISE NOTICE 'epoch %', ue_describe(ue_current_key('pii')) -> 'epoch';
            RAISE division_by_zero;
        EXCEPTION WHEN division_by_zero THEN
        END;
    END LOOP;
END $$;
SELECT ue_publish('pii', ue_pubkey(:'k1'));
SELECT ue_decrypt(:'k1', ue_encrypt(ue_current_key('pii'), 'current'));
SELECT ue_publish('pii', ue_pubkey(:'k0'));
SELECT ue_publish('pii', ue_pubkey(:'twin'));
SELECT ue_publish('pii', ue_pubkey(:'stranger'));
SELECT ue_publish('other', ue_pubkey(:'k2'));
SELECT failure($$SELECT ue_publish('', p0) FROM tokens$$);
SELECT failure($$SELECT ue_publish('pii', NULL)$$);
SELECT failure($$SELECT ue_current_key(NULL)$$);
DELETE FROM ue_keys;

SET ROLE regress_ue_bob;
SELECT ue_publish('pii', ue_pubkey(:'k2'));
CALL ue_retire('pii');
CALL ue_unretire('pii');
SELECT ue_publish($$'); DROP TABLE keys; --$$, ue_pubkey(:'stranger'));
SELECT name, keyring, epoch, key_id, suite, owner FROM ue_keys ORDER BY 1, 3;


-- A row that is inserted meets the same rules, in any order, and the same key again is no error.
RESET ROLE;
CREATE TABLE copied AS SELECT * FROM ue_keys WHERE name = 'pii';
GRANT ALL ON copied TO PUBLIC;
TRUNCATE ue_keys;
SET ROLE regress_ue_bob;
UPDATE copied SET published_at = CASE epoch WHEN 0 THEN '2020-01-01' ELSE 'infinity' END::timestamptz;
INSERT INTO ue_keys SELECT copied.* FROM copied, generate_series(1, 2) ORDER BY epoch DESC;
SELECT name, epoch, owner, ue_describe(ue_current_key(name)) -> 'epoch' AS current FROM ue_keys ORDER BY epoch;
-- No key is published later than now.
SELECT epoch, published_at = '2020-01-01' AS as_given, published_at <= now() AS past FROM ue_keys ORDER BY epoch;
CREATE FUNCTION pg_temp.insert_key(name text, key ue_secret_key, epoch bigint DEFAULT NULL) RETURNS text LANGUAGE sql RETURN
    failure(format($$INSERT INTO ue_keys SELECT %L, d ->> 'keyring', coalesce(%L, (d -> 'epoch')::int), d ->> 'key_id', d ->> 'suite', 'nobody', now(), p
        FROM ue_pubkey(%L) p, ue_describe(p) d$$, name, epoch, key));
SELECT pg_temp.insert_key('pii', :'twin') AS twin, pg_temp.insert_key('pii', :'stranger') AS stranger \gx
SELECT pg_temp.insert_key('other', :'k2') AS second_name, pg_temp.insert_key('pii', :'k2', 7) AS false_epoch, pg_temp.insert_key('', :'stranger') AS no_name \gx
SET ROLE regress_ue_alice;
SELECT pg_temp.insert_key('pii', :'k2') AS not_the_owner;

-- A name stays with its role when that is renamed.
RESET ROLE;
ALTER ROLE regress_ue_bob RENAME TO regress_ue_robert;
CREATE ROLE regress_ue_bob;
GRANT EXECUTE ON FUNCTION ue_publish TO regress_ue_bob;
SET ROLE regress_ue_bob;
SELECT ue_publish('pii', ue_pubkey(:'k2'));
SET ROLE regress_ue_robert;
CALL ue_retire('pii');
SELECT ue_publish('pii', ue_pubkey(:'k2'));
SELECT epoch, owner FROM ue_keys ORDER BY epoch;
-- A superuser can give it away.
RESET ROLE;
UPDATE ue_keys SET owner = 'regress_ue_bob';
SET ROLE regress_ue_robert;
CALL ue_unretire('pii');
SET ROLE regress_ue_bob;
CALL ue_unretire('pii');

-- After a COMMIT, a domain's constraint is checked with no snapshot.
RESET ROLE;
CREATE DOMAIN pii AS ue_ciphertext CHECK (ue_keyring(VALUE) = ue_describe(ue_current_key('pii')) ->> 'keyring');
CREATE DOMAIN publishing AS int CHECK (ue_publish('pii', ue_current_key('pii'))::text = '');
DO $$ BEGIN COMMIT; DECLARE v pii; w publishing; BEGIN RAISE NOTICE 'checked'; END; END $$;

DROP DOMAIN pii, publishing;
DROP TABLE copied;
TRUNCATE ue_keys;
DROP OWNED BY regress_ue_alice, regress_ue_bob, regress_ue_robert;
DROP ROLE regress_ue_alice, regress_ue_bob, regress_ue_robert;
