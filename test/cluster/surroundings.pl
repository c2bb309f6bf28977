# The command against the wrong database, a strict role, and other sessions' locks.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
$node->safe_psql('postgres', q{CREATE DATABASE wrong; CREATE ROLE alice LOGIN;
	GRANT CREATE ON SCHEMA public TO alice; GRANT EXECUTE ON FUNCTION ue_publish TO alice});
$node->safe_psql('wrong', 'CREATE EXTENSION ue');
{
	local $ENV{PGUSER} = 'alice';
	load_people($node, 200);
}
my $rotate = 'rotate pii -k pii.key';

ue_fails("$rotate -d wrong", '', qr/neither the name "pii" nor a value.*ue publish pii -k pii.key -d wrong/s, 'rotating the wrong database');
ue_fails("$rotate -d postgres -d wrong", '', qr/wrong on .* has neither/, 'also beside the right one');
ue_fails('retire pii -k pii.key -d wrong --archive old.key', '', qr/no key is published/, 'retiring there');
ue_fails('verify -k pii.key -d wrong', '', qr/neither a value nor a name/, 'verifying it');
is(key_count('pii.key'), 1, 'none of these touched the key file');

is(capture([ 'sh', '-c', "ue $rotate 2>&- <&-" ])->{status} . epochs($node), '01', 'with standard error closed');

$node->safe_psql('postgres', "ALTER ROLE alice CONNECTION LIMIT 2; ALTER ROLE alice SET idle_session_timeout = '300ms'");
for my $jobs (1, 2, 3)
{
	wait_for($node, "count(*) = 0 FROM pg_stat_activity WHERE usename = 'alice'");
	my $job = ue("$rotate -j $jobs --max-rate 120 -d user=alice");
	ok($job->{status} == 0 && $job->{err} !~ /error/, "-j $jobs, for a role with two connections and an idle timeout") or diag($job->{err});
}

my $holder = session($node->connstr('postgres'));
my $process = $holder->('BEGIN; LOCK people; SELECT pg_backend_pid()');
my $verifying = start([qw(ue verify -k pii.key)]);
$verifying->{harness}->pump until $verifying->{err} =~ /\n/;
like($verifying->{err}, qr/waiting for a lock on public.people, behind process $process/, 'it says whose lock it waits for');
$holder->('COMMIT');
$holder->();
is(finish($verifying)->{status}, 0, 'and then goes on');

$node->safe_psql('postgres', 'CREATE MATERIALIZED VIEW copied AS TABLE people');
my $advice = ue("$rotate -d dbname=postgres")->{err};
$node->safe_psql('postgres', $advice =~ /(REFRESH MATERIALIZED VIEW \S+)/);
$advice = capture([ 'sh', '-c', $advice =~ /then run: (.*)/ ])->{err};
is(capture([ 'sh', '-c', $advice =~ /run: (.*)/ ])->{status} . epochs($node), '05', 'followed to the letter, its hints finish the job');

$node->safe_psql('postgres', 'DROP MATERIALIZED VIEW copied');
ue_ok('next -k pii.key --staged');
is(ue("$rotate --new")->{status} . epochs($node), '07', '--new goes past a key that is waiting');
ue_ok('next -k pii.key --staged');
ue_ok('publish pii -k pii.key');
like(ue_ok('inspect', ue_ok('pubkey -k pii.key')), qr/epoch 8/, 'publishing a staged key releases it');
unlike(slurp_file('pii.key'), qr/staged/, 'and no mark stays');

$node->safe_psql('postgres', q{
	CREATE FUNCTION grumble() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'noted'; RETURN NULL; END $$;
	CREATE TRIGGER audit AFTER INSERT ON ue_keys FOR EACH ROW EXECUTE FUNCTION grumble();
	ALTER TABLE ue_keys ENABLE ALWAYS TRIGGER audit});
my $warned = ue("$rotate --new");
like($warned->{status} . epochs($node) . " $warned->{err}", qr/\A09 .*noted/s, "another's warning while publishing is shown, and stops nothing");
all_intact($node, 200, 'every value is intact');

done_testing();
