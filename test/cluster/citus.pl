# A Citus cluster with two workers, through its coordinator alone.
use strict;
use warnings;

use Cwd qw(getcwd);
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use UeIntruder qw(flipped);
use UeManual;
use UeTenants qw(make_tenants);
use UeTest qw(:all);

plan(skip_all => 'Citus is not installed') if !-e capture([qw(pg_config --pkglibdir)])->{out} =~ s{\n}{/citus.so}r;

my ($coordinator, @workers) = map {
	new_node($_, "shared_preload_libraries = 'citus, auto_explain'", 'max_connections = 100', 'log_statement = all', 'max_worker_processes = 16',
		"citus.local_hostname = '$ENV{PGHOST}'", "citus.node_conninfo = 'sslmode=prefer'", 'citus.shard_count = 4', 'ssl = off',
		'citus.defer_shard_delete_interval = -1')
} qw(coordinator worker1 worker2);

sub sql
{
	my ($statement) = @_;
	return $coordinator->safe_psql('postgres', $statement);
}

sub failure
{
	my ($statement, $node) = @_;
	return (($node // $coordinator)->psql('postgres', $statement))[2];
}

sub status
{
	return sql(q{SELECT string_agg(format('%s:%s:%s', relation, epoch, n_values), ' ' ORDER BY relation::text, epoch) FROM ue_status()});
}

sub all_at
{
	my ($epoch, $name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	return is(status() . ' ' . sql('SELECT DISTINCT ue_epoch(c) FROM people'),
		join(q{ }, map({ s/:/:$epoch:/r } qw(early:10 late:10 local:10 managed:10 people:400 plans:20)), $epoch), $name);
}

sub move_a_shard
{
	my ($mode) = @_;
	sql(qq{SELECT citus_move_shard_placement(shardid, p.nodename, p.nodeport, n.nodename, n.nodeport, '$mode')
		FROM (SELECT * FROM pg_dist_shard JOIN pg_dist_shard_placement USING (shardid) WHERE logicalrelid = 'people'::regclass
			ORDER BY shardid DESC LIMIT 1) p JOIN pg_dist_node n ON groupid <> 0 AND n.nodeport <> p.nodeport});
	return;
}

sub slow_rotation
{
	my $job = start([qw(ue rotate pii -k pii.key --batch-size 10 --max-rate 200)]);
	wait_for($_, "count(*) > 0 FROM ue_progress WHERE state = 'running' AND rotated > 0 AND relation ~ 'people'") for @workers;
	return $job;
}

$_->safe_psql('postgres', 'DROP EXTENSION ue; CREATE EXTENSION citus') for $coordinator, @workers;
sql(join '', "SELECT citus_set_coordinator_host('@{[ $coordinator->host ]}', @{[ $coordinator->port ]});",
	map { "SELECT citus_add_node('@{[ $_->host ]}', @{[ $_->port ]});" } @workers);
ue_ok($_) for 'keygen -k first.key', 'pubkey -k first.key -o first.pub', 'keygen -k second.key', 'pubkey -k second.key -o second.pub';
for my $case ([ first => "CREATE EXTENSION ue VERSION '1.1'" ], [ second => 'ALTER EXTENSION ue UPDATE' ])
{
	my ($name, $statement) = @{$case};
	$coordinator->psql('postgres', "\\set key `cat $name.pub`\nBEGIN; $statement; SELECT ue_publish('$name', :'key'); COMMIT", timeout => 60);
	is($workers[1]->safe_psql('postgres', "SELECT count(*) FROM ue_keys WHERE name = '$name'"), 1, "a key is published in the transaction of $statement");
}
sql('CREATE ROLE app LOGIN; GRANT ALL ON SCHEMA public TO app; GRANT EXECUTE ON FUNCTION ue_publish TO app;
	GRANT CREATE ON DATABASE postgres TO app');
my $owner = sql('SELECT current_user');
local $ENV{PGUSER} = 'app';
ue_ok($_) for 'keygen -k pii.key --search', 'publish pii -k pii.key';
sql(q{
	CREATE TABLE people (id int PRIMARY KEY, c ue_searchable);
	CREATE INDEX ON people (ue_tag(c));
	CREATE TABLE plans (id int PRIMARY KEY, c ue_ciphertext[]);
	CREATE TABLE managed (id int, c ue_ciphertext);
	CREATE TABLE local (id int, c ue_ciphertext);
	CREATE TABLE events (id int, c ue_ciphertext) PARTITION BY RANGE (id);
	CREATE TABLE early PARTITION OF events FOR VALUES FROM (1) TO (11);
	CREATE TABLE late PARTITION OF events DEFAULT;
	INSERT INTO managed SELECT i, ue_encrypt(ue_current_key('pii'), 'x') FROM generate_series(1, 10) i;
	SELECT create_distributed_table('people', 'id'), create_distributed_table('events', 'id', colocate_with => 'none');
	SELECT create_reference_table('plans');
	SELECT citus_add_local_table_to_metadata('managed');
	INSERT INTO local TABLE managed;
	INSERT INTO plans SELECT id, ARRAY[c, c] FROM local});
write_file('people.csv', ue_ok('encrypt -k pii.key --csv c --context-column id --search c=a', join '', "id,c\n", map { "$_,secret $_\n" } 1 .. 400));
sql(q{\copy people FROM people.csv CSV HEADER
	INSERT INTO events SELECT id, ue_encrypt(ue_current_key('pii'), 'x') FROM people WHERE id <= 20});
all_at(0, 'every kind of table is counted once, and ue_current_key works on the workers');

like(ue('rotate pii -k pii.key -j 2 --new-tags')->{err}, qr/Rotated 460 values.*None remain/s, 'the coordinator rotates the cluster');
all_at(1, 'all of it');
is(sql(q{SELECT count(DISTINCT result) FROM run_command_on_placements('plans', 'SELECT md5(array_agg(c::text ORDER BY id)::text) FROM %s')}),
	1, "a reference table's copies stay the same");
like(ue('verify -k pii.key')->{err}, qr/Checked 500 values: 0 failed/, 'verify reads every copy');
my $tags = ue_ok('tag -k pii.key --search a', 'secret 7');
is(sql("SELECT id FROM people WHERE ue_tag(c) = ANY ($_)"), 7, 'a lookup finds its row')
  for "'$tags'", "ue_lookup('pii', '$tags', '[0,1]')", "(SELECT ue_lookup('pii', '$tags', '[0,1]'))::ue_tag[]";
like(failure("SELECT id FROM people WHERE ue_tag(c) = ANY (ue_lookup('pii', '$tags', '[0,0]'))"), qr/could miss rows/, 'or fails');
unlike(join('', map { slurp_file($_->logfile) } @workers), qr/ue-token:|xf57503/, "no worker's log has the token");

my $stale = sql('SELECT c FROM people WHERE id = 1');
ue_ok($_) for 'next -k pii.key', 'pubkey -k pii.key -o next.pub', 'token -k pii.key -o token';
sql("\\set key `cat next.pub`\nBEGIN; SELECT ue_publish('pii', :'key'); ROLLBACK; BEGIN; SAVEPOINT s; SELECT ue_publish('pii', :'key'); ROLLBACK TO s; COMMIT");
is($workers[0]->safe_psql('postgres', q{SELECT max(epoch) FROM ue_keys WHERE name = 'pii'}), 1, 'a key that is rolled back reaches no worker');
ue_ok('publish pii -k pii.key');
is(sql(qq{\\set token `cat token`
	CREATE TABLE plain AS SELECT id, c FROM local, generate_series(1, 600); CREATE TABLE spread (LIKE plain);
	SELECT FROM create_distributed_table('spread', 'id');
	INSERT INTO spread SELECT id, ue_update(:'token', c) FROM plain;
	SELECT count(*) FROM spread WHERE ue_epoch(c) = 2; DROP TABLE plain, spread}) =~ s/\s//gr, 6000, 'ue_update reads ahead in the midst of a COPY to the workers');
is(sql("\\set token `cat token`\nCALL ue_rotate(:'token')"), '460|0', 'CALL ue_rotate does the same');
ue_ok('retire pii -k pii.key');
move_a_shard('force_logical');
ue_fails('retire pii -k pii.key', '', qr/public\.people_\d+ on node .* no shard/, 'the copy that a move leaves behind is named');
sql('CALL citus_cleanup_orphaned_resources()');
ue_ok('retire pii -k pii.key');
for my $leg ([ 'groupid <> 0', 'groupid = 0' ], [ 'groupid = 0', 'groupid <> 0' ])
{
	local $ENV{PGUSER} = $owner;
	sql(qq{SELECT citus_set_node_property(nodename, nodeport, 'shouldhaveshards', true) FROM pg_dist_node WHERE groupid = 0;
		CALL citus_cleanup_orphaned_resources();
		SELECT citus_move_shard_placement(shardid, f.nodeid, t.nodeid, 'block_writes')
		FROM (SELECT * FROM pg_dist_shard JOIN pg_dist_placement USING (shardid) JOIN pg_dist_node USING (groupid)
			WHERE logicalrelid = 'people'::regclass AND $leg->[0] ORDER BY shardid LIMIT 1) f,
			(SELECT * FROM pg_dist_node WHERE $leg->[1] ORDER BY nodeid LIMIT 1) t});
}
ue_fails('retire pii -k pii.key', '', qr/public\.people_\d+ on the coordinator .* no shard/, 'also when that is on the coordinator');
sql('CALL citus_cleanup_orphaned_resources()');
is(scalar(grep { failure("UPDATE people SET c = '$stale' WHERE id = $_") =~ /ue_fence/ } 1 .. 12), 12, 'fences reach the shards, and move with one');
like(failure("INSERT INTO $_ VALUES (99, '$stale')"), qr/ue_fence/, "and $_") for qw(events managed);
is(sql('SELECT bool_and(fenced) FROM ue_status()'), 't', 'as the status says');

# A worker's own transaction stands for one that the coordinator has prepared there.
sql(q{CALL ue_unretire('pii')});
my ($port, $home_shard) = split /\|/, sql(q{SELECT nodeport, 'people_' || shardid FROM pg_dist_shard_placement WHERE shardid = get_shard_id_for_distribution_column('people', 0)});
my ($home) = grep { $_->port == $port } $coordinator, @workers;
my $write_late = "INSERT INTO people VALUES (0, '$stale')";
for my $ending (qw(COMMIT KILL))
{
	$home->safe_psql('postgres', "BEGIN; @{[ $write_late =~ s/people/$home_shard/r ]}; PREPARE TRANSACTION 'slow'", extra_params => [ '-U', $owner ]);
	my $retiring = start([qw(ue retire pii -k pii.key)]);
	wait_for($home, 'count(*) > 0 FROM pg_locks WHERE NOT granted');
	like(failure("UPDATE people SET c = '$stale'"), qr/ue_fence/, 'the shards refuse the old key while a retirement waits');
	$retiring->{harness}->signal('KILL') if $ending eq 'KILL';
	wait_for($home, 'count(*) = 0 FROM pg_locks WHERE NOT granted') if $ending eq 'KILL';
	$home->safe_psql('postgres', "COMMIT PREPARED 'slow'", extra_params => [ '-U', $owner ]);
	like(finish($retiring)->{status} . $retiring->{err}, $ending eq 'KILL' ? qr/\A137/ : qr/\A1.*holds 1 value/s, "$ending: a prepared transaction on a shard keeps it from succeeding");
	wait_for($_, q{count(*) = 0 FROM pg_locks WHERE relation = 'ue_oldest_keys'::regclass}) for $coordinator, @workers;
	is(failure("BEGIN; UPDATE people SET c = '$stale'; ROLLBACK; DELETE FROM people WHERE id = 0"), '', 'and then every shard takes the old key again');
}
my $reading = session($coordinator->connstr('postgres'));
$reading->('BEGIN; DELETE FROM local WHERE false');
my $cut_off = start([qw(ue retire pii -k pii.key)]);
wait_for($coordinator, 'count(*) > 0 FROM pg_locks WHERE NOT granted');
$workers[1]->safe_psql('postgres', q{SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
	WHERE state = 'idle in transaction' AND application_name = 'ue'}, extra_params => [ '-U', $owner ]);
$reading->('COMMIT');
is(finish($cut_off)->{status} . $workers[0]->safe_psql('postgres', 'SELECT count(*) FROM ue_oldest_keys'), '10', 'if a worker is lost during the proof, no other commits');
$reading->('BEGIN; SELECT count(*) FROM people');
ue_is_calm('retire pii -k pii.key', 'a reader of the shards does not hold it up');
$reading->();
$_->safe_psql('postgres', 'TRUNCATE ue_oldest_keys', extra_params => [ '-U', $owner ]) for @workers;
is(scalar(grep { failure("UPDATE people SET c = '$stale' WHERE id = $_") =~ /ue_fence/ } 1 .. 12), 12, 'a worker that is new to the cluster asks the coordinator');
ue_ok('retire pii -k pii.key');
is($workers[0]->safe_psql('postgres', 'SELECT count(*) FROM ue_oldest_keys WHERE is_proved'), 1, 'until the next retirement has told it');
$workers[0]->safe_psql('postgres', 'GRANT ALL ON ue_oldest_keys TO app', extra_params => [ '-U', $owner ]);
$workers[0]->safe_psql('postgres', q{CREATE TABLE clinging AS SELECT keyring, epoch FROM ue_oldest_keys;
	ALTER TABLE clinging ADD FOREIGN KEY (keyring, epoch) REFERENCES ue_oldest_keys ON DELETE CASCADE});
sql(q{CALL ue_unretire('pii')});
is($workers[0]->safe_psql('postgres', 'SELECT count(*) FROM clinging; DROP TABLE clinging'), 1, "lifting fires no role's trigger on a worker");
ue_ok('retire pii -k pii.key');

my @as_owner = (extra_params => [ '-U', $owner ]);
$coordinator->safe_psql('postgres', 'CREATE EXTENSION IF NOT EXISTS citus_columnar', @as_owner);
sql('CREATE TABLE by_column USING columnar AS TABLE local');
like(ue_ok('rotate pii -k pii.key --dry-run'), qr/cannot rotate 10 values .* public.by_column, .* is columnar/, 'a columnar table is counted, and not promised');
sql('DROP TABLE by_column');

my $long = 'x' x 55 . 'éé';
is(sql(qq{CREATE TABLE $long (LIKE local); SELECT FROM create_distributed_table('$long', 'id'); INSERT INTO $long TABLE local;
	SELECT n_values FROM ue_status('{$long}'); DROP TABLE $long}) =~ s/\s//gr, 10, 'shards with shortened names are found');

# This leaves Citus's catalog as a count sees it that has read it just before a DROP TABLE commits.
$coordinator->safe_psql('postgres', q{SET session_replication_role = replica; INSERT INTO pg_dist_shard VALUES (4000000, 9, 't', '0', '0')}, @as_owner);
is(failure('SELECT FROM ue_status()'), '', 'a distributed table that is dropped meanwhile costs no other its count');
$coordinator->safe_psql('postgres', 'SET session_replication_role = replica; DELETE FROM pg_dist_shard WHERE shardid = 9', @as_owner);

my ($reader, $dropper) = map { session($coordinator->connstr('postgres')) } 1, 2;
sql('CREATE TABLE fleeting AS TABLE local');
$reader->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
sql(q{SELECT create_distributed_table('fleeting', 'id', colocate_with => 'none')});
like($reader->(q{SELECT n_values, why_not_counted FROM ue_survey('{fleeting}', 1, 2); ROLLBACK}), qr/\A\|.*after the snapshot/,
	'a table that is distributed between the parts of a count has no count');

# Its ancestors are looked up after the count has found the table to be local.
sql('CREATE TABLE overtaken AS TABLE local');
my $catalog = session($coordinator->connstr('postgres') . " user=$owner");
$dropper->('BEGIN; LOCK overtaken');
my $part = start([qw(psql -XAtq)], q{BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT n_values, why_not_counted FROM ue_survey('{overtaken}', 0, 2);});
wait_for($coordinator, q{count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'overtaken'::regclass});
$catalog->('BEGIN; LOCK pg_inherits');
$dropper->('COMMIT');
1 until $catalog->(q{SELECT count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'pg_inherits'::regclass}) eq 't';
$catalog->(q{SELECT create_distributed_table('overtaken', 'id', colocate_with => 'none'); COMMIT});
like(finish($part)->{out}, qr/\A\|.*after the snapshot/, 'nor has one that is distributed in mid-count');
$catalog->('DROP TABLE overtaken');
$catalog->();

# The count gives up on one table, which is dropped while it waits for the next.  Those are larger, and so come later.
sql(join q{}, map { "CREATE TABLE gate$_ AS TABLE local; ANALYZE gate$_;" } 1 .. 20);
my $gates = join ', ', map { "gate$_" } 1 .. 20;
$dropper->('BEGIN; DROP TABLE fleeting');
$reader->("BEGIN; LOCK $gates");
my $call = start([ qw(psql -XAtq -U), $owner ], "\\set token `cat token`\nCALL ue_rotate(:'token');\n");
wait_for($coordinator, q{count(*) > 0 FROM pg_locks WHERE NOT granted AND mode = 'AccessShareLock' AND relation::regclass::text ~ '^gate'});
$dropper->('COMMIT');
$reader->('COMMIT');
like(finish($call)->{out} . $call->{err}, qr/\A\d+\|0\n/, 'a rotation outlives a distributed table');
sql("DROP TABLE $gates");
$_->() for $reader, $dropper;

my $holder = session($workers[0]->connstr('postgres'));
my $shard = 'plans_' . sql(q{SELECT shardid FROM pg_dist_shard WHERE logicalrelid = 'plans'::regclass});
is($holder->("SET citus.enable_manual_changes_to_shards = on; BEGIN; LOCK $shard"), '', 'a shard is locked');
like(sql(q{SET lock_timeout = 100; SELECT why_not_counted FROM ue_survey('{plans}')}), qr/lock timeout.* Try again in a new/, 'which is worth another try');
$holder->();

my $job = slow_rotation();
move_a_shard('block_writes');
is(finish($job)->{status}, 0, 'a shard moves in mid-sweep') or diag($job->{err});
all_at(3, 'and is rotated where it now is');
sql('CALL citus_cleanup_orphaned_resources()');

$job = slow_rotation();
$workers[0]->stop('immediate');
ok(finish($job)->{status} == 1 && $job->{err} =~ /broke off.*incomplete/s, 'a worker goes down half-way');
is($workers[1]->safe_psql('postgres', 'SELECT DISTINCT state FROM ue_progress WHERE epoch = 4'), 'swept', 'the other finishes');
like(status(), qr/local:4:10 .*people::( |$)/, 'its tables count as unknown');
like(ue('status')->{out}, qr/public.local .* 10 .*public.people .*unknown/s, 'ue status lists the others');
is(ue($_)->{status}, 1, "ue $_ fails meanwhile") for 'status', map { "$_ -k pii.key" } 'rotate pii', 'retire pii', 'verify', 'publish pii';
like(failure("CALL ue_retire('pii')"), qr/people could not be read/, 'as does ue_retire');
$workers[0]->start;
ue_fails('retire pii -k pii.key', '', qr/cannot prove/, 'it comes back half rotated');
ue_ok('rotate pii -k pii.key');
all_at(4, 'and the same command finishes the job');

my ($spent) = slurp_file("$source/sql/setup.sql") =~ /(CREATE FUNCTION spent.*?END \$\$;)/s;
# The limit of the module suites.
$spent =~ s/005aca8b09/00e40b5402/ if ($ENV{UE_TEST_SUITE} // '') =~ /module/;
sql($spent);
my $worn = sql('SELECT spent(c) FROM (SELECT c FROM people WHERE id = 7 OFFSET 0) p');
sql("UPDATE people SET c = '$worn' WHERE id = 7; UPDATE plans SET c[1] = '$worn' WHERE id = 1");
like(ue('rotate pii -k pii.key')->{err}, qr/Encrypted 2 values anew.*None remain/s, 'spent values are encrypted anew');
all_at(5, 'in every copy');
my $other_family = $ENV{UE_TEST_SUITE} ? 'ue128-aes' : 'ue128-module';
like(ue("rotate pii -k pii.key --suite $other_family")->{err}, qr/Encrypted \d+ values anew.*$other_family.*None remain/s, 'and so are all, for another family');
all_at(6, 'in every shard');
ue_ok('rotate pii -k pii.key --authenticate');
my ($genuine, $altered) = map { sql("SELECT $_ FROM (SELECT c FROM people WHERE id = 7 OFFSET 0) p") } 'c', flipped(900);
sql("UPDATE people SET c = '$altered' WHERE id = 7");
like(ue('rotate pii -k pii.key')->{err} . sql('SELECT id FROM people WHERE ue_epoch(c) = 7'), qr/not authentic.*incomplete.*\n7\z/s,
	'a worker leaves just a forged value behind');
sql("UPDATE people SET c = '$genuine' WHERE id = 7");
ue_ok('rotate pii -k pii.key --resume');
all_at(8, 'and gives the others a new MAC');

like(failure('BEGIN; DELETE FROM people; SELECT FROM ue_status(); ROLLBACK'), qr/This transaction has written/, "a transaction's own writes make the count unknown");
ue_fails('reencrypt pii -k pii.key --table people --column c', '', qr/Citus keeps the rows/, 'reencrypt refuses');
sql(q{CREATE TABLE moved AS TABLE local; SELECT create_distributed_table('moved', 'id')});
ue_fails('retire pii -k pii.key', '', qr/truncate_local_data/, 'rows that were left behind on the coordinator are named');
sql(q{SELECT truncate_local_data_after_distributing_table('moved')});
ue_fails([ 'status', '-d', $workers[0]->connstr('postgres') ], '', qr/coordinator alone/, 'a worker is refused');
ue_ok('retire pii -k pii.key --archive old.key');
sql(q{CREATE SCHEMA "A b"; CREATE TABLE "A b".t (id int, c ue_ciphertext); SELECT create_distributed_table('"A b".t', 'id');
	INSERT INTO "A b".t TABLE local});
$_->safe_psql('postgres', 'ANALYZE', extra_params => [ '-U', $owner ]) for $coordinator, @workers;
is(sql(q{SELECT n_values FROM ue_status('{"\"A b\".t"}')}), 10, 'shards are found in any schema');
sql(q{CALL ue_unretire('pii')});
is(sql("INSERT INTO people VALUES (0, '$stale'); DELETE FROM people WHERE id = 0 RETURNING id"), 0, 'fences can be lifted');
my $guide = UeManual->new('docs/guides/shards.md')->leave_out('With postgres_fdw');
$guide->output_of('cd ' . getcwd());
$guide->follow;
all_intact($coordinator, 400, 'every value is intact');

local $ENV{PGUSER} = $owner;
make_tenants('keys', [qw(a b c)], qw(--suite ue128-module));
ue_ok('publish --tenants keys');
sql(q{CREATE TABLE shared (tenant text, c ue_ciphertext); CREATE TABLE copied (LIKE shared);
	SELECT create_distributed_table('shared', 'tenant'), create_reference_table('copied');
	INSERT INTO shared SELECT t, ue_encrypt(ue_current_key(t), 'x') FROM unnest('{a,b,c}'::text[]) t, generate_series(1, 10);
	INSERT INTO copied TABLE shared});
my $of_b = sql(q{SELECT c FROM shared WHERE tenant = 'b' LIMIT 1});
my $of_c = sql(q{SELECT c FROM shared WHERE tenant = 'c' LIMIT 1});
like(ue('rotate --tenants keys -j 2')->{err}, qr/Rotated 60 values.*For 3 tenants/s, 'the workers take the tokens of a folder');
sql("INSERT INTO shared VALUES ('b', '$of_b')");
like(ue('retire --tenants keys')->{err}, qr/earlier key of 2 tenants.*failed for 1 of 3 tenants: "b"/s, 'a tenant with an old value is left out');
like(failure("INSERT INTO shared VALUES ('b', '$of_b'), ('c', '$of_c')") . failure("INSERT INTO shared VALUES ('b', '$of_b')"),
	qr/\A[^\n]*violates check constraint(?!.*ERROR)/s, "and the workers refuse only the others' old keys");
like(ue('verify --tenants keys --tenant-column tenant')->{err}, qr/tenants of 32 values in column c of public.shared: 0 wrong/, 'the tenants of shards are checked');
sql('DROP TABLE shared, copied');

sub set_on
{
	my ($node, $setting, $value) = @_;
	$node->safe_psql('postgres', "ALTER SYSTEM SET $setting = '$value'; SELECT pg_reload_conf()");
	wait_for($node, "current_setting('$setting') = '$value'");
	return;
}

set_on($workers[0], 'synchronous_standby_names', 'absent');
for my $ending (qw(cancel terminate))
{
	ue_ok("keygen -k $ending.key");
	$job = start([ qw(ue publish), $ending, '-k', "$ending.key" ]);
	wait_for($workers[0], "count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
	sql("SELECT pg_${ending}_backend(pid) FROM pg_stat_activity WHERE query ~ 'ue_publish' AND pid <> pg_backend_pid()");
	like(finish($job)->{status} . $job->{err}, qr/\A1.*may lack the key/s, "pg_${ending}_backend ends the wait for a worker's standby");
	$workers[0]->safe_psql('postgres', "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE wait_event = 'SyncRep'");
}
set_on($workers[0], 'synchronous_standby_names', '');

# The nodes go by a loopback address now, and want passwords.  Node -1 in pg_dist_authinfo is for citus.local_hostname alone.
$_->safe_psql('postgres', "SET citus.enable_ddl_propagation = off; ALTER ROLE $owner PASSWORD 'right'") for $coordinator, @workers;
sql("SELECT citus_move_shard_placement(shardid, nodeid, 1, 'block_writes') FROM pg_dist_shard JOIN pg_dist_placement USING (shardid)
	JOIN pg_dist_node USING (groupid) WHERE logicalrelid = 'people'::regclass AND groupid <> 0 LIMIT 1");
for my $node ($coordinator, @workers)
{
	$node->append_conf('postgresql.conf', "listen_addresses = '127.0.0.1'\ncitus.node_conninfo = 'sslmode=prefer host=name.invalid'");
	write_file($node->data_dir . '/pg_hba.conf', "local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n");
	$node->restart;
}
sql(qq{UPDATE pg_dist_node SET nodename = '127.0.0.1';
	INSERT INTO pg_dist_authinfo VALUES (0, '$owner', 'password=right'), (-1, '$owner', 'password=wrong')});
is(sql(q{SELECT count(*) FROM people; SELECT n_values FROM ue_status('{people}')}), "400\n400", 'ue reaches a node as Citus does');

done_testing();
