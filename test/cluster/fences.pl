# Retiring behind fences that are there already: what it locks, whom it waits for, and what it leaves.
use strict;
use warnings;

use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'max_prepared_transactions = 2', 'autovacuum = off', 'restart_after_crash = on');
my $retire = 'retire pii -k pii.key';
my $waiting = q{count(*) > 0 FROM pg_locks WHERE NOT granted};
my ($writer, $other) = map { session($node->connstr('postgres')) } 1, 2;

sub sql
{
	my ($statement, $database) = @_;
	return $node->safe_psql($database // 'postgres', $statement);
}

# Returns a statement that writes a value under the key that was current until then.
sub rotate
{
	my $stale = ue_ok('encrypt -k pii.key', 'x');
	ue_ok('rotate pii -k pii.key --new');
	return "INSERT INTO parts VALUES (1, '$stale')";
}

sub retirement_in_waiting
{
	my $job = start([ split q{ }, "ue $retire" ]);
	wait_for($node, $waiting);
	return $job;
}

ue_ok('keygen -k pii.key --suite ue128-module');
load_people($node, 50);
sql('CREATE TABLE parts (id int, c ue_ciphertext) PARTITION BY LIST (id); CREATE TABLE part PARTITION OF parts DEFAULT');
ue_ok($retire);
my $constraints = q{SELECT string_agg(oid::text, ' ' ORDER BY oid) FROM pg_constraint WHERE conname LIKE 'ue_fence%'};
my $fences = sql($constraints);

$node->backup('base');
my $standby = PostgreSQL::Test::Cluster->new('standby');
$standby->init_from_backup($node, 'base', has_streaming => 1);
$standby->start;
my $follower = session($standby->connstr('postgres'));
my $asking = "SELECT ue_passes_fence('@{[ sql('SELECT c FROM people LIMIT 1') ]}'::ue_ciphertext)";
my $passed = $follower->($asking);

my $stale = rotate();
$other->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT count(*) FROM people, parts; LOCK people IN SHARE UPDATE EXCLUSIVE MODE');
$writer->("PREPARE stale AS $stale");
$writer->('BEGIN; EXECUTE stale; ROLLBACK') for 1 .. 7;
my $before = sql('SELECT pg_current_wal_insert_lsn()');
ue_ok($_) for 'keygen -k two.key --suite ue128-module', 'publish two -k two.key', 'retire two -k two.key';
ue_is_calm($retire, 'a reader and a vacuum do not hold a retirement up');
my $after = sql('SELECT pg_switch_wal()');
my $wal = capture([ 'pg_waldump', '-p', $node->data_dir . '/pg_wal', '-s', $before, '-e', $after ])->{out};
ok($wal =~ /COMMIT/ && $wal !~ /Standby .* desc: LOCK/, 'and a standby has no lock to replay');
is(sql($constraints), $fences, 'the fences are the same, for both keyrings');
$node->wait_for_catchup($standby);
is($passed . $follower->($asking), 'tf', 'a session on a standby, which may be promoted, learns of the retirement');
$follower->();
$standby->stop;
like($writer->('EXECUTE stale'), qr/ue_fence/, 'a cached plan is refused');
like($other->($stale), qr/ue_fence/, 'and so is a transaction with an older snapshot');
ue_ok("$retire --archive old.key");
$other->('ROLLBACK; BEGIN; LOCK people, parts');
is(capture([ split q{ }, "timeout 60 ue $_" ])->{status}, 0, "with nothing to do, no table is read by ue $_")
  for $retire, "$retire --archive old.key", 'rotate pii -k pii.key --if-older-than 1d';
$other->('COMMIT');

$stale = rotate();
$writer->("BEGIN; $stale");
my $job = retirement_in_waiting();
like($other->($stale), qr/ue_fence/, 'while it waits for a writer, new ones are refused');
is($other->('UPDATE people SET id = id RETURNING 1') =~ tr/1//, 50, 'and the application writes');
$writer->('COMMIT');
like(finish($job)->{status} . $job->{err}, qr/\A1.*public.part holds 1 value/s, "that writer's value is found");
is($other->("UPDATE parts SET id = 2; $stale; DELETE FROM parts"), '', 'after the failure, the old key is allowed again');

$writer->("BEGIN; $stale; PREPARE TRANSACTION 'slow'");
$_->() for $writer, $other;
$node->restart;
($writer, $other) = map { session($node->connstr('postgres')) } 1, 2;
$job = retirement_in_waiting();
$job->{harness}->pump until $job->{err} =~ /waiting for.*\n/;
like($job->{err}, qr/behind a prepared transaction/, 'a prepared transaction is called that');
sql("COMMIT PREPARED 'slow'");
like(finish($job)->{status} . $job->{err}, qr/\A1.*holds 1 value/s, 'and is waited for, also after a restart');
sql('DELETE FROM parts');

$writer->("BEGIN; $stale");
$job = retirement_in_waiting();
$writer->("PREPARE TRANSACTION 'late'");
wait_for($node, "$waiting AND locktype = 'transactionid'");
sql("COMMIT PREPARED 'late'");
like(finish($job)->{status} . $job->{err}, qr/\A1.*holds 1 value/s, 'so is one that is prepared during the wait');
sql('DELETE FROM parts');

# The dump has the old value, since its snapshot is taken after that commit and before the count.
$other->("BEGIN; $stale");
$writer->('BEGIN; UPDATE people SET id = id WHERE id = 1');
$job = retirement_in_waiting();
$other->('COMMIT');
is($other->('UPDATE parts SET id = 3'), '', 'a row that has an old value can be updated meanwhile');
like($other->("BEGIN; $_; ROLLBACK"), qr/ue_fence/, "but not by $_")
  for 'UPDATE parts SET c = c', 'WITH u AS (UPDATE parts SET id = 4 RETURNING *) INSERT INTO people TABLE u',
  'CREATE TRIGGER t BEFORE UPDATE ON parts FOR ROW EXECUTE FUNCTION suppress_redundant_updates_trigger(); UPDATE parts SET id = 4';
system_or_bail(qw(pg_dump -Fc -f during.dump));
system_or_bail(qw(pg_dump --inserts -f during.sql));
sql('DELETE FROM parts');
$job->{harness}->signal('KILL');
finish($job);
wait_for($node, q{count(*) = 0 FROM pg_stat_activity WHERE query LIKE 'CALL %'});
is($other->("$stale; DELETE FROM parts"), '', 'after a killed command, the old key is allowed again');
$job = retirement_in_waiting();
my $logged = -s $node->logfile;
kill 'KILL', sql(q{SELECT pid FROM pg_locks WHERE NOT granted});
finish($job);
$node->wait_for_log(qr/ready to accept connections/, $logged);
is(sql("$stale; DELETE FROM parts RETURNING id"), 1, 'and after a crash');
$_->() for $writer, $other;
is(sql(q{SELECT string_agg(outcome, ' ') FROM ue_history WHERE action = 'retire' AND epoch = 2}),
	'failed failed failed unfinished unfinished', 'the history has each try');

sql("CREATE DATABASE $_") for qw(parallel plain retired);
system_or_bail(qw(pg_restore -e -j 4 -d parallel during.dump));
system_or_bail(qw(psql -Xq -v ON_ERROR_STOP=1 -d plain -f during.sql -o restore.out));
is(sql('SELECT count(*), (SELECT max(epoch) FROM ue_oldest_keys) FROM parts', $_), '1|1', "$_: a dump from the midst of a retirement restores")
  for qw(parallel plain);
ue_ok($retire);
system_or_bail(qw(pg_dump -Fc -f after.dump));
system_or_bail(qw(pg_restore -1 -s -d retired after.dump));
sql($stale, 'retired');
system_or_bail(qw(pg_restore -1 -a -d retired after.dump));
like(($node->psql('retired', $stale))[2], qr/ue_fence/, 'a restored retirement holds');
ue_fails("$retire -d retired", '', qr/holds 1 value/, 'but is no proof of the tables that it finds');
is(sql('TABLE ue_history', 'retired') =~ s/\n[^\n]*failed\|\z//r, sql('TABLE ue_history'), 'the history is restored as it was');

# If the event trigger locked the child first, a transaction that reads the parent could deadlock.
($writer, $other) = map { session($node->connstr('postgres')) } 1, 2;
sql('CREATE TABLE joining (LIKE parts)');
$other->('BEGIN; LOCK ONLY parts IN SHARE MODE');
$job = start([ qw(psql -Xc), 'ALTER TABLE parts ATTACH PARTITION joining FOR VALUES IN (7)' ]);
wait_for($node, $waiting);
is($other->('LOCK joining NOWAIT; COMMIT') . finish($job)->{status}, '0', 'ATTACH PARTITION locks the parent before the child');

sql(q{SELECT format('CREATE TABLE fixed (c ue_ciphertext CHECK (ue_fence(c, %L, %L::int8, %L)))', keyring, epoch, key_id) FROM ue_keys WHERE epoch = 1 \gexec});
sql('CREATE ROLE keeper; UPDATE ue_keys SET owner = $$keeper$$');
like($other->(q{SET ROLE keeper; CALL ue_unretire('pii');} . "RESET ROLE; $stale"), qr/could not lift.*ue_fence/s, 'a lifting that fails leaves the retirement');
$_->() for $writer, $other;
all_intact($node, 50, 'every value is intact');

done_testing();
