\echo Use "CREATE EXTENSION ue" to load this file. \quit

-- Types.  Whatever takes or gives a secret key is at most STABLE: postgres_fdw ships IMMUTABLE
-- functions to other servers, and an index stores their arguments.

CREATE TYPE ue_secret_key;
CREATE FUNCTION ue_secret_key_in(cstring) RETURNS ue_secret_key
	AS 'MODULE_PATHNAME', 'uepg_secret_key_in' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_secret_key_out(ue_secret_key) RETURNS cstring
	AS 'MODULE_PATHNAME', 'uepg_out' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_secret_key_recv(internal) RETURNS ue_secret_key
	AS 'MODULE_PATHNAME', 'uepg_secret_key_recv' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_secret_key_send(ue_secret_key) RETURNS bytea
	AS 'byteasend' LANGUAGE internal STABLE STRICT PARALLEL SAFE;
CREATE TYPE ue_secret_key (
	INPUT = ue_secret_key_in, OUTPUT = ue_secret_key_out,
	RECEIVE = ue_secret_key_recv, SEND = ue_secret_key_send,
	INTERNALLENGTH = VARIABLE, STORAGE = external
);
CREATE FUNCTION ue_secret_key_from_bytea(bytea) RETURNS ue_secret_key
	AS 'MODULE_PATHNAME', 'uepg_secret_key_from_bytea' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE CAST (bytea AS ue_secret_key) WITH FUNCTION ue_secret_key_from_bytea(bytea) AS ASSIGNMENT;
CREATE CAST (ue_secret_key AS bytea) WITHOUT FUNCTION;

CREATE TYPE ue_public_key;
CREATE FUNCTION ue_public_key_in(cstring) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_public_key_in' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_public_key_out(ue_public_key) RETURNS cstring
	AS 'MODULE_PATHNAME', 'uepg_out' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_public_key_recv(internal) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_public_key_recv' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_public_key_send(ue_public_key) RETURNS bytea
	AS 'byteasend' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE TYPE ue_public_key (
	INPUT = ue_public_key_in, OUTPUT = ue_public_key_out,
	RECEIVE = ue_public_key_recv, SEND = ue_public_key_send,
	INTERNALLENGTH = VARIABLE, STORAGE = external
);
CREATE FUNCTION ue_public_key_from_bytea(bytea) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_public_key_from_bytea' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE CAST (bytea AS ue_public_key) WITH FUNCTION ue_public_key_from_bytea(bytea) AS ASSIGNMENT;
CREATE CAST (ue_public_key AS bytea) WITHOUT FUNCTION;

CREATE TYPE ue_token;
CREATE FUNCTION ue_token_in(cstring) RETURNS ue_token
	AS 'MODULE_PATHNAME', 'uepg_token_in' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_token_out(ue_token) RETURNS cstring
	AS 'MODULE_PATHNAME', 'uepg_out' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_token_recv(internal) RETURNS ue_token
	AS 'MODULE_PATHNAME', 'uepg_token_recv' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_token_send(ue_token) RETURNS bytea
	AS 'byteasend' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE TYPE ue_token (
	INPUT = ue_token_in, OUTPUT = ue_token_out,
	RECEIVE = ue_token_recv, SEND = ue_token_send,
	INTERNALLENGTH = VARIABLE, STORAGE = external
);
CREATE FUNCTION ue_token_from_bytea(bytea) RETURNS ue_token
	AS 'MODULE_PATHNAME', 'uepg_token_from_bytea' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE CAST (bytea AS ue_token) WITH FUNCTION ue_token_from_bytea(bytea) AS ASSIGNMENT;
CREATE CAST (ue_token AS bytea) WITHOUT FUNCTION;

CREATE TYPE ue_ciphertext;
CREATE FUNCTION ue_ciphertext_in(cstring) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_ciphertext_in' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_out(ue_ciphertext) RETURNS cstring
	AS 'MODULE_PATHNAME', 'uepg_out' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_recv(internal) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_ciphertext_recv' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_send(ue_ciphertext) RETURNS bytea
	AS 'byteasend' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE TYPE ue_ciphertext (
	INPUT = ue_ciphertext_in, OUTPUT = ue_ciphertext_out,
	RECEIVE = ue_ciphertext_recv, SEND = ue_ciphertext_send,
	INTERNALLENGTH = VARIABLE, STORAGE = external
);
CREATE FUNCTION ue_ciphertext_from_bytea(bytea) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_ciphertext_from_bytea' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE CAST (bytea AS ue_ciphertext) WITH FUNCTION ue_ciphertext_from_bytea(bytea) AS ASSIGNMENT;
CREATE CAST (ue_ciphertext AS bytea) WITHOUT FUNCTION;

-- Unlike the automatic casts from text, these remember their last result.
CREATE FUNCTION ue_public_key_from_text(text) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_public_key_from_text' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE CAST (text AS ue_public_key) WITH FUNCTION ue_public_key_from_text(text);
CREATE FUNCTION ue_token_from_text(text) RETURNS ue_token
	AS 'MODULE_PATHNAME', 'uepg_token_from_text' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE CAST (text AS ue_token) WITH FUNCTION ue_token_from_text(text);

-- Bytewise comparison, for REPLICA IDENTITY FULL and audit triggers.

CREATE FUNCTION ue_ciphertext_eq(ue_ciphertext, ue_ciphertext) RETURNS boolean
	AS 'byteaeq' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_ne(ue_ciphertext, ue_ciphertext) RETURNS boolean
	AS 'byteane' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_lt(ue_ciphertext, ue_ciphertext) RETURNS boolean
	AS 'bytealt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_le(ue_ciphertext, ue_ciphertext) RETURNS boolean
	AS 'byteale' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_gt(ue_ciphertext, ue_ciphertext) RETURNS boolean
	AS 'byteagt' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_ge(ue_ciphertext, ue_ciphertext) RETURNS boolean
	AS 'byteage' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_cmp(ue_ciphertext, ue_ciphertext) RETURNS integer
	AS 'byteacmp' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_hash(ue_ciphertext) RETURNS integer
	AS 'hashvarlena' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_ciphertext_hash_extended(ue_ciphertext, bigint) RETURNS bigint
	AS 'hashvarlenaextended' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;

CREATE OPERATOR = (
	LEFTARG = ue_ciphertext, RIGHTARG = ue_ciphertext, FUNCTION = ue_ciphertext_eq,
	COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);
CREATE OPERATOR <> (
	LEFTARG = ue_ciphertext, RIGHTARG = ue_ciphertext, FUNCTION = ue_ciphertext_ne,
	COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);
CREATE OPERATOR < (
	LEFTARG = ue_ciphertext, RIGHTARG = ue_ciphertext, FUNCTION = ue_ciphertext_lt,
	COMMUTATOR = >, NEGATOR = >=, RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
CREATE OPERATOR <= (
	LEFTARG = ue_ciphertext, RIGHTARG = ue_ciphertext, FUNCTION = ue_ciphertext_le,
	COMMUTATOR = >=, NEGATOR = >, RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
CREATE OPERATOR > (
	LEFTARG = ue_ciphertext, RIGHTARG = ue_ciphertext, FUNCTION = ue_ciphertext_gt,
	COMMUTATOR = <, NEGATOR = <=, RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
CREATE OPERATOR >= (
	LEFTARG = ue_ciphertext, RIGHTARG = ue_ciphertext, FUNCTION = ue_ciphertext_ge,
	COMMUTATOR = <=, NEGATOR = <, RESTRICT = scalargesel, JOIN = scalargejoinsel
);

CREATE OPERATOR CLASS ue_ciphertext_ops DEFAULT FOR TYPE ue_ciphertext USING btree AS
	OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
	FUNCTION 1 ue_ciphertext_cmp(ue_ciphertext, ue_ciphertext);
CREATE OPERATOR CLASS ue_ciphertext_ops DEFAULT FOR TYPE ue_ciphertext USING hash AS
	OPERATOR 1 =,
	FUNCTION 1 ue_ciphertext_hash(ue_ciphertext),
	FUNCTION 2 ue_ciphertext_hash_extended(ue_ciphertext, bigint);

-- Public facts.

CREATE FUNCTION ue_epoch(c ue_ciphertext) RETURNS bigint
	AS 'MODULE_PATHNAME', 'uepg_epoch' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_updates_left(c ue_ciphertext) RETURNS integer
	AS 'MODULE_PATHNAME', 'uepg_updates_left' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_keyring(c ue_ciphertext) RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_keyring' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_key_id(c ue_ciphertext) RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_key_id' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_suite(c ue_ciphertext) RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_suite' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_describe(x ue_secret_key) RETURNS jsonb
	AS 'MODULE_PATHNAME', 'uepg_describe' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_describe(x ue_public_key) RETURNS jsonb
	AS 'MODULE_PATHNAME', 'uepg_describe' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_describe(x ue_token) RETURNS jsonb
	AS 'MODULE_PATHNAME', 'uepg_describe' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_describe(x ue_ciphertext) RETURNS jsonb
	AS 'MODULE_PATHNAME', 'uepg_describe' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_describe(x text) RETURNS jsonb
	AS 'MODULE_PATHNAME', 'uepg_describe_text' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_kernel() RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_kernel' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_version() RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_version' LANGUAGE c STABLE STRICT PARALLEL SAFE;

-- Keys, tokens and values.  None is STRICT: a NULL key or token is an error, not a NULL result.
-- COST is understated, or the planner would spend more on JIT compilation than it could gain.

CREATE FUNCTION ue_guard_arguments(internal) RETURNS internal
	AS 'MODULE_PATHNAME', 'uepg_guard_arguments' LANGUAGE c STRICT PARALLEL SAFE;
CREATE FUNCTION ue_guard_statement(internal) RETURNS internal
	AS 'MODULE_PATHNAME', 'uepg_guard_statement' LANGUAGE c STRICT PARALLEL SAFE;

CREATE FUNCTION ue_keygen(suite text DEFAULT 'ue128-aes') RETURNS ue_secret_key
	AS 'MODULE_PATHNAME', 'uepg_keygen' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 10000;
CREATE FUNCTION ue_next_key(key ue_secret_key, suite text DEFAULT NULL) RETURNS ue_secret_key
	AS 'MODULE_PATHNAME', 'uepg_next_key' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 10000;
CREATE FUNCTION ue_pubkey(key ue_secret_key) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_pubkey' LANGUAGE c
	STABLE PARALLEL SAFE COST 1 SUPPORT ue_guard_arguments;
CREATE FUNCTION ue_tokengen(old_key ue_secret_key, new_key ue_secret_key) RETURNS ue_token
	AS 'MODULE_PATHNAME', 'uepg_tokengen' LANGUAGE c
	STABLE PARALLEL SAFE COST 1 SUPPORT ue_guard_arguments;
CREATE FUNCTION ue_tokengen_public(old_key ue_secret_key, new_key ue_public_key) RETURNS ue_token
	AS 'MODULE_PATHNAME', 'uepg_tokengen_public' LANGUAGE c
	STABLE PARALLEL SAFE COST 1 SUPPORT ue_guard_arguments;

CREATE FUNCTION ue_encrypt(
	key ue_public_key, value text, context text DEFAULT '', envelope boolean DEFAULT false
) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_encrypt' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 100 SUPPORT ue_guard_statement;
CREATE FUNCTION ue_encrypt_bytea(
	key ue_public_key, value bytea, context text DEFAULT '', envelope boolean DEFAULT false
) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_encrypt_bytea' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 100 SUPPORT ue_guard_statement;
CREATE FUNCTION ue_decrypt(key ue_secret_key, c ue_ciphertext, context text DEFAULT '') RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_decrypt' LANGUAGE c
	STABLE PARALLEL SAFE COST 100;
CREATE FUNCTION ue_decrypt_bytea(
	key ue_secret_key, c ue_ciphertext, context text DEFAULT ''
) RETURNS bytea
	AS 'MODULE_PATHNAME', 'uepg_decrypt_bytea' LANGUAGE c
	STABLE PARALLEL SAFE COST 100;

CREATE FUNCTION ue_update(token ue_token, c ue_ciphertext) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_update' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 100 SUPPORT ue_guard_statement;
CREATE FUNCTION ue_update(token ue_token, c ue_ciphertext, seed bytea) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_update_seeded' LANGUAGE c
	IMMUTABLE PARALLEL SAFE COST 100 SUPPORT ue_guard_statement;
CREATE FUNCTION ue_update_many(token ue_token, c ue_ciphertext[]) RETURNS ue_ciphertext[]
	AS 'MODULE_PATHNAME', 'uepg_update_many' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 100 SUPPORT ue_guard_statement;

-- Published keys.  The C code relies on the order of the columns and on the indexes' names.

CREATE TABLE ue_keys (
	name text COLLATE "C" NOT NULL,
	keyring text COLLATE "C" NOT NULL,
	epoch bigint NOT NULL,
	key_id text COLLATE "C" NOT NULL,
	suite text NOT NULL,
	owner name NOT NULL,
	published_at timestamptz NOT NULL DEFAULT now(),
	public_key ue_public_key NOT NULL,
	CONSTRAINT ue_keys_pkey PRIMARY KEY (name, epoch),
	CONSTRAINT ue_keys_keyring_epoch_key UNIQUE (keyring, epoch)
);
SELECT pg_extension_config_dump('ue_keys', '');
GRANT SELECT ON ue_keys TO PUBLIC;

CREATE FUNCTION ue_publish(name text, key ue_public_key) RETURNS void
	AS 'MODULE_PATHNAME', 'uepg_publish' LANGUAGE c VOLATILE;
REVOKE EXECUTE ON FUNCTION ue_publish(text, ue_public_key) FROM PUBLIC;
CREATE FUNCTION ue_current_key(name text) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_current_key' LANGUAGE c STABLE PARALLEL SAFE;

-- Rotation.

CREATE PROCEDURE ue_rotate(
	token ue_token,
	tables regclass[] DEFAULT NULL,
	batch_size integer DEFAULT 500,
	max_rate double precision DEFAULT NULL,
	INOUT rotated bigint DEFAULT NULL,
	INOUT remaining bigint DEFAULT NULL
) AS 'MODULE_PATHNAME', 'uepg_rotate' LANGUAGE c;

CREATE FUNCTION ue_rotating() RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_rotating' LANGUAGE c STABLE PARALLEL RESTRICTED;

CREATE FUNCTION ue_status(tables regclass[] DEFAULT NULL) RETURNS TABLE (
	relation regclass, attribute name, keyring text, epoch bigint, key_id text,
	n_values bigint, updates_left integer, fenced boolean
) AS 'MODULE_PATHNAME', 'uepg_status' LANGUAGE c STABLE;

CREATE TABLE ue_rotations (
	id bigint PRIMARY KEY,
	pid integer NOT NULL,
	role name NOT NULL,
	old_keyring text NOT NULL,
	old_epoch bigint NOT NULL,
	old_key_id text NOT NULL,
	keyring text NOT NULL,
	epoch bigint NOT NULL,
	key_id text NOT NULL,
	relation text,
	blocks_done bigint,
	blocks_total bigint,
	rotated bigint NOT NULL DEFAULT 0,
	remaining bigint,
	outcome text,
	started_at timestamptz NOT NULL DEFAULT clock_timestamp(),
	updated_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- A running call holds the advisory lock of its id.
CREATE VIEW ue_progress AS
SELECT pid, role,
	CASE
		WHEN outcome IS NOT NULL THEN outcome
		WHEN id IN (
			SELECT classid::bigint << 32 | objid::bigint FROM pg_catalog.pg_locks
			WHERE locktype = 'advisory' AND objsubid = 1 AND pg_locks.pid = ue_rotations.pid
		) THEN 'running'
		ELSE 'interrupted'
	END AS state,
	old_keyring, old_epoch, old_key_id, keyring, epoch, key_id,
	relation, blocks_done, blocks_total, rotated, remaining, started_at, updated_at
FROM ue_rotations;
GRANT SELECT ON ue_progress TO PUBLIC;

-- Retiring.

CREATE PROCEDURE ue_retire(name text, trust_foreign boolean DEFAULT false)
	AS 'MODULE_PATHNAME', 'uepg_retire' LANGUAGE c;
CREATE PROCEDURE ue_unretire(name text)
	AS 'MODULE_PATHNAME', 'uepg_unretire' LANGUAGE c;
CREATE FUNCTION ue_fence(value anyelement, keyring text, epoch bigint, key_id text) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_fence' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;

-- For ue_rotate and the ue command.

CREATE FUNCTION ue_rewritten(tid, integer, ue_ciphertext) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_rewritten' LANGUAGE c VOLATILE;
CREATE FUNCTION ue_rewritten(tid, integer, ue_ciphertext[]) RETURNS ue_ciphertext[]
	AS 'MODULE_PATHNAME', 'uepg_rewritten' LANGUAGE c VOLATILE;
CREATE FUNCTION ue_values(relation regclass, first_block bigint, end_block bigint)
	RETURNS TABLE (row_ctid tid, attribute name, value ue_ciphertext)
	AS 'MODULE_PATHNAME', 'uepg_values' LANGUAGE c STABLE STRICT;
CREATE FUNCTION ue_replace_spent(
	relation regclass, first_block bigint, end_block bigint,
	spent ue_ciphertext[], fresh ue_ciphertext[]
) RETURNS bigint
	AS 'MODULE_PATHNAME', 'uepg_replace_spent' LANGUAGE c VOLATILE STRICT;
CREATE PROCEDURE ue_rotate_part(
	token ue_token, tables regclass[], batch_size integer, max_rate double precision,
	part integer, parts integer, INOUT rotated bigint, INOUT remaining bigint
) AS 'MODULE_PATHNAME', 'uepg_rotate_part' LANGUAGE c;
CREATE FUNCTION ue_status_part(part integer, parts integer) RETURNS TABLE (
	relation regclass, attribute name, keyring text, epoch bigint, key_id text,
	n_values bigint, updates_left integer, fenced boolean
) AS 'MODULE_PATHNAME', 'uepg_status_part' LANGUAGE c STABLE;
