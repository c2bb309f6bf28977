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

-- The declared cost of ue_update gets a query its workers.  An UPDATE has none to gain, and would only get JIT.
CREATE FUNCTION cost_of(statement text) RETURNS float8 LANGUAGE plpgsql AS $$
DECLARE
    plan json;
BEGIN
    EXECUTE 'EXPLAIN (FORMAT json) ' || statement INTO plan;
    RETURN plan -> 0 -> 'Plan' ->> 'Total Cost';
END $$;
RESET ALL;
CREATE TABLE unanalysed (c ue_ciphertext);
SELECT cost_of('UPDATE unanalysed SET c = ue_update(NULL, c)') / cost_of('UPDATE unanalysed SET c = c') < 1.5 AS update_is_cheap,
    cost_of('SELECT ue_update(NULL, c) FROM unanalysed') / cost_of('SELECT c FROM unanalysed') > 10 AS query_is_dear;
DROP TABLE unanalysed;
DROP FUNCTION cost_of;
