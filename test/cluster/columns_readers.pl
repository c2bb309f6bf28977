# Across a swap, a reader gets its snapshot's value or an error: never an older value, and never NULL.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'autovacuum = off');
ue_ok($_) for 'keygen -k pii.key', 'publish pii -k pii.key';
my $encrypt = 'encrypt-column pii -k pii.key --table t --column c';

sub sql { my ($statement) = @_; return $node->safe_psql('postgres', "SET client_min_messages = warning; $statement"); }
sub connected { return session($node->connstr('postgres')); }

sub shown
{
	my ($output) = @_;
	return 'an error' if $output =~ /converted after the snapshot/;
	return join ' ', map { /^ue-ciphertext/ ? ue_ok('decrypt -k pii.key', $_) : $_ } grep { $_ ne '' } split /\n/, $output;
}

sub begin_job
{
	sql(q{DROP TABLE IF EXISTS t CASCADE; CREATE TABLE t (id int, c text) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF t DEFAULT;
		INSERT INTO t VALUES (1, 'old'); CREATE OR REPLACE FUNCTION first() RETURNS text STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT c::text FROM t); END'});
	return ue_ok($encrypt);
}

# Each snapshot begins before the one before it ends, and after a write.
begin_job();
my @readers = map { connected() } 0, 1;
$readers[0]->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
my $job = start([ split q{ }, "ue $encrypt --finish" ]);
for my $round (1 .. 3)
{
	sql("SELECT pg_sleep(0.6); UPDATE t SET c = 'new $round'");
	$readers[ $round % 2 ]->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
	$readers[ 1 - $round % 2 ]->('COMMIT');
}
sql('SELECT pg_sleep(1)');
is(shown($readers[1]->('SELECT c FROM t; COMMIT')), 'new 3', 'overlapping snapshots do not use up the waits');
is(finish($job)->{status}, 0, 'and the swap follows them');

# A trigger leaves the row to the swap's own transaction, and holds that until somebody has queued behind it.
sql(<<'END');
	CREATE SEQUENCE tries; CREATE SEQUENCE let_go MINVALUE 0;
	CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		IF NOT EXISTS (SELECT FROM pg_locks WHERE pid = pg_backend_pid() AND mode = 'AccessExclusiveLock' AND relation = TG_RELID) THEN
			RETURN NULL;
		END IF;
		PERFORM nextval('tries');
		WHILE (SELECT last_value FROM let_go) < currval('tries') LOOP
			PERFORM pg_sleep(0.005);
		END LOOP;
		RETURN NEW;
	END $$
END

# Writers queue behind the first tries, and the reader behind the last.
sub read_behind_try
{
	my ($last, @reading) = @_;
	begin_job();
	sql(q{UPDATE t SET c = 'new 1'; ALTER SEQUENCE tries RESTART; SELECT setval('let_go', 0);
		CREATE TRIGGER hold BEFORE UPDATE ON t FOR ROW WHEN (current_setting('application_name') = 'swapping') EXECUTE FUNCTION hold()});
	my $swapping = start([ qw(env PGAPPNAME=swapping), split q{ }, "ue $encrypt --finish" ]);
	my $output;
	for my $try (1 .. $last)
	{
		wait_until(sub { sql("SELECT is_called AND last_value = $try FROM tries") eq 't' });
		my @statements = $try < $last ? "UPDATE t SET c = 'new @{[ $try + 1 ]}'" : @reading;
		my $queued = start([ 'sh', '-c', 'exec psql -XAtq -v ON_ERROR_STOP=1 "$@" 2>&1', 'psql', map { ('-c', $_) } @statements ]);
		wait_until(sub { sql('SELECT count(*) FROM pg_locks WHERE NOT granted') > 0 });
		sql("SELECT setval('let_go', $try)");
		$output = finish($queued)->{out};
	}
	my $was_swapped = $output =~ /ue-ciphertext|converted/ ? 'swapped' : 'plain';
	return join ', ', shown($output), $was_swapped, finish($swapping)->{status}, sql('SELECT count(*) FROM pg_statistic_ext');
}

my $repeatable = 'BEGIN ISOLATION LEVEL REPEATABLE READ';
is(read_behind_try(1, @{$_}), 'new 1, plain, 0, 0', "the swap gives way to: @{$_}") for ['COPY part (c) TO STDOUT'], [ $repeatable, 'SELECT c FROM t' ];
is(read_behind_try(3, @{ $_->[1] }), "$_->[0], 0, 0", "under a steady load, @{ $_->[1] } gets: $_->[0]")
  for [ 'new 3, swapped', ['SELECT c FROM t'] ], [ 'an error, swapped', [ $repeatable, 'SELECT c FROM t' ] ], [ 'an error, swapped', [ $repeatable, 'SELECT c FROM part' ] ],
  [ 'an error, swapped', ['SELECT first()'] ], [ 'new 3, plain', ['/* a dump */ COPY part (c) TO STDOUT'] ],
  [ 'new 3, plain', [ q{DO $$ BEGIN COPY part (c) TO PROGRAM 'cat >copied'; END $$}, q{SELECT pg_read_file('copied')} ] ],
  [ 'new 3, plain', [ $repeatable, 'SELECT', 'LOCK t IN ACCESS SHARE MODE', 'COPY part (c) TO STDOUT' ] ];

# A snapshot is handed on while the swap waits for its first holder.
begin_job();
sql(q{UPDATE t SET c = 'new'; ALTER SEQUENCE tries RESTART; SELECT setval('let_go', 0);
	CREATE TRIGGER hold BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION hold()});
$job = start([ split q{ }, "ue $encrypt --finish" ]);
wait_until(sub { sql('SELECT is_called FROM tries') eq 't' });
my $exported = $readers[0]->("$repeatable; SELECT pg_export_snapshot()");
$readers[1]->("SELECT setval('let_go', 9);\n\\! sleep 0.15\n$repeatable; SET TRANSACTION SNAPSHOT '$exported'");
$readers[0]->("COMMIT;\n\\! sleep 0.5\n");
is(shown($readers[1]->('SELECT c FROM t; COMMIT')) . finish($job)->{status}, 'new0', 'an imported snapshot is waited for too');
$_->() for @readers;

my %loads = (
	'a row that every transaction updates first' => 'UPDATE counter SET n = n + 1',
	'transactions that read a view and then the table' => "SELECT FROM v LIMIT 1;\nSELECT FROM t LIMIT 1",
	'transactions that read the table and then a view' => "SELECT FROM t LIMIT 1;\n\\sleep 2 ms\nSELECT FROM v LIMIT 1",);
for my $load (sort keys %loads)
{
	begin_job();
	sql('CREATE TABLE IF NOT EXISTS counter AS SELECT 0 AS n; CREATE VIEW v AS SELECT c FROM t');
	write_file('busy.sql', "BEGIN;\n$loads{$load};\nINSERT INTO t (id) VALUES (0);\nCOMMIT;\n");
	my $busy = start([qw(pgbench -n -c 4 -T 100 -f busy.sql)]);
	wait_for($node, 'count(*) > 10 FROM t');
	my $status = ue("$encrypt --finish")->{status};
	$busy->{harness}->signal('INT');
	is($status . finish($busy)->{err}, '0', "the swap succeeds, and no request fails, with $load");
}

done_testing();
