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
