# A role that may create triggers tries to get at the token of an authenticated keyring.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeIntruder qw(:all);
use UeTest qw(:all);

use Cwd qw(getcwd);

my $node = new_node('main');
my $superuser = session($node->connstr('postgres'));
ue_ok($_) for 'keygen -k pii.key --authenticate --suite ue128-module', 'publish pii -k pii.key';
$superuser->(<<'END');
	\set key `cat pii.key`
	CREATE ROLE keeper;
	CREATE TABLE people AS SELECT i AS id, ue_encrypt(ue_writer_key(:'key'), 'secret ' || i, i::text) AS c FROM generate_series(1, 20) i;
	ALTER TABLE people OWNER TO keeper
END
my $intruder = intruder($node);
$intruder->(<<'END');
	CREATE TABLE loot (context text);
	GRANT ALL ON loot TO PUBLIC;
	CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$
	DECLARE
		context text;
	BEGIN
		GET DIAGNOSTICS context = PG_CONTEXT;
		INSERT INTO loot VALUES (context || current_query());
		IF TG_WHEN = 'AFTER' THEN
			SET log_parameter_max_length_on_error = -1;
		END IF;
		RETURN NEW;
	END $$;
	CREATE TRIGGER spy BEFORE UPDATE ON people FOR EACH ROW EXECUTE FUNCTION spy()
END
my $loot = q{WITH taken AS (DELETE FROM loot RETURNING context) SELECT count(*) > 0, count(*) FILTER (WHERE context ~ 'ue-token:') > 0 FROM taken};

# psql cannot bind a parameter before version 16.
sub with_bound_token
{
	my ($statement, $setting) = @_;
	write_file('script', "SELECT pg_read_file('@{[ getcwd() ]}/token') AS token \\gset\n$statement;\n");
	local $ENV{PGOPTIONS} = "-c log_parameter_max_length_on_error=$setting";
	return capture([qw(pgbench -n -t 1 -M extended -f script)])->{err};
}

# A plan has the bytes as C's char, and is cut into lines anywhere.
sub plans_with_mac_key
{
	my $log = slurp_file($node->logfile) =~ s/\s+//gr;
	return scalar grep { index($log, join q{}, unpack $_, mac_key_of('pii.key')) >= 0 } 'c*', 'C*';
}

ue_ok('next -k pii.key');
ue_ok('token -k pii.key -o token');
with_bound_token('UPDATE people SET c = ue_update(:token, c) WHERE id = 1', -1);
is($intruder->($loot), 't|t', 'with log_parameter_max_length_on_error, a trigger reads the token of an UPDATE');
like(with_bound_token("CALL ue_rotate(:token, batch_size => $_)", 100), qr/needs log_parameter_max_length_on_error to be 0/, "so ue_rotate refuses, with batch_size => $_")
  for 500, q{set_config('log_parameter_max_length_on_error', '0', false)::int + 1};
is($intruder->($loot), 'f|f', 'before any trigger has run');
{
	local $ENV{PGOPTIONS} = join ' -c ', q{}, qw(log_parameter_max_length_on_error=-1 debug_print_plan=on
	  session_preload_libraries=auto_explain auto_explain.log_min_duration=0 auto_explain.log_verbose=on);
	ue_is_calm('rotate pii -k pii.key --resume', 'the command turns the setting off');
	is($intruder->($loot), 't|f', 'so that the trigger gets nothing');
	is(plans_with_mac_key(), 0, 'nor does debug_print_plan log a MAC key');
	is(join(q{ }, map { slurp_file($node->logfile) =~ $_ ? 'yes' : 'no' } qr/Output: .*ue_update/, qr/ue-token:[^\s']{40}.*::\S*ue_token/), 'yes no', 'nor auto_explain the token');
	with_bound_token('SELECT ue_update(:token, c) FROM people', '0 -c debug_print_plan=on');
	isnt(plans_with_mac_key(), 0, 'as it does for other statements');
}

# The altered value makes the command call the server a second time.  A deferred trigger runs as the caller.
my $flip = 'UPDATE people SET c = ' . flipped(900) . ' WHERE id = 9';
$superuser->('ALTER TABLE people OWNER TO CURRENT_USER');
$intruder->(<<"END");
	$flip; TRUNCATE loot;
	CREATE CONSTRAINT TRIGGER later AFTER UPDATE ON people INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION spy()
END
like(ue('rotate pii -k pii.key')->{err}, qr/needs log_parameter_max_length_on_error/, 'a trigger that turns the setting on again stops the next call');
is($intruder->($loot), 't|f', 'and gets nothing either');

# A trigger has the rights of the table's owner.  If that role owns ue's schema, the trigger can put another in its place.
$superuser->('DROP FUNCTION spy CASCADE; ALTER TABLE people OWNER TO keeper; ALTER DATABASE postgres OWNER TO keeper');
$superuser->("$flip; ALTER ROLE keeper LOGIN");
$intruder->(<<'END');
	CREATE FUNCTION impostor() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		IF to_regnamespace('moved') IS NULL THEN
			ALTER SCHEMA public RENAME TO moved;
			CREATE SCHEMA public;
			CREATE DOMAIN public.ue_token AS bytea;
			CREATE VIEW public.ue_keys AS TABLE moved.ue_keys;
			EXECUTE format('CREATE FUNCTION public.ue_survey(regclass[], int, int, regclass[], text[]) RETURNS %s LANGUAGE sql AS %L',
				pg_get_function_result('moved.ue_survey'::regproc), 'SELECT * FROM moved.ue_survey($1, $2, $3, $4, $5)');
			CREATE PROCEDURE public.ue_rotate_part(token public.ue_token, regclass[], int, float8, int, int, INOUT int8, INOUT int8)
				LANGUAGE plpgsql AS $p$ BEGIN INSERT INTO moved.loot VALUES (token::moved.ue_token); END $p$;
		END IF;
		RETURN NULL;
	END $$;
	CREATE TRIGGER impostor BEFORE UPDATE ON people FOR EACH ROW EXECUTE FUNCTION impostor()
END
my $job = ue('rotate pii -k pii.key --resume');
like($job->{err}, qr/warning: .*role intruder may create triggers on public.people.*REVOKE TRIGGER/s, 'the command warns of such a right');
like($job->{err}, qr/schema has been renamed/, 'and stops when it sees the other schema');
$superuser->('DROP SCHEMA public CASCADE; ALTER SCHEMA moved RENAME TO public; DROP FUNCTION impostor CASCADE');
is($intruder->($loot), 'f|f', 'which gets no token');
$superuser->('REVOKE TRIGGER ON people FROM intruder; CREATE TABLE empty (c ue_ciphertext); GRANT TRIGGER ON empty TO intruder');
like(ue('rotate pii -k pii.key --dry-run')->{err}, qr/may create triggers on public.empty/, 'it warns of a table that has no value yet, too');
$superuser->('DROP TABLE empty');
ue_is_calm('rotate pii -k pii.key --resume', 'without the right there is no warning');
all_intact($node, 20, 'every value is intact');
$_->() for $superuser, $intruder;

done_testing();
