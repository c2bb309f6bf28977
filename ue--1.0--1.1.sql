\echo Use "ALTER EXTENSION ue UPDATE" to load this file. \quit

-- Other roles are made to call these, by a fence and by a rotation, whatever the default privileges.

GRANT EXECUTE ON FUNCTION
	ue_fence(anyelement, text, bigint, text),
	ue_rewritten(tid, integer, ue_ciphertext),
	ue_rewritten(tid, integer, ue_ciphertext[])
TO PUBLIC;

-- A table that joins a fenced parent gets its fences.

CREATE FUNCTION ue_pass_fences_on() RETURNS event_trigger
	AS 'MODULE_PATHNAME', 'uepg_pass_fences_on' LANGUAGE c;
CREATE EVENT TRIGGER ue_pass_fences_on ON ddl_command_start
	WHEN TAG IN ('ALTER TABLE', 'ALTER FOREIGN TABLE') EXECUTE FUNCTION ue_pass_fences_on();
ALTER EVENT TRIGGER ue_pass_fences_on ENABLE ALWAYS;

-- The role behind each ue_keys.owner.  It is stored by OID, and travels by its present name.

CREATE TYPE ue_role;
CREATE FUNCTION ue_role_in(cstring) RETURNS ue_role
	AS 'MODULE_PATHNAME', 'uepg_role_in' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_role_out(ue_role) RETURNS cstring
	AS 'MODULE_PATHNAME', 'uepg_role_out' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_role_recv(internal) RETURNS ue_role
	AS 'MODULE_PATHNAME', 'uepg_role_recv' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_role_send(ue_role) RETURNS bytea
	AS 'MODULE_PATHNAME', 'uepg_role_send' LANGUAGE c STABLE STRICT PARALLEL SAFE;
CREATE TYPE ue_role (
	INPUT = ue_role_in, OUTPUT = ue_role_out, RECEIVE = ue_role_recv, SEND = ue_role_send, LIKE = oid
);
CREATE CAST (ue_role AS oid) WITHOUT FUNCTION;

CREATE TABLE ue_key_owners (
	name text COLLATE "C",
	owner name,
	role ue_role NOT NULL,
	PRIMARY KEY (name, owner)
);
SELECT pg_extension_config_dump('ue_key_owners', '');
INSERT INTO ue_key_owners
SELECT name, owner, owner::text::ue_role FROM ue_keys JOIN pg_roles ON rolname = owner
GROUP BY name, owner;

-- Triggers guard the extension's tables, since any GRANT ALL overrides a privilege.

CREATE FUNCTION ue_guard_table() RETURNS trigger
	AS 'MODULE_PATHNAME', 'uepg_guard_table' LANGUAGE c;

-- The catalog does not say who made a trigger, so none that is there can be trusted.
ALTER TABLE ue_keys DISABLE TRIGGER USER;
ALTER TABLE ue_rotations DISABLE TRIGGER USER;

CREATE TRIGGER ue_guard_rows BEFORE INSERT ON ue_keys
	FOR EACH ROW EXECUTE FUNCTION ue_guard_table();
CREATE TRIGGER ue_guard_changes BEFORE UPDATE OR DELETE OR TRUNCATE ON ue_keys
	EXECUTE FUNCTION ue_guard_table();
CREATE TRIGGER ue_guard_owner AFTER UPDATE OF owner ON ue_keys
	FOR EACH ROW EXECUTE FUNCTION ue_guard_table();
ALTER TABLE ue_keys ENABLE ALWAYS TRIGGER ue_guard_rows, ENABLE ALWAYS TRIGGER ue_guard_changes;

CREATE TRIGGER ue_guard_rows BEFORE INSERT ON ue_key_owners
	FOR EACH ROW EXECUTE FUNCTION ue_guard_table();
CREATE TRIGGER ue_guard_changes BEFORE UPDATE OR DELETE OR TRUNCATE ON ue_key_owners
	EXECUTE FUNCTION ue_guard_table();
ALTER TABLE ue_key_owners ENABLE ALWAYS TRIGGER ue_guard_rows, ENABLE ALWAYS TRIGGER ue_guard_changes;

CREATE TRIGGER ue_guard_changes BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON ue_rotations
	EXECUTE FUNCTION ue_guard_table();

-- For a restore by any role that may publish.  A grant on the tables would let anyone lock them.
GRANT INSERT (name, keyring, epoch, key_id, suite, owner, published_at, public_key) ON ue_keys TO PUBLIC;
GRANT SELECT, INSERT (name, owner, role) ON ue_key_owners TO PUBLIC;

-- The TRIGGER privilege would let a role replace a guard, or run code as whoever restores a dump.
-- And pg_restore --disable-triggers turns the guards on again without ALWAYS.
CREATE FUNCTION ue_guard_triggers() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	hit record;
BEGIN
	FOR hit IN
		SELECT tgname, tgrelid::regclass, tgenabled, relname
		FROM pg_event_trigger_ddl_commands() c
			JOIN pg_trigger t ON c.objid IN (tgrelid, t.oid)
			JOIN pg_class r ON r.oid = tgrelid AND relname IN ('ue_keys', 'ue_key_owners', 'ue_rotations')
			JOIN pg_depend d ON (d.classid, d.objid, deptype) = ('pg_class'::regclass, tgrelid, 'e')
			JOIN pg_extension e ON e.oid = refobjid AND extname = 'ue'
		WHERE NOT in_extension
	LOOP
		IF TG_TAG = 'ALTER TABLE' THEN
			CONTINUE WHEN hit.tgenabled <> 'O' OR hit.relname = 'ue_rotations'
				OR hit.tgname NOT IN ('ue_guard_rows', 'ue_guard_changes');
			EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', hit.tgrelid, hit.tgname);
		ELSIF starts_with(hit.tgname, 'ue_guard_') THEN
			RAISE insufficient_privilege USING
				MESSAGE = format('the name of trigger %I is reserved for extension ue', hit.tgname);
		ELSE
			EXECUTE format('ALTER TABLE %s DISABLE TRIGGER %I', hit.tgrelid, hit.tgname);
			RAISE WARNING 'trigger % is disabled, since % is kept by extension ue', hit.tgname, hit.tgrelid
				USING HINT = 'A superuser can turn it on, with ALTER TABLE ... ENABLE ALWAYS TRIGGER.';
		END IF;
	END LOOP;
END $$;
CREATE EVENT TRIGGER ue_guard_triggers ON ddl_command_end
	WHEN TAG IN ('CREATE TRIGGER', 'ALTER TABLE') EXECUTE FUNCTION ue_guard_triggers();
ALTER EVENT TRIGGER ue_guard_triggers ENABLE ALWAYS;

-- Tags.  All that a lookup calls on a row is LEAKPROOF, or row-level security would keep it from
-- the index.

CREATE TYPE ue_tag;
CREATE FUNCTION ue_tag_in(cstring) RETURNS ue_tag
	AS 'MODULE_PATHNAME', 'uepg_tag_in' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_tag_out(ue_tag) RETURNS cstring
	AS 'MODULE_PATHNAME', 'uepg_tag_out' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_tag_recv(internal) RETURNS ue_tag
	AS 'MODULE_PATHNAME', 'uepg_tag_recv' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_tag_send(ue_tag) RETURNS bytea
	AS 'uuid_send' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE TYPE ue_tag (
	INPUT = ue_tag_in, OUTPUT = ue_tag_out, RECEIVE = ue_tag_recv, SEND = ue_tag_send, LIKE = uuid
);

-- postgres_fdw ships only an extension's members, and PostgreSQL 15 leaves array types out.
DO $$
BEGIN
	IF NOT EXISTS (
		SELECT FROM pg_catalog.pg_depend
		WHERE classid = 'pg_catalog.pg_type'::pg_catalog.regclass::pg_catalog.oid
			AND objid = 'ue_tag[]'::pg_catalog.regtype::pg_catalog.oid AND deptype = 'e'
	) THEN
		ALTER EXTENSION ue ADD TYPE ue_tag[];
	END IF;
END $$;

CREATE FUNCTION ue_tag_eq(ue_tag, ue_tag) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_tag_eq' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_ne(ue_tag, ue_tag) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_tag_ne' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_lt(ue_tag, ue_tag) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_tag_lt' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_le(ue_tag, ue_tag) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_tag_le' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_gt(ue_tag, ue_tag) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_tag_gt' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_ge(ue_tag, ue_tag) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_tag_ge' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_cmp(ue_tag, ue_tag) RETURNS integer
	AS 'MODULE_PATHNAME', 'uepg_tag_cmp' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION ue_tag_hash(ue_tag) RETURNS integer
	AS 'uuid_hash' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION ue_tag_hash_extended(ue_tag, bigint) RETURNS bigint
	AS 'uuid_hash_extended' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;

CREATE OPERATOR = (
	LEFTARG = ue_tag, RIGHTARG = ue_tag, FUNCTION = ue_tag_eq,
	COMMUTATOR = =, NEGATOR = <>, RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);
CREATE OPERATOR <> (
	LEFTARG = ue_tag, RIGHTARG = ue_tag, FUNCTION = ue_tag_ne,
	COMMUTATOR = <>, NEGATOR = =, RESTRICT = neqsel, JOIN = neqjoinsel
);
CREATE OPERATOR < (
	LEFTARG = ue_tag, RIGHTARG = ue_tag, FUNCTION = ue_tag_lt,
	COMMUTATOR = >, NEGATOR = >=, RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
CREATE OPERATOR <= (
	LEFTARG = ue_tag, RIGHTARG = ue_tag, FUNCTION = ue_tag_le,
	COMMUTATOR = >=, NEGATOR = >, RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
CREATE OPERATOR > (
	LEFTARG = ue_tag, RIGHTARG = ue_tag, FUNCTION = ue_tag_gt,
	COMMUTATOR = <, NEGATOR = <=, RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
CREATE OPERATOR >= (
	LEFTARG = ue_tag, RIGHTARG = ue_tag, FUNCTION = ue_tag_ge,
	COMMUTATOR = <=, NEGATOR = <, RESTRICT = scalargesel, JOIN = scalargejoinsel
);

CREATE OPERATOR CLASS ue_tag_ops DEFAULT FOR TYPE ue_tag USING btree AS
	OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
	FUNCTION 1 ue_tag_cmp(ue_tag, ue_tag);
CREATE OPERATOR CLASS ue_tag_ops DEFAULT FOR TYPE ue_tag USING hash AS
	OPERATOR 1 =,
	FUNCTION 1 ue_tag_hash(ue_tag),
	FUNCTION 2 ue_tag_hash_extended(ue_tag, bigint);

-- Search.  COST tells the planner that a small heap still takes a TOAST fetch for each row.

CREATE FUNCTION ue_tag(c ue_ciphertext) RETURNS ue_tag
	AS 'MODULE_PATHNAME', 'uepg_tag' LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE COST 100;
CREATE FUNCTION ue_tag_label(c ue_ciphertext) RETURNS text
	AS 'MODULE_PATHNAME', 'uepg_tag_label' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100;
CREATE FUNCTION ue_untag(c ue_ciphertext) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_untag' LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE COST 100;
-- An index and a constraint make every writer call these.
GRANT EXECUTE ON FUNCTION ue_tag(ue_ciphertext), ue_tag_label(ue_ciphertext) TO PUBLIC;

CREATE DOMAIN ue_searchable AS ue_ciphertext
	CONSTRAINT ue_searchable_needs_a_tag CHECK (VALUE IS NULL OR ue_tag(VALUE) IS NOT NULL);

CREATE FUNCTION ue_lookup(name text, tags ue_tag[], epochs int8range) RETURNS ue_tag[]
	AS 'MODULE_PATHNAME', 'uepg_lookup' LANGUAGE c STABLE PARALLEL SAFE;
CREATE FUNCTION ue_lookup(name text, tags ue_tag[], epochs int8range, key_ids text[]) RETURNS ue_tag[]
	AS 'MODULE_PATHNAME', 'uepg_lookup' LANGUAGE c STABLE PARALLEL SAFE;

CREATE FUNCTION ue_next_search_key(key ue_secret_key, suite text DEFAULT NULL) RETURNS ue_secret_key
	AS 'MODULE_PATHNAME', 'uepg_next_search_key' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 10000;
CREATE FUNCTION ue_encrypt_searchable(
	key ue_secret_key, value text, label text, context text DEFAULT ''
) RETURNS ue_ciphertext
	AS 'MODULE_PATHNAME', 'uepg_encrypt_searchable' LANGUAGE c
	VOLATILE PARALLEL SAFE COST 100 SUPPORT ue_guard_statement;
CREATE FUNCTION ue_tags(key ue_secret_key, term text, label text) RETURNS ue_tag[]
	AS 'MODULE_PATHNAME', 'uepg_tags' LANGUAGE c
	STABLE PARALLEL SAFE COST 100;

-- For a Citus coordinator, and for the ue command on a coordinator whose shards it has visited.

CREATE PROCEDURE ue_rotate_shards(
	token ue_token, shards regclass[], batch_size integer, max_rate double precision,
	part integer, parts integer, seed bytea
) AS 'MODULE_PATHNAME', 'uepg_rotate_shards' LANGUAGE c;
CREATE FUNCTION ue_status_without(part integer, parts integer, foreign_tables regclass[]) RETURNS TABLE (
	relation regclass, attribute name, keyring text, epoch bigint, key_id text,
	n_values bigint, updates_left integer, fenced boolean
) AS 'MODULE_PATHNAME', 'uepg_status_without' LANGUAGE c STABLE;
CREATE PROCEDURE ue_retire_without(name text, foreign_tables regclass[])
	AS 'MODULE_PATHNAME', 'uepg_retire_without' LANGUAGE c;
