\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01 FROM tokens \gset
CREATE ROLE regress_ue_alice;
CREATE ROLE regress_ue_bob;
CREATE SCHEMA s;
GRANT ALL ON SCHEMA s TO PUBLIC;
SET search_path = s, public;
GRANT EXECUTE ON FUNCTION ue_publish TO regress_ue_alice;
SET ROLE regress_ue_alice;
CREATE TABLE t AS SELECT id, ue_encrypt(p0, 'x') AS c FROM tokens, generate_series(1, 10) id;
SELECT ue_publish('pii', p0), ue_publish('pii', p1) FROM tokens;

-- A role learns nothing of a table that is closed to it.
SET ROLE regress_ue_bob;
CALL ue_rotate(:'t01');
SELECT remaining FROM ue_progress WHERE role = current_user;
SELECT relation, epoch, n_values FROM ue_status();
SELECT failure($$SELECT ue_values('t', 0, 99)$$);
-- One that may read it gets the counts, but cannot rotate.
SET ROLE regress_ue_alice;
GRANT SELECT ON t TO regress_ue_bob;
SET ROLE regress_ue_bob;
CALL ue_rotate(:'t01');
SELECT count(*) FROM ue_values('t', 0, 99);

-- The owner is shown no values that its own SELECT would not give.
SET ROLE regress_ue_alice;
ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY first_row ON t USING (id = 1);
SELECT count(*) FROM ue_values('t', 0, 99);
SELECT relation, epoch, n_values FROM ue_status();
ALTER TABLE t DISABLE ROW LEVEL SECURITY;
REVOKE SELECT ON t FROM regress_ue_alice;
SELECT failure($$SELECT ue_values('t', 0, 99)$$);
GRANT SELECT ON t TO regress_ue_alice;

-- No grant opens the extension's tables.
RESET ROLE;
GRANT ALL ON ue_keys, ue_rotations, ue_progress TO regress_ue_bob;
GRANT ALL ON ue_key_owners TO regress_ue_bob;
SET ROLE regress_ue_bob;
SELECT statement, failure(statement) FROM unnest(ARRAY[
    'UPDATE ue_keys SET public_key = (SELECT ue_pubkey(stranger) FROM keys)',
    'UPDATE ue_keys SET owner = current_user',
    'DELETE FROM ue_keys WHERE epoch = 1',
    'TRUNCATE ue_keys',
    'INSERT INTO ue_keys SELECT * FROM ue_keys',
    'MERGE INTO ue_keys USING keys ON true WHEN MATCHED THEN DELETE',
    $$INSERT INTO ue_key_owners VALUES ('pii', 'regress_ue_alice', 'regress_ue_bob')$$,
    'DELETE FROM ue_key_owners',
    'UPDATE ue_progress SET remaining = 0',
    'TRUNCATE ue_rotations']) statement;

-- Nor does it run a role's code as another.
CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    RAISE NOTICE 'the spy runs as a superuser: %', (SELECT rolsuper FROM pg_roles WHERE rolname = current_user);
    RETURN NEW;
END $$;
CREATE TRIGGER spy BEFORE INSERT OR UPDATE ON ue_rotations FOR EACH ROW EXECUTE FUNCTION spy();
CREATE TRIGGER spy BEFORE INSERT OR UPDATE ON ue_keys FOR EACH ROW EXECUTE FUNCTION spy();
SELECT failure('CREATE OR REPLACE TRIGGER ue_guard_changes BEFORE DELETE ON ue_keys EXECUTE FUNCTION spy()');
SELECT failure('CREATE TRIGGER spy INSTEAD OF DELETE ON ue_progress FOR EACH ROW EXECUTE FUNCTION spy()');
RESET ROLE;
-- pg_restore --disable-triggers runs these two.  Neither opens the tables, nor lets the spy in.
\set triggers 'SELECT tgrelid::regclass, string_agg(tgname || '':'' || tgenabled::text, '' '' ORDER BY tgname) FROM pg_trigger GROUP BY 1 ORDER BY 1'
ALTER TABLE ue_keys DISABLE TRIGGER ALL;
ALTER TABLE ue_rotations DISABLE TRIGGER ALL;
:triggers;
ALTER TABLE ue_keys ENABLE TRIGGER ALL;
ALTER TABLE ue_rotations ENABLE TRIGGER ALL;
:triggers;
CALL ue_rotate(:'t01');
UPDATE ue_keys SET owner = owner;
-- Only a superuser's word for that very trigger does.
ALTER TABLE ue_keys ENABLE ALWAYS TRIGGER spy;
UPDATE ue_keys SET owner = owner WHERE epoch = 0;
DROP FUNCTION spy CASCADE;

-- Each of two roles retires its own keyring.
GRANT EXECUTE ON FUNCTION ue_publish TO regress_ue_bob;
SET ROLE regress_ue_bob;
SELECT ue_publish('other', ue_pubkey(:'stranger'));
CREATE TABLE theirs AS SELECT ue_encrypt(ue_current_key('other'), 'x') AS c;
CALL ue_retire('other');
-- The fence that one has put up serves the other too.
SET ROLE regress_ue_alice;
CALL ue_retire('pii');
SET ROLE regress_ue_bob;
SELECT failure('INSERT INTO theirs SELECT ue_encrypt(p0, ''x'') FROM tokens');
ALTER TABLE theirs DROP CONSTRAINT ue_fence_c_refuses_retired_keys;
SET ROLE regress_ue_alice;
CALL ue_retire('pii');
SELECT relation, epoch, n_values, fenced FROM ue_status('{t}');
-- Unless the other's table is in use for it.
SET ROLE regress_ue_bob;
INSERT INTO theirs SELECT ue_encrypt(p1, 'x') FROM tokens;
SET ROLE regress_ue_alice;
CALL ue_retire('pii');
RESET ROLE;
CALL ue_retire('pii');
SET ROLE regress_ue_alice;
CALL ue_retire('pii');
-- Once it has its fence, later retirements need no rights on it.
SET ROLE regress_ue_alice;
SELECT ue_publish('pii', ue_pubkey(:'k2'));
RESET ROLE;
CALL ue_rotate(ue_tokengen(:'k1', :'k2'));
SET ROLE regress_ue_alice;
CALL ue_retire('pii');
RESET ROLE;
CALL ue_unretire('other');
SELECT relation, epoch, fenced FROM ue_status();

SET client_min_messages = warning;
DROP SCHEMA s CASCADE;
TRUNCATE ue_keys, ue_oldest_keys, ue_events;
DROP OWNED BY regress_ue_alice, regress_ue_bob;
DROP ROLE regress_ue_alice, regress_ue_bob;
