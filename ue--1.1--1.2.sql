\echo Use "ALTER EXTENSION ue UPDATE" to load this file. \quit

-- Authenticated keyrings.

CREATE FUNCTION ue_writer_key(key ue_secret_key) RETURNS ue_public_key
	AS 'MODULE_PATHNAME', 'uepg_writer_key' LANGUAGE c
	STABLE PARALLEL SAFE COST 1 SUPPORT ue_guard_arguments;

-- So that a superuser's UPDATE does not leave a writer's key in ue_keys by mistake.
CREATE OR REPLACE TRIGGER ue_guard_owner AFTER UPDATE OF owner, public_key ON ue_keys
	FOR EACH ROW EXECUTE FUNCTION ue_guard_table();

-- What the server decides, for the ue command to show.

CREATE FUNCTION ue_survey(
	tables regclass[] DEFAULT NULL,
	part integer DEFAULT 0, parts integer DEFAULT 1, foreign_tables regclass[] DEFAULT '{}',
	-- If each name is retired up to its current key, the tables that are fenced are left out.
	unless_retired text[] DEFAULT NULL
) RETURNS TABLE (
	relation regclass, attribute name, keyring text, epoch bigint, key_id text,
	n_values bigint, updates_left integer, fenced boolean,
	-- Where a column is closed to the caller: the keyrings whose counts are shown all the same.
	counted_keyrings text[],
	why_not_counted text, why_not_rotated text,
	n_envelopes bigint, n_rotated_envelopes bigint
) AS 'MODULE_PATHNAME', 'uepg_survey' LANGUAGE c STABLE;
CREATE FUNCTION ue_extents(relation regclass)
	RETURNS TABLE (name text, first_block bigint, end_block bigint, is_remote boolean)
	AS 'MODULE_PATHNAME', 'uepg_extents' LANGUAGE c STABLE STRICT;
CREATE FUNCTION ue_owner(name text, OUT owner text, OUT is_caller boolean)
	AS 'MODULE_PATHNAME', 'uepg_owner' LANGUAGE c STABLE STRICT;

-- The command called what these replace with no GRANT, whatever the default privileges are by now.
GRANT EXECUTE ON FUNCTION
	ue_survey(regclass[], integer, integer, regclass[], text[]), ue_extents(regclass), ue_owner(text)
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
		WHERE relname IN ('ue_keys', 'ue_key_owners', 'ue_rotations', 'ue_progress',
			'ue_oldest_keys', 'ue_events', 'ue_history')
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
				('ue_oldest_keys', 'ue_guard_rows', 'A', 'ENABLE ALWAYS'),
				('ue_oldest_keys', 'ue_guard_changes', 'A', 'ENABLE ALWAYS'),
				('ue_events', 'ue_guard_rows', 'A', 'ENABLE ALWAYS'),
				('ue_events', 'ue_guard_changes', 'A', 'ENABLE ALWAYS'),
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

-- Retirements, which the fences ask about.  The C code relies on the order of the columns.

CREATE TABLE ue_oldest_keys (
	keyring text COLLATE "C",
	epoch bigint,
	key_id text COLLATE "C" NOT NULL,
	is_proved boolean NOT NULL,
	PRIMARY KEY (keyring, epoch)
);
SELECT pg_extension_config_dump('ue_oldest_keys', '');

CREATE FUNCTION ue_passes_fence(value anyelement) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_passes_fence' LANGUAGE c STABLE STRICT;
CREATE FUNCTION ue_retire_shards(keyrings text[], epochs bigint[], key_ids text[]) RETURNS void
	AS 'MODULE_PATHNAME', 'uepg_retire_shards' LANGUAGE c VOLATILE STRICT;

-- The history.  The C code relies on the places of the first two columns.

CREATE TABLE ue_events (
	id bigint PRIMARY KEY,
	restored_by name,
	started_at timestamptz NOT NULL DEFAULT clock_timestamp(),
	finished_at timestamptz,
	action text NOT NULL,
	role name NOT NULL,
	login name,
	name text COLLATE "C",
	keyring text NOT NULL,
	old_epoch bigint,
	old_key_id text,
	epoch bigint NOT NULL,
	key_id text NOT NULL,
	rotated bigint,
	n_values bigint,
	remaining bigint,
	outcome text NOT NULL DEFAULT 'unfinished'
);
CREATE INDEX ue_events_key_id_idx ON ue_events (key_id);
SELECT pg_extension_config_dump('ue_events', '');

INSERT INTO ue_events (id, started_at, finished_at, action, role, name, keyring, old_epoch, old_key_id, epoch, key_id, outcome)
SELECT pg_catalog.hashtextextended(name, epoch), published_at, published_at, 'publish', owner, name, keyring,
	pg_catalog.lag(epoch) OVER by_name, pg_catalog.lag(key_id) OVER by_name, epoch, key_id, 'done'
FROM ue_keys WINDOW by_name AS (PARTITION BY name ORDER BY epoch);

-- A parallel restore may insert a key before the event of its publication.  With an OFFSET, the view
-- cannot be written to.
CREATE VIEW ue_history AS
SELECT started_at, finished_at, action, name, role, login, keyring, old_epoch, old_key_id, epoch, key_id,
	rotated, n_values, remaining, outcome, restored_by
FROM ue_events e
WHERE outcome <> 'inserted' OR NOT EXISTS (
	SELECT FROM ue_events first
	WHERE (first.action, first.name, first.key_id) = (e.action, e.name, e.key_id) AND first.started_at < e.started_at)
ORDER BY started_at OFFSET 0;

CREATE FUNCTION ue_begin_rotation(name text, epoch bigint) RETURNS bigint
	AS 'MODULE_PATHNAME', 'uepg_begin_rotation' LANGUAGE c VOLATILE STRICT;
-- A negative "rotated" stands for unknown.
CREATE FUNCTION ue_end_rotations(events bigint[], seem_done boolean[], rotated bigint, foreign_tables regclass[])
	RETURNS boolean[] AS 'MODULE_PATHNAME', 'uepg_end_rotations' LANGUAGE c VOLATILE STRICT;

-- Both tables are guarded as ue_keys is.  The grants to insert are for a restore.

CREATE FUNCTION ue_guard_record() RETURNS trigger
	AS 'MODULE_PATHNAME', 'uepg_guard_record' LANGUAGE c;
CREATE TRIGGER ue_guard_rows BEFORE INSERT OR UPDATE OR DELETE ON ue_oldest_keys
	FOR EACH ROW EXECUTE FUNCTION ue_guard_record();
CREATE TRIGGER ue_guard_changes BEFORE UPDATE OR DELETE OR TRUNCATE ON ue_oldest_keys
	EXECUTE FUNCTION ue_guard_table();
ALTER TABLE ue_oldest_keys ENABLE ALWAYS TRIGGER ue_guard_rows, ENABLE ALWAYS TRIGGER ue_guard_changes;
CREATE TRIGGER ue_guard_rows BEFORE INSERT OR UPDATE OR DELETE ON ue_events
	FOR EACH ROW EXECUTE FUNCTION ue_guard_record();
CREATE TRIGGER ue_guard_changes BEFORE UPDATE OR DELETE OR TRUNCATE ON ue_events
	EXECUTE FUNCTION ue_guard_table();
ALTER TABLE ue_events ENABLE ALWAYS TRIGGER ue_guard_rows, ENABLE ALWAYS TRIGGER ue_guard_changes;

GRANT SELECT ON ue_oldest_keys, ue_events, ue_history TO PUBLIC;
GRANT INSERT (keyring, epoch, key_id, is_proved) ON ue_oldest_keys TO PUBLIC;
GRANT INSERT (id, restored_by, started_at, finished_at, action, role, login, name, keyring, old_epoch, old_key_id,
	epoch, key_id, rotated, n_values, remaining, outcome) ON ue_events TO PUBLIC;
GRANT EXECUTE ON FUNCTION
	ue_passes_fence(anyelement), ue_begin_rotation(text, bigint), ue_end_rotations(bigint[], boolean[], bigint, regclass[])
TO PUBLIC;

-- For the ue command, so that many tenants share each reading of a table.

CREATE PROCEDURE ue_rotate_many(
	tokens ue_token[], tables regclass[], batch_size integer, max_rate double precision,
	part integer, parts integer, seed bytea, INOUT rotated bigint, INOUT remaining bigint
) AS 'MODULE_PATHNAME', 'uepg_rotate_many' LANGUAGE c;
CREATE PROCEDURE ue_retire_many(names text[], trust_foreign boolean, foreign_tables regclass[], INOUT problems text[])
	AS 'MODULE_PATHNAME', 'uepg_retire_many' LANGUAGE c;
GRANT EXECUTE ON PROCEDURE
	ue_rotate_many(ue_token[], regclass[], integer, double precision, integer, integer, bytea, bigint, bigint),
	ue_retire_many(text[], boolean, regclass[], text[])
TO PUBLIC;

-- A call with several tokens names no key.
ALTER TABLE ue_rotations
	ALTER old_keyring DROP NOT NULL, ALTER old_epoch DROP NOT NULL, ALTER old_key_id DROP NOT NULL,
	ALTER keyring DROP NOT NULL, ALTER epoch DROP NOT NULL, ALTER key_id DROP NOT NULL;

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

-- For the ue command, when it converts a live column.

CREATE FUNCTION ue_own_writes(relation regclass) RETURNS void
	AS 'MODULE_PATHNAME', 'uepg_own_writes' LANGUAGE c VOLATILE STRICT;
CREATE FUNCTION ue_keep_locks(relations regclass[]) RETURNS void
	AS 'MODULE_PATHNAME', 'uepg_keep_locks' LANGUAGE c VOLATILE STRICT;
-- It is declared IMMUTABLE so that the planner calls it.
CREATE FUNCTION ue_needs_snapshot(relation regclass, after xid8) RETURNS boolean
	AS 'MODULE_PATHNAME', 'uepg_needs_snapshot' LANGUAGE c IMMUTABLE STRICT;
CREATE FUNCTION ue_passed_columns(
	view regclass, relations regclass[], numbers smallint[],
	OUT passed smallint[], OUT computes boolean, OUT names_by_position boolean
) AS 'MODULE_PATHNAME', 'uepg_passed_columns' LANGUAGE c STABLE STRICT;

-- The processes that may go on to read a table without the planner: COPY does, and pg_dump after
-- its LOCK.  This is all that it tells of another role's statement.
CREATE FUNCTION ue_copiers() RETURNS SETOF integer
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
	SELECT pid FROM pg_stat_activity
	WHERE state IS DISTINCT FROM 'active' OR application_name = 'pg_dump'
		OR query ~* E'(^|[^."\\w])copy\\M|(^|[;\\n]|[*]/)\\s*lock\\M'
$$;

-- A stale copy must not stay in a unique index, where it could collide with another row's value.
CREATE FUNCTION ue_clear_copy() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RETURN jsonb_populate_record(NEW, jsonb_build_object(TG_ARGV[0], NULL));
END $$;

-- The next two say how to carry over what depends on some columns, when those change between plain
-- and encrypted.  They change nothing, and write their statements for their own search path.
--
--   step    text
--   refuse  why the object cannot be carried over
--   carry   the name of an object that can
--   build   a statement to run beforehand, outside any transaction
--   drop    a statement to run before the columns change
--   create  a statement to run after they have

CREATE FUNCTION ue_carry_views(relation regclass, columns name[])
RETURNS TABLE (step text, object regclass, text text)
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	ue regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'ue');
	-- The columns that hold the values: those of the tables, and then those of views.
	relations regclass[];
	numbers smallint[];
	remade regclass[] := '{}';
	v record;
	use record;
BEGIN
	WITH RECURSIVE family (member) AS (
		SELECT relation::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = member)
	SELECT array_agg(member), array_agg(attnum) INTO relations, numbers
	FROM family JOIN pg_attribute ON attrelid = member AND attname = ANY (columns);

	-- Each after the views that it reads.  The limit is for views that read each other.
	FOR v IN
		WITH RECURSIVE above (view, rule, height) AS (
			SELECT unnest(relations)::oid, 0::oid, 0
			UNION SELECT ev_class, r.oid, height + 1
			FROM above JOIN pg_depend ON (refclassid, refobjid) = ('pg_class'::regclass, view)
				JOIN pg_rewrite r ON (r.tableoid, r.oid, ev_type) = (classid, objid, '1')
			WHERE ev_class <> view AND height < 100)
		SELECT view, rule, pg_describe_object('pg_class'::regclass, view, 0) AS name, relkind
		FROM above JOIN pg_class ON oid = view WHERE height > 0
		GROUP BY view, rule, relkind ORDER BY max(height), view
	LOOP
		EXECUTE format('SELECT * FROM %s.ue_passed_columns($1, $2, $3)', ue)
			INTO use USING v.view::regclass, relations, numbers;
		CONTINUE WHEN NOT use.computes AND NOT EXISTS (
			SELECT FROM pg_depend
			WHERE (classid, objid, refclassid) = ('pg_rewrite'::regclass, v.rule, 'pg_class'::regclass)
				AND (refobjid = ANY (remade) OR (refobjid, refobjsubid) IN (SELECT * FROM unnest(relations, numbers))));
		object := v.view;
		text := CASE
			WHEN use.computes THEN ' depends on the value, which it computes on, compares, or mixes with other values'
			WHEN v.relkind = 'm' THEN ' depends on the column, and its stored rows cannot be carried over'
			WHEN use.names_by_position THEN ' depends on the order of the columns, through a list of aliases'
		END;
		step := CASE WHEN text IS NULL THEN 'carry' ELSE 'refuse' END;
		text := concat(v.name, text);
		RETURN NEXT;
		CONTINUE WHEN step = 'refuse';
		remade := remade || object;
		relations := relations || array_fill(object, ARRAY[cardinality(use.passed)]);
		numbers := numbers || use.passed;
	END LOOP;
	IF remade = '{}' THEN
		RETURN;
	END IF;

	RETURN QUERY
	WITH views AS (SELECT tableoid, * FROM pg_class WHERE oid = ANY (remade))
	SELECT DISTINCT 'refuse', c.oid::regclass, format('view %s must be made anew, but %s', c.oid::regclass, why)
	FROM views c, LATERAL (
		SELECT regexp_replace(pg_describe_object(classid, objid, objsubid), '^rule _RETURN on ', '') || ' depends on it'
		FROM pg_depend JOIN pg_type t ON t.oid = reltype
		WHERE deptype <> 'i'
			AND (refclassid, refobjid) IN ((c.tableoid, c.oid), (t.tableoid, t.oid), (t.tableoid, typarray))
			AND (classid, objid) NOT IN (
				SELECT tableoid, oid FROM pg_rewrite
				WHERE ev_type = '1' AND (ev_class = ANY (remade) OR refclassid = c.tableoid)
				UNION ALL SELECT tableoid, oid FROM pg_trigger WHERE tgrelid = c.oid
				UNION ALL SELECT tableoid, oid FROM pg_attrdef
				WHERE adrelid = c.oid AND (adrelid, adnum) NOT IN (SELECT * FROM unnest(relations, numbers)))
		UNION ALL SELECT 'it belongs to ' || pg_describe_object(refclassid, refobjid, 0)
		FROM pg_depend WHERE (classid, objid) = (c.tableoid, c.oid) AND deptype = 'e'
		UNION ALL SELECT 'it has a security label' FROM pg_seclabel WHERE (classoid, objoid) = (c.tableoid, c.oid)
		UNION ALL SELECT 'it is temporary' WHERE relpersistence = 't'
		UNION ALL SELECT format('it belongs to role %s', relowner::regrole) WHERE NOT pg_has_role(relowner, 'USAGE')
		UNION ALL SELECT format('role %s has granted rights on it, and this role cannot act as that one', grantor::regrole)
		FROM (SELECT relacl UNION ALL SELECT attacl FROM pg_attribute WHERE attrelid = c.oid) lists (acl), aclexplode(acl)
		WHERE grantor <> relowner AND NOT pg_has_role(session_user, grantor, 'MEMBER')
		UNION ALL SELECT format('role %s lacks CREATE on its schema', oid::regrole) FROM pg_roles
		WHERE (oid = relowner OR rolname = current_user) AND NOT has_schema_privilege(oid, relnamespace, 'CREATE')
			AND NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user)
	) reasons (why);

	RETURN QUERY SELECT 'drop', NULL::regclass, 'DROP VIEW ' || array_to_string(remade, ', ');

	RETURN QUERY
	SELECT 'create', name, statement
	FROM unnest(remade) WITH ORDINALITY u (name, place) JOIN pg_class c ON oid = name,
		-- The new view would get these by itself.
		LATERAL (
			SELECT array_agg(DISTINCT (aclexplode).grantee) FROM (
				SELECT aclexplode(defaclacl) FROM pg_default_acl
				WHERE pg_get_userbyid(defaclrole) = current_user AND defaclobjtype = 'r' AND defaclnamespace IN (0, relnamespace)
			) e) defaults (grantees),
		-- USING and IS DISTINCT FROM cannot name an operator's schema.  So those schemas go on the search
		-- path, and the new view must turn out to use the same operators and functions.
		LATERAL (
			SELECT array_agg(DISTINCT refobjid ORDER BY refobjid), string_agg(DISTINCT oprnamespace::regnamespace || ', ', '')
			FROM pg_rewrite r JOIN pg_depend ON (classid, objid) = (r.tableoid, r.oid)
				LEFT JOIN pg_operator o ON (o.tableoid, o.oid) = (refclassid, refobjid)
			WHERE ev_class = c.oid AND refclassid IN ('pg_operator'::regclass, 'pg_proc'::regclass)
		) used (routines, schemas),
		LATERAL (
			SELECT 1, 0::bigint, format('SET LOCAL search_path = pg_catalog, %spg_temp; CREATE VIEW %s %s AS %s; '
				'SET LOCAL search_path = pg_catalog, pg_temp', schemas, name, (
				SELECT 'WITH (' || string_agg(format('%I = %L', option_name, option_value), ', ') || ')'
				FROM pg_options_to_table(reloptions)), rtrim(pg_get_viewdef(c.oid), ';'))
			UNION ALL SELECT 1, 1, format('DO %L', format($check$ BEGIN IF %L::oid[] IS DISTINCT FROM (
				SELECT array_agg(DISTINCT refobjid ORDER BY refobjid) FROM pg_rewrite r JOIN pg_depend ON (classid, objid) = (r.tableoid, r.oid)
				WHERE ev_class = %2$L::regclass AND refclassid IN ('pg_operator'::regclass, 'pg_proc'::regclass))
				THEN RAISE 'view %% would use other operators or functions if it were made anew', %2$L USING HINT = 'Drop it first.';
				END IF; END $check$, routines, name))
			WHERE schemas IS NOT NULL
			UNION ALL SELECT 2, 0, format('ALTER VIEW %s OWNER TO %s', name, relowner::regrole)
			UNION ALL SELECT 3, 0, format('REVOKE ALL ON %s FROM %s', name,
				CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
			FROM unnest(grantees || relowner) grantee WHERE relacl IS NOT NULL OR grantees IS NOT NULL
			UNION ALL SELECT 4 + (attname IS NOT NULL)::int, n, format('%sGRANT %s %s ON %s TO %s %s%s',
				'SET LOCAL ROLE ' || acting || '; ', privilege_type, '(' || quote_ident(attname) || ')', name,
				CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
				CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END,
				CASE WHEN acting IS NOT NULL THEN format('; SET LOCAL ROLE %I', current_user) END)
			FROM (
				SELECT NULL, coalesce(relacl, CASE WHEN grantees IS NOT NULL THEN acldefault('r', relowner) END)
				UNION ALL SELECT attname, attacl FROM pg_attribute WHERE attrelid = c.oid
			) lists (attname, acl),
				aclexplode(acl) WITH ORDINALITY g (grantor, grantee, privilege_type, is_grantable, n),
				LATERAL (SELECT nullif(grantor, relowner)::regrole::text) a (acting)
			UNION ALL SELECT 6, 0, format('ALTER VIEW %s ALTER %I SET DEFAULT %s', name, attname, pg_get_expr(adbin, adrelid))
			FROM pg_attrdef JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE adrelid = c.oid
			UNION ALL SELECT 6, 0, pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid = c.oid
			UNION ALL SELECT 7, 0, format('COMMENT ON %s %s IS %L',
				CASE objsubid WHEN 0 THEN type ELSE 'COLUMN' END, identity, description)
			FROM pg_description, pg_identify_object(classoid, objoid, objsubid)
			WHERE (classoid, objoid) IN (
				VALUES (c.tableoid, c.oid) UNION ALL SELECT tableoid, oid FROM pg_trigger WHERE tgrelid = c.oid)
		) parts (part, n, statement)
	ORDER BY place, part, n;
END $$;

-- With copies, each index is built on those beforehand, and then renamed.  An index on a tag cannot
-- be a constraint, nor have the column's operator class or collation.  The last line of its comment
-- keeps those for the way back.
CREATE FUNCTION ue_carry_indexes(relation regclass, columns name[], labelled boolean[], copies name[])
RETURNS TABLE (step text, object regclass, text text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	ue regnamespace := (SELECT extnamespace FROM pg_extension WHERE extname = 'ue');
	note_start CONSTANT text := 'Before ue encrypt-column: ';
	note_pattern CONSTANT text := E'\n?' || note_start || '([{].*[}])$';
	tree oid[] := ARRAY(
		WITH RECURSIVE family (member) AS (
			SELECT relation::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = member)
		TABLE family);
	claimed name[] := '{}';
	i record;
	c record;
	k record;
	note jsonb;
	keys text[];
	constraint_keys text[];
	predicate text;
	storage text;
	definition text;
	built name;
	built_on name[];
	was_constraint boolean;
BEGIN
	-- Partitions' indexes come first, and those of their parents then find and attach them.
	FOR i IN
		SELECT x.*, r.relname, r.relkind, r.relispartition, r.relnamespace::regnamespace AS schema, r.reloptions,
			amname, spcname, conname, indrelid::regclass AS on_table,
			coalesce(obj_description(u.oid, 'pg_constraint'), obj_description(r.oid, 'pg_class')) AS comment,
			coalesce(pg_describe_object(u.tableoid, u.oid, 0), pg_describe_object(r.tableoid, r.oid, 0)) AS name
		FROM pg_index x JOIN pg_class r ON r.oid = indexrelid JOIN pg_am m ON m.oid = relam
			LEFT JOIN pg_tablespace s ON s.oid = reltablespace
			LEFT JOIN pg_constraint u ON (conrelid, conindid, contype) = (indrelid, indexrelid, 'u')
		WHERE indrelid = ANY (tree) AND NOT indisprimary AND NOT indisexclusion AND (
			SELECT bool_or(attname = ANY (columns)) AND NOT bool_or(attname = ANY (coalesce(copies, '{}')))
			FROM pg_attribute WHERE attrelid = indrelid
				AND (attnum = ANY (indkey) OR strpos(concat(indexprs, indpred), ':varattno ' || attnum || ' ') > 0))
		ORDER BY relkind = 'I', (SELECT count(*) FROM pg_partition_ancestors(indexrelid)) DESC, indexrelid
	LOOP
		object := i.indexrelid;
		built_on := CASE i.relkind WHEN 'i' THEN copies END;
		note := coalesce(substring(obj_description(coalesce(pg_partition_root(object), object), 'pg_class'), note_pattern), '{}');
		predicate := pg_get_expr(i.indpred, i.indrelid);
		text := CASE
			WHEN NOT i.indisvalid THEN 'is not valid'
			WHEN i.amname NOT IN ('btree', 'hash') THEN 'is neither a btree nor a hash index'
			WHEN NOT i.indimmediate THEN 'is deferrable, which an index on a tag cannot be'
			WHEN i.indisreplident THEN 'is the replica identity, which an index on a tag cannot be'
			WHEN concat(i.indexprs, i.indpred) ~ '[{](DISTINCTEXPR|NULLIFEXPR|CASETESTEXPR) ' AND EXISTS (
				SELECT FROM pg_depend WHERE (classid, objid, refclassid) = ('pg_class'::regclass, object, 'pg_operator'::regclass))
				THEN 'has an expression that cannot be written again with the same operator'
			WHEN i.indnullsnotdistinct THEN 'takes NULLs for equal, as it would those of an unfinished copy'
		END;
		keys := '{}';
		constraint_keys := '{}';
		FOR k IN
			SELECT n, i.indkey[n - 1] AS number, pg_get_indexdef(object, n, false) AS key,
				CASE i.indoption[n - 1] & 1 WHEN 1 THEN ' DESC' ELSE '' END ||
					CASE i.indoption[n - 1] & 2 WHEN 2 THEN ' NULLS FIRST' ELSE ' NULLS LAST' END AS sorting,
				nullif(i.indcollation[n - 1], 0)::regcollation::text AS collation,
				format('%s.%I', opcnamespace::regnamespace, opcname) AS class, opcdefault,
				(SELECT '(' || string_agg(format('%I = %L', option_name, option_value), ', ') || ')'
					FROM pg_attribute, pg_options_to_table(attoptions) WHERE (attrelid, attnum) = (object, n)) AS options
			FROM generate_series(1, i.indnkeyatts) n JOIN pg_opclass o ON o.oid = i.indclass[n - 1] ORDER BY n
		LOOP
			SELECT attname, attcollation, attnum = k.number AS is_plain, coalesce(copy, attname) AS copy INTO c
			FROM unnest(columns, built_on) u (name, copy) JOIN pg_attribute ON (attrelid, attname) = (i.indrelid, name)
			WHERE attnum = k.number
				OR k.key IN (format('%s.ue_tag(%I)', ue, name), format('%s.ue_tag((%I)::%1$s.ue_ciphertext)', ue, name));
			IF c.attname IS NULL THEN
				constraint_keys := constraint_keys || CASE WHEN k.number <> 0 THEN k.key END;
				k.key := concat_ws(' ', '(' || k.key || ')', 'COLLATE ' || k.collation, k.class, k.options);
			ELSIF c.is_plain THEN
				note := note || jsonb_strip_nulls(jsonb_build_object(
					'constraint', nullif(i.conname IS NOT NULL, false),
					'class ' || k.n, CASE WHEN NOT k.opcdefault THEN k.class END,
					'collation ' || k.n, nullif(k.collation, c.attcollation::regcollation::text)));
				k.key := format('%s.ue_tag(%I)', ue, c.copy);
			ELSE
				constraint_keys := constraint_keys || quote_ident(c.attname);
				k.key := concat_ws(' ', quote_ident(c.copy), 'COLLATE ' || to_regcollation(note ->> ('collation ' || k.n)), (
					SELECT DISTINCT class FROM pg_opclass, format('%s.%I', opcnamespace::regnamespace, opcname) class
					WHERE class = note ->> ('class ' || k.n)));
				note := note - ('class ' || k.n) - ('collation ' || k.n);
			END IF;
			keys := keys || (k.key || CASE i.amname WHEN 'btree' THEN k.sorting ELSE '' END);
		END LOOP;

		-- Beside its keys, the index may only ask whether the column IS NOT NULL.
		FOR c IN
			SELECT name, has_label, coalesce(copy, name) AS copy, attnum, attnum = ANY (indkey) AS is_listed,
				regexp_count(concat(indexprs), var) AS in_keys, regexp_count(concat(indpred), var) AS in_predicate,
				regexp_count(concat(indpred), '[{]NULLTEST :arg [{]VAR :varno 1 ' || var || '[^}]*[}] :nulltesttype 1 :argisrow false') AS tests,
				(SELECT count(*) FROM generate_series(1, indnkeyatts) n WHERE pg_get_indexdef(object, n, false)
					IN (format('%s.ue_tag(%I)', ue, name), format('%s.ue_tag((%I)::%1$s.ue_ciphertext)', ue, name))) AS tags,
				string_to_array(predicate, format('(%I IS NOT NULL)', name)) AS around_tests
			FROM pg_index, unnest(columns, labelled, built_on) u (name, has_label, copy), pg_attribute,
				concat(':varattno ', attnum, ' ') var
			WHERE indexrelid = object AND (attrelid, attname) = (indrelid, name)
		LOOP
			text := coalesce(CASE
				WHEN c.in_keys > c.tags OR c.in_predicate > c.tests OR c.tests > 0 AND c.tests <> cardinality(c.around_tests) - 1
					THEN 'computes on its value'
				WHEN c.attnum = ANY (i.indkey[i.indnkeyatts:]) THEN 'has it in INCLUDE'
				WHEN c.is_listed AND c.has_label IS NOT TRUE THEN 'can be carried over only to a column that gets a search label, with --search'
			END, text);
			IF c.tests > 0 THEN
				predicate := replace(predicate, format('(%I IS NOT NULL)', c.name), format('(%I IS NOT NULL)', c.copy));
			END IF;
		END LOOP;
		IF text IS NOT NULL THEN
			RETURN QUERY SELECT 'refuse', object, format('%s depends on the column, and %s', i.name, text) WHERE NOT i.relispartition;
			CONTINUE;
		END IF;
		RETURN QUERY SELECT 'carry', object, i.name || CASE WHEN i.conname IS NULL THEN '' ELSE ', as a unique index' END;

		storage := concat_ws(' ',
			(SELECT 'INCLUDE (' || string_agg(pg_get_indexdef(object, n, false), ', ' ORDER BY n) || ')'
				FROM generate_series(i.indnkeyatts + 1, i.indnatts) n),
			(SELECT 'WITH (' || string_agg(format('%I = %L', option_name, option_value), ', ') || ')'
				FROM pg_options_to_table(i.reloptions)));
		definition := concat_ws(' ', format('ON %s USING %I (%s)', i.on_table, i.amname, array_to_string(keys, ', ')),
			storage, 'TABLESPACE ' || quote_ident(i.spcname), 'WHERE ' || predicate);
		was_constraint := note ? 'constraint' AND i.indisunique AND predicate IS NULL
			AND cardinality(array_remove(constraint_keys, NULL)) = i.indnkeyatts;
		-- By this name, an index that was built for another definition is not taken for the one.
		built := CASE WHEN built_on IS NOT NULL
			THEN 'ue_index_' || left(encode(sha256(convert_to(i.indexrelid || definition, 'UTF8')), 'hex'), 24) END;
		claimed := claimed || built;
		RETURN QUERY
		SELECT 'build', object, statement FROM (VALUES
			(format('DROP INDEX CONCURRENTLY IF EXISTS %s.%s', i.schema, built)),
			(format('CREATE %s INDEX CONCURRENTLY %s %s', CASE WHEN i.indisunique THEN 'UNIQUE' END, built, definition))
		) v (statement)
		WHERE built IS NOT NULL AND NOT EXISTS (
			SELECT FROM pg_index JOIN pg_class ON oid = indexrelid
			WHERE (indrelid, relname, indisunique) = (i.indrelid, built, i.indisunique) AND indisvalid);
		RETURN QUERY
		SELECT 'drop', object, CASE WHEN i.conname IS NULL THEN format('DROP INDEX %s', object)
			ELSE format('ALTER TABLE %s DROP CONSTRAINT %I', i.on_table, i.conname) END
		WHERE NOT i.relispartition;

		i.comment := concat_ws(E'\n', nullif(regexp_replace(i.comment, note_pattern, ''), ''),
			CASE WHEN NOT was_constraint AND NOT i.relispartition THEN note_start || nullif(note, '{}')::text END);
		RETURN QUERY
		SELECT 'create', object, statement FROM (VALUES
			(CASE
				WHEN built IS NOT NULL THEN format('ALTER INDEX %s.%s RENAME TO %I', i.schema, built, i.relname)
				WHEN was_constraint AND i.relkind = 'I' THEN format('ALTER TABLE %s ADD CONSTRAINT %I UNIQUE (%s) %s %s',
					i.on_table, i.relname, array_to_string(constraint_keys, ', '), storage,
					'USING INDEX TABLESPACE ' || quote_ident(i.spcname))
				ELSE format('CREATE %s INDEX %I %s', CASE WHEN i.indisunique THEN 'UNIQUE' END, i.relname, definition)
			END),
			(CASE WHEN was_constraint AND i.relkind = 'i'
				THEN format('ALTER TABLE %s ADD CONSTRAINT %I UNIQUE USING INDEX %2$I', i.on_table, i.relname) END),
			(CASE WHEN i.indisclustered THEN format('ALTER TABLE %s CLUSTER ON %I', i.on_table, i.relname) END),
			(CASE WHEN i.comment <> '' THEN format('COMMENT ON %s IS %L', CASE WHEN was_constraint
				THEN format('CONSTRAINT %I ON %s', i.relname, i.on_table) ELSE 'INDEX ' || object END, i.comment) END)
		) v (statement) WHERE statement IS NOT NULL;
	END LOOP;

	-- Those that were built for an index that has changed since, or is gone.
	RETURN QUERY
	SELECT DISTINCT 'drop', objid::regclass, format('DROP INDEX %s', objid::regclass)
	FROM pg_attribute JOIN pg_depend ON (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, attrelid, attnum)
		JOIN pg_class r ON (r.tableoid, r.oid) = (classid, objid)
	WHERE attrelid = ANY (tree) AND attname = ANY (copies) AND starts_with(relname, 'ue_index_')
		AND relname <> ALL (array_remove(claimed, NULL));
END $$;

GRANT EXECUTE ON FUNCTION
	ue_own_writes(regclass), ue_keep_locks(regclass[]), ue_needs_snapshot(regclass, xid8), ue_copiers(),
	ue_clear_copy(), ue_passed_columns(regclass, regclass[], smallint[]), ue_carry_views(regclass, name[]),
	ue_carry_indexes(regclass, name[], boolean[], name[])
TO PUBLIC;
