\pset format unaligned
\pset null -
SELECT * FROM keys \gset
SELECT t01, t12 FROM tokens \gset
TRUNCATE ue_events;
CREATE ROLE regress_ue_alice;
CREATE ROLE regress_ue_bob;
CREATE SCHEMA s;
GRANT ALL ON SCHEMA s TO PUBLIC;
SET search_path = s, public;
GRANT EXECUTE ON FUNCTION ue_publish TO regress_ue_alice;
CREATE VIEW report AS
SELECT action, name, role, login = session_user AS login, old_epoch, left(old_key_id, 4) AS old_key, epoch, left(key_id, 4) AS key,
    rotated, n_values, remaining, outcome, finished_at BETWEEN started_at AND clock_timestamp() AND started_at > now() - interval '1 hour' AS timely
FROM ue_history;
GRANT SELECT ON report TO PUBLIC;

SET ROLE regress_ue_alice;
CREATE TABLE t AS SELECT id, ue_encrypt(p0, 'x') AS c FROM tokens, generate_series(1, 10) id;
CREATE TABLE u AS SELECT * FROM t LIMIT 3;
SELECT ue_publish('pii', p0), ue_publish('pii', p1), ue_publish('pii', p1) FROM tokens;
CALL ue_rotate(:'t01', '{t}');
CALL ue_retire('pii');
CALL ue_rotate(:'t01');
CALL ue_retire('pii');
-- What changes nothing is no event.
CALL ue_retire('pii');
BEGIN;
SELECT ue_publish('pii', ue_pubkey(:'k2'));
ROLLBACK;
CALL ue_unretire('pii');
-- A key that is inserted has the server's time in the history, whatever its row says.
INSERT INTO ue_keys SELECT 'pii', d ->> 'keyring', 2, d ->> 'key_id', d ->> 'suite', current_user, '2001-01-01', k
FROM ue_pubkey(:'k2') k, ue_describe(k) d;
-- The command's word does not make a rotation done.
SELECT ue_end_rotations(ARRAY[ue_begin_rotation('pii', 2)], '{t}', 99, '{}');
SELECT ue_begin_rotation('pii', 2) AS open \gset
SELECT failure($$SELECT ue_begin_rotation('pii', 3)$$);
-- Only the run that began a rotation can end it.
SELECT failure($$SELECT ue_end_rotations(ARRAY[id], '{t}', 0, '{}') FROM ue_events WHERE finished_at IS NULL$$);
SET ROLE regress_ue_bob;
CREATE TEMPORARY TABLE fleeting (c ue_ciphertext);
SELECT ue_begin_rotation('pii', 2), failure(format($$SELECT ue_end_rotations('{%s}', '{t}', 0, '{}')$$, :open));
DROP TABLE fleeting;
-- Only the name's owner makes a rotation done.
CREATE TABLE theirs AS SELECT ue_encrypt(p1, 'x') AS c FROM tokens;
RESET ROLE;
GRANT SELECT ON t, u TO regress_ue_bob;
SET ROLE regress_ue_bob;
CALL ue_rotate(:'t01');
TABLE report;

-- No grant opens the history or the retirements.
RESET ROLE;
CALL ue_rotate(:'t12');
CALL ue_retire('pii');
CREATE TABLE before AS TABLE ue_history;
SELECT ue_begin_rotation('pii', 1);
GRANT ALL ON ue_history, ue_events, ue_oldest_keys TO regress_ue_alice, regress_ue_bob;
CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE TABLE attempts (statement) AS VALUES
    ($$INSERT INTO ue_history (action) VALUES ('rotate')$$),
    ($$UPDATE ue_history SET outcome = 'done'$$),
    ('DELETE FROM ue_history'),
    ($$INSERT INTO ue_events (id, action, role, keyring, epoch, key_id) VALUES (2, 'rotate', 'x', 'x', 9, 'x')$$),
    ($$UPDATE ue_events SET outcome = 'done'$$),
    ('DELETE FROM ue_events'),
    ('TRUNCATE ue_events'),
    ('INSERT INTO ue_oldest_keys SELECT keyring, 9, key_id, true FROM ue_oldest_keys'),
    ('UPDATE ue_oldest_keys SET epoch = 0'),
    ('DELETE FROM ue_oldest_keys'),
    ('SELECT ue_retire_shards(ARRAY[keyring], ARRAY[9], ARRAY[key_id]) FROM ue_oldest_keys'),
    ('CREATE TRIGGER spy INSTEAD OF INSERT ON ue_history FOR EACH ROW EXECUTE FUNCTION spy()'),
    ('CREATE OR REPLACE TRIGGER ue_guard_rows BEFORE INSERT ON ue_events FOR EACH ROW EXECUTE FUNCTION spy()');
GRANT SELECT ON attempts TO PUBLIC;
SET ROLE regress_ue_bob;
SELECT left(statement, 40), failure(statement) FROM attempts;
-- Not even to a role that may restore a dump.
SET ROLE regress_ue_alice;
SELECT left(statement, 40), failure(statement) FROM attempts WHERE statement LIKE 'INSERT%';
RESET ROLE;
(TABLE ue_history EXCEPT ALL TABLE before) UNION ALL (TABLE before EXCEPT ALL TABLE ue_history);
SELECT epoch, is_proved FROM ue_oldest_keys;

SET client_min_messages = warning;
DROP SCHEMA s CASCADE;
TRUNCATE ue_keys, ue_key_owners, ue_oldest_keys, ue_events, ue_rotations;
DROP OWNED BY regress_ue_alice, regress_ue_bob;
DROP ROLE regress_ue_alice, regress_ue_bob;
