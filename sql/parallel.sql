\pset format unaligned
SELECT * FROM keys \gset
-- One value many times over: equal results would show randomness that workers share.
CREATE TABLE t WITH (parallel_workers = 2, toast_tuple_target = 8160) AS
SELECT c FROM (SELECT ue_encrypt(p0, 'the same') AS c FROM tokens) once, generate_series(1, 2000);
CREATE FUNCTION worker_pid() RETURNS int LANGUAGE internal PARALLEL SAFE AS 'pg_backend_pid';
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET parallel_leader_participation = off;
EXPLAIN (VERBOSE, COSTS OFF)
CREATE TABLE rotated AS SELECT ue_update(ue_tokengen(:'k0', :'k1'), c) AS c, worker_pid() FROM t;
CREATE TABLE rotated AS SELECT ue_update(ue_tokengen(:'k0', :'k1'), c) AS c, worker_pid() FROM t;
SELECT count(DISTINCT worker_pid) AS workers, bool_or(worker_pid = pg_backend_pid()) AS leader,
    count(DISTINCT substr(c::bytea, 49, 16)) AS masks, count(*) FILTER (WHERE ue_decrypt(:'k1', c) = 'the same') AS intact
FROM rotated;
DROP TABLE t, rotated;
