# What other sessions and other runs do while a column is converted.  UE_EVERY_STEP=1 tries each of a job's queries.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'autovacuum = off');
ue_ok($_) for 'keygen -k pii.key --search', 'publish pii -k pii.key';
my $job = 'pii -k pii.key --table t --column c';
my $finish = "encrypt-column $job --context-column id --search c --finish";

sub sql { my ($statement) = @_; return $node->safe_psql('postgres', "SET client_min_messages = warning; $statement"); }
sub connected { return session($node->connstr('postgres')); }
sub is_encrypted { return sql(q{SELECT pg_typeof(c) FROM t LIMIT 1}) eq 'ue_ciphertext'; }
sub opened { return ue('decrypt -k pii.key --csv c --context-column id', sql('COPY (SELECT id, c FROM t ORDER BY id) TO STDOUT CSV HEADER'))->{out}; }

sub fresh_table
{
	my ($more) = @_;
	return sql(q{DROP SCHEMA IF EXISTS other CASCADE; DROP TABLE IF EXISTS t, ledger CASCADE;
		CREATE TABLE t AS SELECT id, id * 10 AS c, -id AS d FROM generate_series(1, 20) id; CREATE TABLE ledger AS SELECT id, c::text FROM t;} . ($more // ''));
}

# Each runs while the job is stopped, or once the job lets it.  A change of a value goes to the ledger too, or fails whole.
my $shell = sub { return "ue @_ 2>/dev/null"; };
my $psql = sub { return "psql -Xq1 -c \"@_\""; };
my %meddling = (
	'a wider type' => $psql->(q{ALTER TABLE t ALTER c TYPE numeric USING c + 0; UPDATE t SET c = 100.25 WHERE id = 1; UPDATE ledger SET c = 100.25 WHERE id = 1}),
	'an exchange of names' => $psql->(q{SELECT c + 0 FROM t; ALTER TABLE t RENAME c TO x; ALTER TABLE t RENAME d TO c; ALTER TABLE t RENAME x TO d;
		ALTER TABLE t RENAME c TO x; ALTER TABLE t RENAME d TO c; ALTER TABLE t RENAME x TO d}),
	'a new context column' => $psql->(q{SELECT c + 0 FROM t; ALTER TABLE t RENAME id TO was; ALTER TABLE t ADD id int; UPDATE t SET id = was, was = 0}),
	'a new view and index' => $psql->(q{CREATE VIEW v AS SELECT c FROM t; CREATE UNIQUE INDEX ON t (c, id) WHERE d < 0; SELECT c + 0 FROM t}),
	'a rotation' => $shell->('rotate pii -k pii.key --new') . ' && ' . $shell->('retire pii -k pii.key --archive old.key'),
	'a second run' => $shell->($finish),
	'another job' => $shell->("encrypt-column $job --abandon") . ' && ' . $shell->("encrypt-column $job --context other"),);

fresh_table();
my $queries = () = with_faults('FAULT_TRACE=1', $finish)->{err} =~ /^event/mg;
srand 1;
for my $kind (sort keys %meddling)
{
	my $stride = $ENV{UE_EVERY_STEP} ? 1 : int $queries / 5;
	my ($tried, @wrong) = (0);
	for (my $event = 1 + int rand $stride; $event < $queries; $event += $stride)    ## no critic (ProhibitCStyleForLoops)
	{
		fresh_table();
		my $stopped = stopped_at($event, $finish);
		my $meddler = start([ 'sh', '-c', "$meddling{$kind}; touch over" ]);
		my $patience = time + 2;
		wait_until(sub { -e 'over' || time > $patience || sql('SELECT count(*) FROM pg_locks WHERE NOT granted') > 0 });
		my $outcome = resume($stopped);
		finish($meddler);
		unlink 'over';
		$tried++;
		if ($outcome->{status} != 0 && !is_encrypted())
		{
			ue("encrypt-column $job --abandon") if $kind =~ /context|another/;
			$outcome = ue($finish);
		}
		my $expected = sql('COPY (TABLE ledger ORDER BY id) TO STDOUT CSV HEADER') . "\n";
		my $recorded = sql(q{SELECT count(*) FROM pg_constraint WHERE conname ~ '^ue_job' OR conname ~ '^ue_record' AND pg_get_constraintdef(oid) !~ 'ROW.c, id,'});
		push @wrong, "at query $event: $outcome->{err}" if !is_encrypted() || opened() ne $expected || $recorded > 0;
	}
	is($tried >= 4 ? "@wrong" : 'too few', '', "every value is right after $kind, at each of $tried steps");
}

sub failed { my ($outcome) = @_; return "$outcome->{status} $outcome->{err}"; }
my $is_filled = q{EXISTS (SELECT FROM pg_attribute WHERE attname = 'ue_new_c') AND (SELECT count(*) FROM t WHERE to_jsonb(t) ->> 'ue_new_c' > '')};
my $holder = connected();

# The job waits for a lock while the key changes.
fresh_table();
$holder->('BEGIN; SELECT FROM t');
my $waiting = start([ split q{ }, "ue $finish" ]);
$waiting->{harness}->pump until $waiting->{err} =~ /quiet moment/;
ue_ok($_) for 'rotate pii -k pii.key --new', 'retire pii -k pii.key --archive old.key';
$holder->('COMMIT');
like(failed(finish($waiting)) . sql('TABLE t LIMIT 1'), qr/\A1 .*published another key.*\n1\|10\|-1\z/s, 'nothing is written under a key that has been archived');

# These come after the check of the copies, while the swap waits for a snapshot.
sub during_last_wait
{
	my ($change, $command) = @_;
	$holder->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
	my $swapping = start([ split q{ }, 'ue ' . ($command // $finish) ]);
	$swapping->{harness}->pump until $swapping->{err} =~ /waiting for the snapshot/;
	sql($change);
	$holder->('COMMIT');
	return failed(finish($swapping));
}
fresh_table();
like(during_last_wait('ALTER TABLE t ALTER c TYPE numeric; UPDATE t SET c = 100.25 WHERE id = 1'), qr/\A1 .*column c of public.t has been altered/s, 'a new type stops the swap');
fresh_table(q{CREATE TYPE mood AS ENUM ('sad'); ALTER TABLE t ALTER c TYPE mood USING 'sad'});
like(during_last_wait(q{ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'}), qr/\A1 .*has been altered/s, 'and so does a new label of an enum');
fresh_table();
like(during_last_wait('CREATE TABLE kid (ue_old_c int) INHERITS (t); INSERT INTO kid (id, c, ue_old_c) VALUES (21, 1, 7)') . sql('SELECT ue_old_c FROM kid'),
	qr/\A1 .*of its own.*7\z/s, "a new child's own column is not overwritten");
fresh_table();
like(during_last_wait('CREATE SCHEMA other; ALTER TABLE t SET SCHEMA other; CREATE TABLE t (LIKE other.t INCLUDING ALL)'), qr/\A1 .*(renamed|another table)/s, 'nor is a namesake swapped');

fresh_table();
my $first = stopped_after("encrypt-column $job --batch-size 1 --max-rate 10", $node, "$is_filled > 0");
ue_ok($_) for "encrypt-column $job --abandon", "encrypt-column $job --context-column id";
sql('UPDATE t SET ue_new_c = NULL WHERE id > 10');
like(failed(resume($first)) . sql('SELECT count(ue_new_c) FROM t'), qr/\A1 .*its job has ended.*10\z/s, 'a suspended run writes nothing into a later job');

fresh_table(q{ALTER TABLE t ALTER c TYPE ue_ciphertext USING ue_encrypt(ue_current_key('pii'), c::text, envelope => true)});
for my $overtaking ([ 'rotate pii -k pii.key --new', 'published another key' ], [ 'next -k pii.key', 'not published' ])
{
	my $since = sql('SELECT max(xmin::text::int) FROM t');
	my $slow = stopped_after("reencrypt $job --batch-size 1 --max-rate 10", $node, "max(xmin::text::int) > $since FROM t");
	ue_ok($_) for $overtaking->[0], 'token -k pii.key -o token';
	sql("\n\\set token `cat token`\nUPDATE t SET c = ue_update(:'token', c)");
	like(failed(resume($slow)), qr/\A1 .*$overtaking->[1]/s, "reencrypt does not call it done when it is overtaken: $overtaking->[1]");
}
ue_ok('rotate pii -k pii.key --resume');

# No lock keeps a REVOKE out.  An event trigger holds the swap just before it drops the view or the column.
sql(q{CREATE ROLE guest; CREATE FUNCTION linger() RETURNS event_trigger LANGUAGE plpgsql AS
	$$ BEGIN PERFORM pg_sleep(0.7) WHERE current_query() ~ 'DROP VIEW'; END $$});
for my $privilege ('SELECT ON v', 'SELECT (c) ON v', 'SELECT (c) ON t')
{
	fresh_table("CREATE VIEW v AS SELECT c FROM t; GRANT $privilege TO guest; CREATE EVENT TRIGGER linger ON ddl_command_start WHEN TAG IN ('DROP VIEW') EXECUTE FUNCTION linger()");
	my $swapping = start([ split q{ }, "ue $finish" ]);
	wait_until(sub { sql(q{SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'}) > 0 });
	my $is_revoked = $node->psql('postgres', "REVOKE $privilege FROM guest") == 0;
	is(finish($swapping)->{status} . sql("DROP EVENT TRIGGER linger; SELECT has_column_privilege('guest', '@{[ substr $privilege, -1 ]}', 'c', 'SELECT')"),
		$is_revoked ? '0f' : '0t', "the swap does not undo a REVOKE $privilege");
}

fresh_table('CREATE UNIQUE INDEX ON t (c); CREATE ROLE hasty LOGIN SUPERUSER; ALTER ROLE hasty SET lock_timeout = 100');
$holder->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
my $building = start([ split q{ }, "ue $finish -d user=hasty" ]);
$building->{harness}->pump until $building->{err} =~ /waiting for|error/;
$holder->('COMMIT');
is(finish($building)->{status} . sql(q{SELECT count(*) FROM pg_index WHERE NOT indisvalid}), '00', "a role's lock_timeout does not abort the index");
$holder->();

done_testing();
