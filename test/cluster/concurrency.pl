# Rotation under a live application.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'deadlock_timeout = 1s');
load_people($node, 3000);
$node->safe_psql('postgres', q{
	CREATE TABLE ledger AS SELECT id, 'secret ' || id AS value FROM people;
	ALTER TABLE ledger ADD PRIMARY KEY (id);
	ALTER TABLE people ADD visits int DEFAULT 0;
	CREATE TABLE visits (id int)});

# Each transaction takes two rows in the opposite order of the sweep.
write_file('application.sql', <<'END');
	\set id random(1, 4000)
	\set value random(1, 1000000000)
	BEGIN;
	SELECT pg_advisory_xact_lock(:id::int);
	\if :value % 4 = 0
		DELETE FROM people WHERE id = :id + 10;
		DELETE FROM ledger WHERE id = :id + 10;
	\else
		INSERT INTO people VALUES (:id + 10, ue_encrypt(ue_current_key('pii'), :value::text, (:id + 10)::text))
			ON CONFLICT (id) DO UPDATE SET c = excluded.c;
		INSERT INTO ledger VALUES (:id + 10, :value) ON CONFLICT (id) DO UPDATE SET value = excluded.value;
	\endif
	UPDATE people SET visits = visits + 1 WHERE id = 1 + :id % 10;
	INSERT INTO visits VALUES (:id);
	COMMIT;
END
my $application = start([qw(pgbench -n -c 3 -R 400 -T 280 --random-seed 1 -f application.sql)]);
wait_for($node, 'count(*) > 20 FROM visits');
for my $jobs (1, 2, 3)
{
	my $job = ue("rotate pii -k pii.key -j $jobs --batch-size 100");
	is($job->{status}, 0, "rotating with $jobs connections under writes") or diag($job->{err});
}
$application->{harness}->signal('INT');
is(finish($application)->{err} =~ s/.*random seed.*\n//r, '', 'the application met no error');
wait_for($node, "count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
is(epochs($node), '3', 'everything is under the last key');
ok( ue_ok('decrypt -k pii.key --csv value --context-column id',
		$node->safe_psql('postgres', 'COPY (SELECT id, c AS value FROM people ORDER BY 1) TO STDOUT CSV HEADER')) eq
	  $node->safe_psql('postgres', 'COPY (TABLE ledger ORDER BY 1) TO STDOUT CSV HEADER') . "\n",
	'every row matches the ledger');
is($node->safe_psql('postgres', 'SELECT sum(visits) - (SELECT count(*) FROM visits) FROM people'), '0', 'no write to another column is lost');
is($node->safe_psql('postgres', 'SELECT count(*) > 1 FROM ue_progress WHERE epoch = 3 AND rotated > 0'), 't', 'connections share the work');

$node->safe_psql('postgres', 'TRUNCATE people');
load_people($node, 300);
my $holder = session($node->connstr('postgres'));

sub start_call
{
	ue_ok('next -k pii.key');
	ue_ok('token -k pii.key -o token');
	write_file('call.sql', "\\set token `cat token`\nCALL ue_rotate(:'token')");
	return start([qw(psql -XAt -f call.sql)]);
}

$holder->('BEGIN; UPDATE people SET visits = 1 WHERE id <= 5');
my $call = finish(start_call());
is($call->{out}, "295|5\n", 'rows that stay locked are passed by, and counted');
like($call->{err}, qr/holds 5 values still under the old key.*locked/s, 'with a warning');
$holder->('COMMIT');
is(capture([qw(psql -XAt -f call.sql)])->{out}, "5|0\n", 'calling again finishes');

$holder->('BEGIN; SELECT FROM people WHERE id <= 5 FOR UPDATE');
$call = start_call();
wait_for($node, "count(*) = 1 FROM ue_progress WHERE state = 'running' AND rotated = 295");
is($holder->('SET lock_timeout = 1000; UPDATE people SET visits = 2; COMMIT'), '', 'while it waits, it holds no row');
is(finish($call)->{out}, "300|0\n", 'and it comes back to the others');

$holder->('BEGIN; LOCK people');
is(finish(start_call())->{out}, "0|\n", 'a table that stays locked leaves the count unknown');
$holder->('COMMIT');

is(half_rotate($node)->{status}, 1, 'a cancelled rotation fails');
is($node->safe_psql('postgres', 'SELECT state FROM ue_progress ORDER BY started_at DESC LIMIT 1'), 'interrupted', 'and shows as interrupted');
is(ue('rotate pii -k pii.key')->{status} . '/' . epochs($node), '0/6', 'the same command finishes it');
all_intact($node, 300, 'no value is lost');
$holder->();

done_testing();
