\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01 FROM tokens \gset
CREATE ROLE regress_ue_owner;
CREATE ROLE regress_ue_other;
CREATE SCHEMA s AUTHORIZATION regress_ue_owner;
GRANT USAGE ON SCHEMA s TO PUBLIC;
SET search_path = s, public;
SET ROLE regress_ue_owner;
CREATE TABLE t (id int, c ue_ciphertext, touched int DEFAULT 0);
CREATE TABLE log (entry text);
CREATE PROCEDURE refill() LANGUAGE sql AS $$
    TRUNCATE t, log;
    INSERT INTO t SELECT i, ue_encrypt(p0, 'x') FROM tokens, generate_series(1, 2) i;
$$;

-- A superuser's call runs the owner's code as the owner, and keeps none of its settings.
CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO log VALUES (concat_ws(', ', TG_WHEN, current_user, ue_rotating(), failure('RESET ROLE')));
    SET work_mem = '77MB';
    RETURN NEW;
END $$;
CREATE FUNCTION nested() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.entry := NEW.entry || '; in a nested write: ' || ue_rotating();
    RETURN NEW;
END $$;
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.touched := NEW.touched + 1; RETURN NEW; END';
CREATE TRIGGER before BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION spy();
CREATE TRIGGER after AFTER UPDATE ON t FOR ROW EXECUTE FUNCTION spy();
CREATE TRIGGER nested BEFORE INSERT ON log FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION nested();
CREATE TRIGGER touch BEFORE UPDATE ON t FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION touch();
CALL refill();
RESET ROLE;
CALL ue_rotate(:'t01');
SELECT DISTINCT entry FROM log ORDER BY 1;
SELECT current_setting('work_mem') = '77MB' AS setting_leaked, ue_rotating();
SET ROLE regress_ue_owner;
DROP TRIGGER before ON t;
DROP TRIGGER after ON t;
UPDATE t SET c = c WHERE id = 2;
SELECT id, touched FROM t ORDER BY id;

-- Triggers that swallow the update, undo it, or copy the old value.
CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    CASE TG_ARGV[0]
        WHEN 'swallow' THEN RETURN NULL;
        WHEN 'undo' THEN RETURN OLD;
        ELSE EXECUTE format('INSERT INTO %I (c) VALUES ($1)', TG_ARGV[0]) USING OLD.c;
    END CASE;
    RETURN NEW;
END $$;
CREATE TABLE audit (c ue_ciphertext);
CALL refill();
CREATE TRIGGER meddle BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION meddle('swallow');
CALL ue_rotate(:'t01');
CREATE OR REPLACE TRIGGER meddle BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION meddle('undo');
CALL ue_rotate(:'t01');
CREATE OR REPLACE TRIGGER meddle BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION meddle('t');
CALL ue_rotate(:'t01');
CREATE OR REPLACE TRIGGER meddle BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION meddle('audit');
CALL ue_rotate(:'t01');
SELECT relation, epoch, n_values FROM ue_status();
DROP TRIGGER meddle ON t;
DROP TABLE audit;

-- A deferred trigger fires as the owner too.
CALL refill();
CREATE CONSTRAINT TRIGGER deferred AFTER UPDATE ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION spy();
RESET ROLE;
CALL ue_rotate(:'t01');
SELECT DISTINCT entry FROM log;
SET ROLE regress_ue_owner;
CALL refill();
CALL ue_rotate(:'t01');
DROP TRIGGER deferred ON t;

-- Row-level security hides nothing from a rotation, and UPDATE rights are not enough for one.
CALL refill();
GRANT ALL ON t TO regress_ue_other;
ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
CREATE POLICY first_row ON t USING (id = 1);
SET ROLE regress_ue_other;
CALL ue_rotate(:'t01');
SELECT relation, epoch, n_values FROM ue_status();
SELECT count(*) FROM ue_values('t', 0, 10);
SET ROLE regress_ue_owner;
CALL ue_rotate(:'t01');
RESET ROLE;
SELECT id, ue_decrypt(:'k1', c) FROM t ORDER BY id;

SET client_min_messages = warning;
DROP OWNED BY regress_ue_owner, regress_ue_other CASCADE;
DROP ROLE regress_ue_owner, regress_ue_other;
