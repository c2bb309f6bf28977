\pset format unaligned
\pset null (null)
SELECT * FROM keys \gset
SELECT t01 FROM tokens \gset
CREATE ROLE regress_ue_owner;
CREATE SCHEMA s;
GRANT USAGE, CREATE ON SCHEMA s TO regress_ue_owner;
SET search_path = s, public;
CREATE PROCEDURE refill(n int) LANGUAGE plpgsql AS $$ BEGIN
    DROP TABLE IF EXISTS t;
    CREATE TABLE t AS SELECT id, ue_encrypt(p0, id::text) AS c FROM tokens, generate_series(1, n) id;
    ALTER TABLE t OWNER TO regress_ue_owner;
END $$;
SET client_min_messages = warning;
\set left 'SELECT array_agg(id ORDER BY id) AS left_behind FROM t WHERE ue_epoch(c) = 0'

-- A row that cannot be updated costs only that row, and is named.
CALL refill(10);
ALTER TABLE t ADD CHECK (id <> 3) NOT VALID;
CALL ue_rotate(:'t01');
:left;

-- Whether a trigger fails before the write, after it, or at commit.
CREATE FUNCTION object() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF NEW.id = ANY (TG_ARGV[0]::int[]) THEN RAISE 'not row %, says %', NEW.id, current_user; END IF;
    RETURN NEW;
END $$;
CREATE PROCEDURE add_objections() LANGUAGE sql AS $$
    CREATE TRIGGER before BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION object('{1,2}');
    CREATE TRIGGER after AFTER UPDATE ON t FOR ROW EXECUTE FUNCTION object('{77}');
    CREATE CONSTRAINT TRIGGER deferred AFTER UPDATE ON t INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION object('{300}');
$$;
CALL refill(300);
CALL add_objections();
CALL ue_rotate(:'t01', batch_size => 100);
:left;
CALL refill(300);
CALL add_objections();
SET ROLE regress_ue_owner;
CALL ue_rotate(:'t01');
RESET ROLE;
SELECT count(*) FROM t WHERE ue_decrypt((:'k0' || E'\n' || :'k1')::ue_secret_key, c) = id::text;

-- Many such rows do not hide the others, and only the first are named.
CALL refill(60);
ALTER TABLE t ADD CHECK (id % 3 = 0) NOT VALID;
\set VERBOSITY terse
CALL ue_rotate(:'t01');
\set VERBOSITY default

-- A value that is damaged on disk leaves the count unknown.
CALL refill(10);
ALTER TABLE t ALTER c TYPE bytea USING c::bytea;
UPDATE t SET c = flip(c, 20) WHERE id = 4;
UPDATE pg_attribute SET atttypid = 'ue_ciphertext'::regtype WHERE attrelid = 't'::regclass AND attname = 'c';
CALL ue_rotate(:'t01');
SELECT count(*) FROM t WHERE CASE WHEN id <> 4 THEN ue_decrypt(:'k1', c) = id::text END;
SELECT * FROM ue_status();

-- An error that no row is to blame for is reported once.
CALL refill(10);
CREATE FUNCTION closed() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'closed today'; END $$;
CREATE TRIGGER closed BEFORE UPDATE ON t EXECUTE FUNCTION closed();
CALL ue_rotate(:'t01');

-- A superuser does not depend on the owner's privileges.
CALL refill(10);
REVOKE ALL ON t FROM regress_ue_owner;
REVOKE ALL ON SCHEMA s FROM regress_ue_owner;
REVOKE USAGE ON SCHEMA public FROM PUBLIC;
REVOKE EXECUTE ON FUNCTION ue_rewritten(tid, int, ue_ciphertext), ue_fence, ue_passes_fence FROM PUBLIC;
CALL ue_rotate(:'t01');
SELECT ue_publish('pii', p1) FROM tokens;
CALL ue_retire('pii');
SELECT relation, epoch, n_values, fenced FROM ue_status();
GRANT USAGE ON SCHEMA public TO PUBLIC;
-- Nor does a fence depend on the writer's.
GRANT USAGE ON SCHEMA s TO regress_ue_owner;
GRANT ALL ON t TO regress_ue_owner;
SET ROLE regress_ue_owner;
UPDATE t SET id = id;
RESET ROLE;

DROP SCHEMA s CASCADE;
DROP ROLE regress_ue_owner;
TRUNCATE ue_keys, ue_oldest_keys, ue_events;
