# A table hash-partitioned over postgres_fdw on two more clusters.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $coordinator = new_node('coordinator');
my @shards = map { new_node("shard$_") } 0, 1;
my @on_shards = map { ('-d', $_->connstr('postgres')) } @shards;
my @on_all = ('-d', $coordinator->connstr('postgres'), @on_shards);
$coordinator->safe_psql('postgres', 'CREATE EXTENSION postgres_fdw; CREATE TABLE people (id int, c ue_ciphertext) PARTITION BY HASH (id)');
for my $i (0, 1)
{
	$shards[$i]->safe_psql('postgres', "CREATE TABLE people$i (id int PRIMARY KEY, c ue_ciphertext)");
	$coordinator->safe_psql('postgres', qq{
		CREATE SERVER shard$i FOREIGN DATA WRAPPER postgres_fdw
			OPTIONS (host '@{[ $shards[$i]->host ]}', port '@{[ $shards[$i]->port ]}', dbname 'postgres', extensions 'ue');
		CREATE USER MAPPING FOR CURRENT_USER SERVER shard$i;
		CREATE FOREIGN TABLE people$i PARTITION OF people FOR VALUES WITH (MODULUS 2, REMAINDER $i) SERVER shard$i});
}
load_people($coordinator, 600);

ue_ok('next -k pii.key');
ue_ok('token -k pii.key -o token');
my $variables = "\\set token `cat token`\n\\set key `cat pii.key`\n";
my $update = q{UPDATE people SET c = ue_update(:'token', c, '\x000102030405060708090a0b0c0d0e0f')};
my $plan = $coordinator->safe_psql('postgres', "${variables}EXPLAIN (VERBOSE, COSTS OFF) $update") =~ s/ue-token:[^']*/TOKEN/gr;
is(scalar(() = $plan =~ /Foreign Update on public.people\d.*\n *Remote SQL: UPDATE public.people\d SET c = public.ue_update\('TOKEN'/g),
	2, 'a seeded update runs on both shards as a Foreign Update') or diag($plan);
unlike($plan, qr/Foreign Scan/, 'so no ciphertext travels');
$coordinator->safe_psql('postgres', "$variables$update");
is(epochs($coordinator), '1', 'it rotates them');

for my $statement (
	q{SELECT id FROM people WHERE ue_decrypt(:'key', c, id::text) = 'secret 1'},
	q{SELECT max(length(ue_decrypt_bytea(:'key', c))) FROM people0},
	q{SELECT id FROM people WHERE c::bytea = :'key'::ue_secret_key::text::bytea OR ue_describe(:'key'::ue_secret_key) ? ue_key_id(c)},
	q{UPDATE people SET c = ue_update(ue_tokengen(:'key', :'key'), c, '\x000102030405060708090a0b0c0d0e0f')},
	q{UPDATE people SET c = ue_encrypt(ue_pubkey(:'key'), 'x')})
{
	my @remote = $coordinator->safe_psql('postgres', "${variables}EXPLAIN VERBOSE $statement") =~ /Remote SQL: (.*)/g;
	ok(@remote && !grep({ /SECRET|ue_decrypt|ue_tokengen|ue_pubkey/ } @remote), "no key is shipped by $statement");
}

ue_ok([ qw(rotate pii -k pii.key), @on_all ]);
my $job = start([ qw(ue rotate pii -k pii.key --batch-size 20 --max-rate 100), @on_all ]);
wait_for($shards[0], "count(*) = 1 FROM ue_progress WHERE state = 'running' AND rotated > 0");
wait_for($shards[1], "count(*) = 1 FROM ue_progress WHERE state = 'running' AND rotated > 0");
is($shards[0]->safe_psql('postgres', "SELECT count(*) FROM ue_progress WHERE state = 'running'"), 1, 'the shards are swept at the same time');
$shards[0]->stop('immediate');
like(finish($job)->{err}, qr/broke off.*incomplete/s, 'a shard goes down half-way');
is($job->{status} . epochs($shards[1]), '12', 'the command fails, and has done the other shard');
ue_fails([ @{$_}, @on_shards ], '', qr/could not connect/, "ue $_->[0] fails while it is down")
  for [qw(rotate pii -k pii.key)], [qw(retire pii -k pii.key)], [qw(verify -k pii.key)], ['status'];
is(ue($_)->{status}, 1, "through the coordinator, ue $_ does not take it for clean") for 'rotate pii -k pii.key', 'verify -k pii.key', 'status';
like(($coordinator->psql('postgres', "CALL ue_retire('pii', trust_foreign => true)"))[2], qr/people0 could not be read/, 'nor does ue_retire');

$shards[0]->start;
is(epochs($shards[0]), '1,2', 'the shard comes back half rotated');
ue_fails([ qw(retire pii -k pii.key), @on_all ], '', qr/cannot prove/, 'so retiring fails');
is(ue([ qw(rotate pii -k pii.key), @on_all ])->{status} . epochs($coordinator), '02', 'the same command resumes the same rotation');
ue_fails('retire pii -k pii.key', '', qr/foreign table.*add a -d/s, 'the coordinator alone proves nothing');
my $stale = ue_ok('encrypt -k pii.key', 'x');
$coordinator->safe_psql('postgres', "ALTER SERVER shard$_ OPTIONS (ADD service 'missing')") for 0, 1;
ue_ok([ qw(rotate pii -k pii.key), @on_all ]);
is(ue([ qw(retire pii -k pii.key --archive old.key), @on_all ])->{status}, 0, 'with one -d each it retires, and pulls nothing through the coordinator');
$coordinator->safe_psql('postgres', "ALTER SERVER shard$_ OPTIONS (DROP service)") for 0, 1;
like(($coordinator->psql('postgres', "INSERT INTO people VALUES (0, '$stale')"))[2], qr/ue_fence/, "a shard's fence stops a stale writer");
all_intact($coordinator, 600, 'every value is intact');

$shards[0]->safe_psql('postgres', "CREATE TABLE as_text AS SELECT '$stale'::text AS c");
$coordinator->safe_psql('postgres', 'CREATE FOREIGN TABLE as_text (c ue_ciphertext) SERVER shard0');
like(ue_ok([ 'status', @on_all ]), qr/as_text +c .* 1 /, 'what a shard does not count is still counted through the coordinator');
$coordinator->safe_psql('postgres', 'DROP FOREIGN TABLE as_text');

my $other_family = $ENV{UE_TEST_SUITE} ? 'ue128-aes' : 'ue128-module';
like(ue([ qw(rotate pii -k pii.key --suite), $other_family, @on_all ])->{err}, qr/Encrypted 600 values anew.*None remain/s, 'the shards change their family');
all_intact($coordinator, 600, 'and keep every value');

# The second shard is counted while the first waits for a lock.
my $locker = session($shards[0]->connstr('postgres'));
$locker->('BEGIN; LOCK people0');
$job = start([ qw(ue verify -k pii.key), @on_shards ]);
wait_for($shards[0], "count(*) = 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
wait_for($shards[1], "count(*) = 1 FROM pg_stat_activity WHERE query ~ 'ue_survey' AND state = 'idle in transaction'");
$shards[0]->safe_psql('postgres', "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
my $on_second = $shards[1]->safe_psql('postgres', 'SELECT count(*) FROM people1');
ok(finish($job)->{status} == 1 && $job->{err} =~ /Checked $on_second values: 0 failed, and others could not/, 'verify finishes the other shard');
$locker->(undef);

done_testing();
