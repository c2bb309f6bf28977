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

RESET ROLE;
TRUNCATE ue_keys;
DROP OWNED BY regress_ue_alice, regress_ue_bob;
DROP ROLE regress_ue_alice, regress_ue_bob;
