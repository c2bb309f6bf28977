# A lock on a table does not hold its schema's name.  Here two schemas trade names at the worst moment.
use strict;
use warnings;

use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'autovacuum = off');
my ($swapper, $caller) = map { session($node->connstr('postgres')) } 1, 2;
$caller->('DROP EXTENSION ue; CREATE SCHEMA home; CREATE EXTENSION ue SCHEMA home; GRANT USAGE ON SCHEMA home TO PUBLIC');
ue_ok($_) for 'keygen -k pii.key', 'publish pii -k pii.key', 'next -k pii.key', 'token -k pii.key -o token';
my $token = "\\set token `cat token`\n";
$caller->(q{CREATE ROLE reader LOGIN; CREATE SCHEMA live; CREATE SCHEMA staging; CREATE SCHEMA numbers; CREATE SCHEMA decoy;
	CREATE TABLE live.t AS SELECT home.ue_encrypt(home.ue_current_key('pii'), 'open') AS c;
	CREATE TABLE staging.t AS SELECT home.ue_encrypt(home.ue_current_key('pii'), 'closed') AS c FROM generate_series(1, 3);
	CREATE TABLE numbers.t AS SELECT 7 AS c;
	GRANT USAGE ON SCHEMA live TO reader; GRANT SELECT ON live.t TO reader});
my $live = $caller->(q{SELECT 'live.t'::regclass::oid});

sub swap
{
	my ($one, $other) = @_;
	return "ALTER SCHEMA $one RENAME TO aside; ALTER SCHEMA $other RENAME TO $one; ALTER SCHEMA aside RENAME TO $other";
}

# The statement stops at the lock, and goes on once the swap has committed.  Then the names are put back.
sub overtaken
{
	my ($statement, $lock, @schemas) = @_;
	my $job = start([qw(psql -XAtq)]);
	$job->{in} = "${token}SELECT home.ue_version();\n";
	$job->{harness}->pump until $job->{out} =~ s/.*\n//;
	$swapper->("BEGIN; $lock");
	$job->{in} .= "$statement;\n";
	$job->{harness}->pump_nb until $swapper->('SELECT count(*) FROM pg_locks WHERE NOT granted') eq '1';
	my $swapped = $swapper->('SET LOCAL lock_timeout = 500; ' . swap(@schemas) . '; COMMIT') eq '';
	$job->{in} .= "\\q\n";
	finish($job);
	$swapper->(swap(@schemas)) if $swapped;
	return $job->{out} . $job->{err};
}

# A table's ancestors are looked up after its name.
like(overtaken("SET ROLE reader; SELECT count(*) FROM home.ue_values($live, 0, 9)", 'LOCK pg_inherits', 'live', $_),
	qr/\A(?:1\n\z|.*ERROR: .* renamed)/, "ue_values gives nothing of $_.t")
  for qw(staging numbers);

ue_ok('keygen -k other.key');
my $other_key = ue_ok('pubkey -k other.key');
$caller->(q{CREATE SEQUENCE public.sprung; CREATE FUNCTION public.sprung(int) RETURNS bool LANGUAGE sql RETURN nextval('public.sprung') > 0;
	CREATE FUNCTION public.trap() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM public.sprung(0); RETURN NULL; END';
	CREATE VIEW decoy.ue_key_owners AS SELECT 'other' AS name, current_user AS owner, 10::oid AS role WHERE public.sprung(0)});
like(overtaken("SELECT home.ue_publish('other', '$other_key')", 'LOCK home.ue_key_owners IN SHARE MODE', qw(home decoy)),
	qr/ERROR: .* renamed/, 'publishing is overtaken');
is($caller->('SELECT is_called FROM sprung'), 'f', "and uses no namesake of the extension's table");

# An event trigger runs after the statement has been written, and before its names are looked up.
my $fence = 'ue_fence_c_refuses_retired_keys';
$caller->(qq{ALTER TABLE numbers.t ADD CONSTRAINT $fence CHECK (public.sprung(c)) NOT VALID;
	CREATE FUNCTION public.hold() RETURNS event_trigger LANGUAGE plpgsql SET lock_timeout = 0 AS 'BEGIN
		IF EXISTS (SELECT FROM pg_constraint WHERE conrelid = $live AND NOT convalidated) THEN PERFORM pg_advisory_xact_lock(1); END IF;
	END';
	CREATE EVENT TRIGGER hold ON ddl_command_start WHEN TAG IN ('ALTER TABLE') EXECUTE FUNCTION public.hold()});
overtaken(q{CALL home.ue_retire('pii')}, 'SELECT pg_advisory_xact_lock(1)', qw(live numbers));
is($caller->("SELECT is_called FROM sprung; SELECT convalidated FROM pg_constraint WHERE conrelid = $live"), "f\nt",
	"a fence is validated on its own table, and a namesake's code does not run");
$caller->(q{DROP EVENT TRIGGER hold; CALL home.ue_unretire('pii')});

# The SELECT that chooses a batch is planned, and with it this index, before the UPDATE is analysed.
$caller->(q{CREATE FUNCTION public.gate() RETURNS bool IMMUTABLE LANGUAGE plpgsql SET lock_timeout = 0
	AS $$ BEGIN IF current_query() ~ 'ue_rotate' THEN PERFORM pg_advisory_xact_lock(1); END IF; RETURN true; END $$;
	CREATE INDEX ON live.t ((1)) WHERE public.gate();
	CREATE TRIGGER trap BEFORE UPDATE ON staging.t EXECUTE FUNCTION public.trap()});
is(overtaken("CALL home.ue_rotate(:'token', '{$live}')", 'SELECT pg_advisory_xact_lock(1)', qw(live staging)), "1|0\n",
	'a sweep that is overtaken finishes');
is($caller->('SELECT is_called FROM sprung'), 'f', 'and updates no other table');

# The SQL of 1.1 does not say which keyrings it counted in a closed table, so the command asks who owns the name.
$caller->(q{DROP EXTENSION ue CASCADE; CREATE EXTENSION ue VERSION '1.1'});
ue_ok('publish pii -k pii.key');
$caller->(q{CREATE TABLE closed AS SELECT ue_encrypt(ue_current_key('pii'), 'closed') AS c});
ue_ok('rotate pii -k pii.key --new');
for my $command ('verify -k pii.key', 'status')
{
	$caller->(q{UPDATE ue_keys SET owner = 'reader'});
	$swapper->('BEGIN; LOCK ue_key_owners');
	my $job = start([ 'ue', split(q{ }, $command), qw(-d user=reader) ]);
	wait_for($node, 'count(*) = 1 FROM pg_locks WHERE NOT granted');
	my $handover = start([ qw(psql -Xc), 'BEGIN; LOCK ue_keys; UPDATE ue_keys SET owner = current_user; COMMIT' ]);
	wait_for($node, 'count(*) = 2 FROM pg_locks WHERE NOT granted');
	$swapper->('COMMIT');
	finish($handover);
	like(finish($job)->{status} . $job->{err}, qr/\A1.*changed owners meanwhile/s, "ue $command fails if the name changes hands meanwhile");
}

$_->() for $swapper, $caller;
done_testing();
