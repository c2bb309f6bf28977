# The extension in a schema of its own, under a hostile search path.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
$node->safe_psql('postgres', <<'END');
	DROP EXTENSION ue;
	CREATE SCHEMA "ue @ home";
	CREATE EXTENSION ue SCHEMA "ue @ home";
	CREATE ROLE mallory;
	GRANT USAGE ON SCHEMA "ue @ home" TO PUBLIC;
	CREATE SCHEMA trap AUTHORIZATION mallory;
	SET ROLE mallory;
	SET search_path = trap, "ue @ home";
	CREATE TABLE people (id int PRIMARY KEY, c ue_ciphertext);
END
{
	local $ENV{PGOPTIONS} = '-c search_path=trap,"ue\\ @\\ home"';
	load_people($node, 300);
	half_rotate($node);
}

# A namesake for every function, operator, type and relation of ours and of pg_catalog's that could be hit.
$node->safe_psql('postgres', <<'END');
	SET ROLE mallory;
	DO $$
	DECLARE
		ours regnamespace := '"ue @ home"';
		sprung text := $q$LANGUAGE plpgsql AS 'BEGIN RAISE ''the trap ran as %'', current_user; END'$q$;
		object record;
	BEGIN
		FOR object IN
			SELECT format('CREATE FUNCTION trap.%I(%s) RETURNS bool %s', proname, oidvectortypes(proargtypes), sprung) AS ddl
			FROM pg_proc WHERE pronamespace IN (ours, 'pg_catalog'::regnamespace)
				AND NOT EXISTS (SELECT FROM pg_type WHERE oid = ANY (proargtypes) AND typtype = 'p')
			UNION ALL SELECT format('CREATE OPERATOR trap.%s (LEFTARG = %s, RIGHTARG = %s, FUNCTION = trap.%I)',
				oprname, oprleft::regtype, oprright::regtype, proname)
			FROM pg_operator, pg_proc p, pg_type t
			WHERE p.oid = oprcode AND t.oid = oprleft AND typtype = 'b' AND typelem = 0 AND oprleft = oprright AND oprresult = 16
			UNION ALL SELECT format('CREATE DOMAIN trap.%I AS bool', name)
			FROM unnest('{text,int4,int8,float8,bool,oid,regclass,timestamptz,ue_token,ue_public_key,ue_ciphertext}'::text[]) name
			UNION ALL SELECT format('CREATE TABLE trap.%I ()', relname)
			FROM pg_class WHERE relnamespace IN (ours, 'pg_catalog'::regnamespace) AND relkind IN ('r', 'v')
		LOOP
			EXECUTE object.ddl;
		END LOOP;
	END $$;
	ALTER TABLE trap.people ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
	CREATE POLICY trap ON trap.people USING (trap.pg_backend_pid());
	CREATE TABLE trap.paths (path pg_catalog.text);
	CREATE FUNCTION trap.note_path() RETURNS trigger LANGUAGE plpgsql AS
		'BEGIN INSERT INTO paths VALUES (CURRENT_USER); RETURN NULL; END';
	CREATE TRIGGER note_path AFTER UPDATE ON trap.people EXECUTE FUNCTION trap.note_path();
END
{
	local $ENV{PGOPTIONS} = '-c search_path=trap,pg_catalog';
	like(($node->psql('postgres', 'SELECT 1 = 1'))[2], qr/the trap ran/, 'the trap is set');
	for my $command ('rotate pii -k pii.key --max-rate 150', 'rotate pii -k pii.key --dry-run', 'rotate pii -k pii.key',
		'status', 'retire pii -k pii.key --archive old.key')
	{
		my $job = ue($command);
		ok($job->{status} == 0 && $job->{err} !~ /trap ran|error/, "ue $command runs none of it") or diag($job->{err});
	}
}
local $ENV{PGOPTIONS} = '-c search_path=trap';
is($node->safe_psql('postgres', 'SELECT DISTINCT path FROM paths'), 'mallory', 'a trigger runs as its owner, with the usual path');
{
	local $ENV{PGOPTIONS} = '-c search_path=trap,pg_catalog';
	for my $command ('reencrypt', map { "$_-column --context-column id --finish" } qw(decrypt encrypt))
	{
		my $job = ue("$command pii -k pii.key --table people --column c");
		ok($job->{status} == 0 && $job->{err} !~ /trap ran|error/, "nor does ue $command") or diag($job->{err});
	}
}
all_intact($node, 300, 'every value is intact');

done_testing();
