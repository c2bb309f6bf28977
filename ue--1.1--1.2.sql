\echo Use "ALTER EXTENSION ue UPDATE" to load this file. \quit

-- What the server decides, for the ue command to show.

CREATE FUNCTION ue_survey(
	tables regclass[] DEFAULT NULL,
	part integer DEFAULT 0, parts integer DEFAULT 1, foreign_tables regclass[] DEFAULT '{}'
) RETURNS TABLE (
	relation regclass, attribute name, keyring text, epoch bigint, key_id text,
	n_values bigint, updates_left integer, fenced boolean,
	-- Where a column is closed to the caller: the keyrings whose counts are shown all the same.
	counted_keyrings text[],
	why_not_counted text, why_not_rotated text
) AS 'MODULE_PATHNAME', 'uepg_survey' LANGUAGE c STABLE;
CREATE FUNCTION ue_extents(relation regclass)
	RETURNS TABLE (name text, first_block bigint, end_block bigint, is_remote boolean)
	AS 'MODULE_PATHNAME', 'uepg_extents' LANGUAGE c STABLE STRICT;
CREATE FUNCTION ue_owner(name text, OUT owner text, OUT is_caller boolean)
	AS 'MODULE_PATHNAME', 'uepg_owner' LANGUAGE c STABLE STRICT;

-- The command called what these replace with no GRANT, whatever the default privileges are by now.
GRANT EXECUTE ON FUNCTION
	ue_survey(regclass[], integer, integer, regclass[]), ue_extents(regclass), ue_owner(text)
TO PUBLIC;

-- After any command on the extension's tables, each guard is on, and no other trigger is unless a
-- superuser has named it with ALWAYS or REPLICA.  pg_restore --disable-triggers would turn all off,
-- and then all on.
CREATE OR REPLACE FUNCTION ue_guard_triggers() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	hit record;
	wrong record;
BEGIN
	FOR hit IN
		SELECT DISTINCT r.oid, relname, relkind, t.tgname, in_extension
		FROM pg_event_trigger_ddl_commands() c
			LEFT JOIN pg_trigger t ON (c.classid, c.objid) = (t.tableoid, t.oid)
			JOIN pg_class r ON r.oid = coalesce(tgrelid, c.objid)
			JOIN pg_depend d ON (d.classid, d.objid, deptype) = (r.tableoid, r.oid, 'e')
			JOIN pg_extension e ON e.oid = refobjid AND extname = 'ue'
		WHERE relname IN ('ue_keys', 'ue_key_owners', 'ue_rotations', 'ue_progress')
	LOOP
		IF NOT hit.in_extension AND starts_with(hit.tgname, 'ue_guard_') THEN
			RAISE insufficient_privilege USING
				MESSAGE = format('the name of trigger %I is reserved for extension ue', hit.tgname);
		ELSIF hit.relkind = 'v' AND hit.tgname IS NOT NULL THEN
			RAISE insufficient_privilege USING
				MESSAGE = format('%s is kept by extension ue, and takes no trigger', hit.oid::regclass);
		END IF;
		-- Each ALTER TABLE comes back here, so the catalog is read anew.
		WHILE hit.relkind = 'r' LOOP
			SELECT tgname, command INTO wrong
			FROM pg_trigger LEFT JOIN (VALUES
				('ue_keys', 'ue_guard_rows', 'A', 'ENABLE ALWAYS'),
				('ue_keys', 'ue_guard_changes', 'A', 'ENABLE ALWAYS'),
				('ue_keys', 'ue_guard_owner', 'O', 'ENABLE'),
				('ue_key_owners', 'ue_guard_rows', 'A', 'ENABLE ALWAYS'),
				('ue_key_owners', 'ue_guard_changes', 'A', 'ENABLE ALWAYS'),
				('ue_rotations', 'ue_guard_changes', 'O', 'ENABLE')
			) guard (relation, name, state, command) ON (relation, name) = (hit.relname, tgname)
			WHERE tgrelid = hit.oid AND NOT tgisinternal
				AND coalesce(tgenabled::text <> state, tgenabled = 'O')
			ORDER BY tgname LIMIT 1;
			EXIT WHEN NOT FOUND;
			IF wrong.command IS NULL THEN
				RAISE WARNING 'trigger % is disabled, since % is kept by extension ue', wrong.tgname, hit.oid::regclass
					USING HINT = 'A superuser can turn it on, with ALTER TABLE ... ENABLE ALWAYS TRIGGER.';
			END IF;
			EXECUTE format('ALTER TABLE %s %s TRIGGER %I',
				hit.oid::regclass, coalesce(wrong.command, 'DISABLE'), wrong.tgname);
		END LOOP;
	END LOOP;
END $$;

-- These make it put right what an earlier restore has undone.
ALTER TABLE ue_keys ENABLE ALWAYS TRIGGER ue_guard_changes;
ALTER TABLE ue_key_owners ENABLE ALWAYS TRIGGER ue_guard_changes;
ALTER TABLE ue_rotations ENABLE TRIGGER ue_guard_changes;
UPDATE ue_keys SET published_at = pg_catalog.now() WHERE published_at > pg_catalog.clock_timestamp();

-- Before PostgreSQL 17, pg_upgrade leaves ue_tag[] out of the extension, and postgres_fdw then ships
-- no lookup.  Its restore ends by adding the event triggers to the extension, which fires this one.
CREATE FUNCTION ue_keep_tag_array() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	tags regtype := (
		SELECT typarray FROM pg_type t JOIN pg_extension ON extname = 'ue' AND extnamespace = typnamespace
		WHERE typname = 'ue_tag' AND NOT EXISTS (
			SELECT FROM pg_depend WHERE (classid, objid, deptype) = (t.tableoid, typarray, 'e')));
BEGIN
	IF tags IS NOT NULL THEN
		EXECUTE format('ALTER EXTENSION ue ADD TYPE %s', tags);
	END IF;
END $$;
CREATE EVENT TRIGGER ue_keep_tag_array ON ddl_command_end
	WHEN TAG IN ('ALTER EXTENSION') EXECUTE FUNCTION ue_keep_tag_array();

-- Only a superuser may own an event trigger, and whoever owns its function runs code as anyone.  So
-- they go to the role that cannot be dropped, and REASSIGN OWNED passes them by.
DO $$
DECLARE
	founder name := (SELECT rolname FROM pg_catalog.pg_roles WHERE oid = 10::oid AND rolsuper);
	member text;
BEGIN
	FOREACH member IN ARRAY '{ue_pass_fences_on, ue_guard_triggers, ue_keep_tag_array}'::text[] LOOP
		EXIT WHEN founder IS NULL;
		EXECUTE pg_catalog.format('ALTER EVENT TRIGGER %1$I OWNER TO %2$I; ALTER FUNCTION %1$I() OWNER TO %2$I', member, founder);
	END LOOP;
END $$;
