# Rotating and retiring a folder of tenants.
use strict;
use warnings;

use Fcntl qw(:flock);
use JSON::PP qw(decode_json);
use PostgreSQL::Test::Utils;
use Test::More;
use UeTenants qw(make_tenants shared_table wrong_rows tenant_epochs);
use UeTest qw(:all);

my $node = new_node('main', 'autovacuum = off');
my @names = qw(a b c d);
my @module = qw(--suite ue128-module);
my @convert = qw(encrypt-column --tenants keys --tenant-column tenant --table people --column ssn --context-column id --finish);

sub sql
{
	my ($statement) = @_;
	return $node->safe_psql('postgres', $statement);
}

sub start_over
{
	my ($names, $rows, @options) = @_;
	sql('DROP TABLE IF EXISTS people; DROP EXTENSION ue CASCADE; CREATE EXTENSION ue');
	system qw(rm -rf keys old);
	make_tenants('keys', $names, @options);
	shared_table($node, $names, $rows);
	ue_ok('publish --tenants keys');
	ue_ok(\@convert);
	return;
}

sub fails_for
{
	my ($job) = @_;
	return "$job->{status} " . ($job->{err} =~ /this failed for \d+ of \d+ tenants?: (.*)/ ? $1 : $job->{err});
}

# A backend reports its counts when it exits.
sub rows_read_by
{
	my ($command) = @_;
	my $alone = q{count(*) = 1 FROM pg_stat_activity WHERE backend_type = 'client backend'};
	wait_for($node, $alone);
	sql('SELECT pg_stat_reset()');
	ue_ok($command);
	wait_for($node, $alone);
	return sql(q{SELECT pg_stat_get_blocks_fetched('people'::regclass)});
}

sub scans_by
{
	my ($command) = @_;
	rows_read_by($command);
	return sql(q{SELECT seq_scan FROM pg_stat_user_tables WHERE relname = 'people'});
}

start_over(\@names, 40, @module);
ue_is_calm('rotate --tenants keys -j 2 --batch-size 7', 'a folder is rotated');
is(tenant_epochs($node) . wrong_rows($node, 'keys', \@names), 'a:1 b:1 c:1 d:1', 'each value to its own tenant\'s new key');
is(sql(q{SELECT string_agg(concat_ws(':', name, outcome, n_values, remaining, rotated), ' ' ORDER BY name) FROM ue_history WHERE action = 'rotate'}),
	'a:done:10:0 b:done:10:0 c:done:10:0 d:done:10:0', 'each tenant has its row in the history, which claims no number rotated');
my $old_value = sql(q{SELECT ssn FROM people WHERE tenant = 'b' LIMIT 1});
ue_ok('rotate --tenants keys');
ue_is_calm('retire --tenants keys --archive old', 'and retired');
is(join(' ', map { key_count("keys/$_.key") . key_count("old/$_.key") } @names), '12 12 12 12', 'with an archive for each tenant');
like(($node->psql('postgres', "INSERT INTO people VALUES (0, 'b', '$old_value')"))[2], qr/violates check constraint/, 'the fence refuses an old key');
is(scans_by('rotate --tenants keys --if-older-than 1d') + scans_by('retire --tenants keys'), 0, 'with nothing to do, no table is read');

sql(q{UPDATE ue_keys SET published_at = now() - interval '2 days' WHERE name = 'c'});
my $summary = decode_json(ue_ok([ qw(rotate --tenants keys --if-older-than 1d --json --backup), 'echo x >> backups' ]));
is(join(' ', (map {"$_->{name}:$_->{action}:$_->{epoch}"} grep { $_->{ok} } @{ $summary->{tenants} }), @{$summary}{qw(rotated remaining)}),
	'a:none:2 b:none:2 c:started:3 d:none:2 10 0', 'each tenant is due by its own age');
is(slurp_file('backups') . tenant_epochs($node), "x\na:2 b:2 c:3 d:2", 'after one backup');
ue_fails('rotate --tenants keys --backup false', undef, qr/backup command failed/, 'a backup that fails stops all');
is(fails_for(ue('rotate --tenants keys')) . tenant_epochs($node), '1 "a", "b", "c", "d"a:2 b:2 c:3 d:2', 'until it is made');
ue_ok('rotate --tenants keys --backup true');
like(ue_ok('rotate --tenants keys --dry-run'), qr/\AWould add epoch 4 .* keys\/a.key.*keys\/d.key.*Nothing was changed.\n\z/s, 'a dry run shows each plan');

# A dump from before the keys were archived.  One tenant has no archive.
start_over(\@names, 40, @module);
system 'pg_dump -f dump && createdb restored && psql -Xq -o /dev/null -f dump restored';
ue_ok("rotate $_ -k keys/$_.key") for qw(a b c);
ue_ok('retire --tenants keys --archive old');
my $files = capture([ 'sh', '-c', 'cat keys/* old/*' ])->{out};
is(fails_for(ue('verify --tenants keys -d restored')), '1 "a", "b", "c"', 'a restored database needs the archives');
ue_fails('verify --tenants keys -k old/a.key', undef, qr/as a second --tenants/, 'which -k does not stand in for');
ue_ok("$_ --tenants keys --tenants old -d restored") for 'verify', 'rotate --resume', 'retire';
is(fails_for(ue('rotate --tenants keys --tenants old -d restored')), '1 "a", "b", "c", "d"', 'with them, no key is added');
ok(ue('verify --tenants keys -d restored')->{status} == 0 && capture([ 'sh', '-c', 'cat keys/* old/*' ])->{out} eq $files,
	'it gets to today\'s keys, and no file changes');

# One file's trouble.
my %harm = (
	missing => sub { rename 'keys/b.key', 'b.aside' },
	damaged => sub { rename 'keys/b.key', 'b.aside'; write_file('keys/b.key', 'UE-SECRET-KEY:cut') },
	unreadable => sub { system qw(cp keys/b.key b.aside); chmod 0, 'keys/b.key' },
	wrapped => sub { rename 'keys/b.key', 'b.aside'; write_file('keys/b.key', "\0\1\2\377") },
	'a pipe' => sub { rename 'keys/b.key', 'b.aside'; system qw(mkfifo keys/b.key) },
	'another tenant\'s' => sub { rename 'keys/b.key', 'b.aside'; system qw(cp keys/a.key keys/b.key) },
	'out of date' => sub { rename 'keys/b.key', 'b.aside'; system qw(cp old/b.key keys/b.key) });
start_over(\@names, 40, @module);
ue_ok($_) for 'rotate --tenants keys', 'retire --tenants keys --archive old';
my $epoch = 1;
for my $state (sort keys %harm)
{
	$harm{$state}->();
	$epoch++;
	is(join(', ', map { fails_for(ue("$_ --tenants keys")) } 'rotate', 'retire --archive old', 'retire', 'rotate --if-older-than 1d', 'verify'),
		join(', ', ('1 "b"') x 5), "a file that is $state is named by each command");
	ok(!decode_json(ue('verify --tenants keys --json')->{out})->{complete}, 'the verification is not complete') if $state eq 'damaged';
	is(tenant_epochs($node) . ' ' . key_count('keys/c.key'), "a:$epoch b:1 c:$epoch d:$epoch 1", 'and costs no other tenant');
	rename 'b.aside', 'keys/b.key';
}
is(wrong_rows($node, 'keys', \@names), '', 'nothing is lost');

mkdir 'elsewhere';
rename 'keys/a.key', 'elsewhere/a.key';
symlink '../elsewhere/a.key', 'keys/a.key';
open my $lock, '<', 'elsewhere' or die "elsewhere: $!";
flock $lock, LOCK_EX;
my $locked = ue('rotate --tenants keys');
close $lock;
like(fails_for($locked) . $locked->{err}, qr/\A1 "a".*keeps it locked/s, 'a file whose folder stays locked is given up');
$epoch++;
is(tenant_epochs($node), "a:@{[ $epoch - 1 ]} b:2 c:$epoch d:$epoch", 'and the others go on');

# One tenant's values stay behind.
start_over(\@names, 40, @module);
sql(q{CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN OLD; END';
	CREATE TRIGGER keep BEFORE UPDATE ON people FOR EACH ROW WHEN (OLD.id = 2) EXECUTE FUNCTION keep()});
my $job = ue('rotate --tenants keys --json');
is(fails_for($job) . decode_json($job->{out})->{remaining}, '1 "c"1', 'a row that cannot be rotated fails its tenant');
$job = ue('retire --tenants keys --archive old');
like(fails_for($job) . $job->{err}, qr/\A1 "c".*holds 1 value under earlier/s, 'which is not retired');
is(sql(q{SELECT string_agg(DISTINCT name, '') FROM ue_keys JOIN ue_oldest_keys USING (keyring)}) . key_count('keys/c.key') . key_count('keys/d.key'),
	'abd21', 'and keeps its keys, while the others are retired');
is(sql(q{SELECT string_agg(name || ':' || outcome, ' ' ORDER BY name, started_at) FROM ue_history WHERE action <> 'publish' AND name > 'b'}),
	'c:incomplete c:failed d:done d:done', 'as the history says');
sql('DROP TRIGGER keep ON people');
ue_ok($_) for 'rotate --tenants keys --resume', 'retire --tenants keys';

# A writer commits an old value of one tenant, after the first look.
$old_value = sql(q{SELECT ssn FROM people WHERE tenant = 'b' LIMIT 1});
ue_ok('rotate --tenants keys');
my $writer = session($node->connstr('postgres'));
$writer->("BEGIN; INSERT INTO people VALUES (0, 'b', '$old_value')");
$job = start([qw(ue retire --tenants keys)]);
wait_for($node, q{count(*) = 1 FROM pg_locks WHERE relation = 'ue_oldest_keys'::regclass AND mode = 'RowExclusiveLock'});
$writer->('COMMIT');
$writer->();
is(fails_for(finish($job)), '1 "b"', 'the proof finds a late value');
is(sql(q{SELECT string_agg(name || o.epoch, ' ' ORDER BY name) FROM ue_oldest_keys o JOIN ue_keys USING (keyring, epoch)}), 'a2 b1 c2 d2',
	'and takes back only its tenant\'s retirement');
sql('DELETE FROM people WHERE id = 0');

$old_value = sql(q{SELECT ssn FROM people WHERE tenant = 'a' LIMIT 1});
ue_ok($_) for 'rotate --tenants keys', 'retire --tenants keys';
sql("CREATE TABLE late AS SELECT '$old_value'::ue_ciphertext c");
like(ue('retire --tenants keys')->{err}, qr/late holds a value under a retired key.*Name "a": Column c of public.late holds 1 value/s, 'a table that takes no fence names the tenant at fault');
sql('DROP TABLE late');

# What happens while a command waits for a table, after it has read the folder.
sub meanwhile
{
	my ($command, $lock, $work) = @_;
	my $holder = session($node->connstr('postgres'));
	$holder->("BEGIN; $lock");
	my $waiting = start([ 'ue', split q{ }, $command ]);
	wait_for($node, 'count(*) > 0 FROM pg_locks WHERE NOT granted');
	$work->($holder);
	$holder->('COMMIT');
	$holder->();
	return finish($waiting);
}

# The same while its sweep is held up, since a sweep waits for no lock.
sub in_mid_sweep
{
	my ($command, $work) = @_;
	sql(q{CREATE TABLE go (); CREATE OR REPLACE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql
		AS 'BEGIN WHILE NOT EXISTS (TABLE go) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN NULL; END';
		CREATE TRIGGER gate BEFORE UPDATE ON people EXECUTE FUNCTION gate()});
	my $sweeping = start([ 'ue', split q{ }, $command ]);
	wait_for($node, q{count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'PgSleep'});
	$work->();
	sql('INSERT INTO go DEFAULT VALUES');
	finish($sweeping);
	sql('DROP TRIGGER gate ON people; DROP TABLE go');
	return $sweeping;
}

system qw(cp keys/b.key b.before);
$job = meanwhile('rotate --tenants keys', 'LOCK ue_keys IN SHARE MODE', sub { system qw(cp b.before keys/b.key) });
is(fails_for($job) . wrong_rows($node, 'keys', \@names), '1 "b"', 'a key that has left its file is not published');
system qw(cp keys/a.key a.before);
$job = in_mid_sweep('rotate --tenants keys', sub { system qw(cp a.before keys/a.key) });
like(fails_for($job) . wrong_rows($node, 'keys', \@names) . $job->{err}, qr/\A1 "a"Rotating.*has been put back/s, 'and one that values are under is put back');

$old_value = sql(q{SELECT ssn FROM people WHERE tenant = 'b' LIMIT 1});
ue_ok('rotate --tenants keys');
sql(q{UPDATE ue_keys SET published_at = now() - interval '2 days' WHERE name = 'c'});
$job = in_mid_sweep('rotate --tenants keys --if-older-than 1d', sub { sql("INSERT INTO people VALUES (0, 'b', '$old_value')") });
is(fails_for($job), '1 "b"', 'a tenant that was not due is judged by the last count');
sql('DELETE FROM people WHERE id = 0');

for my $command ('rotate --tenants keys', 'retire --tenants keys', 'verify --tenants keys --tenant-column tenant')
{
	$job = meanwhile($command, 'LOCK ue_key_owners', sub {
			my ($holder) = @_;
			make_tenants('keys', ['e'], @module);
			ue_ok('pubkey -k keys/e.key -o e.pub');
			$holder->("\\set key `cat e.pub`\nSELECT ue_publish('e', :'key'); INSERT INTO people VALUES (0, 'e', ue_encrypt(:'key', '0', '0'))");
	});
	like($job->{status} . $job->{err}, qr/\A0.*"e" has signed up meanwhile/s, "$command takes no new tenant for a missing one");
	sql(q{DELETE FROM people WHERE id = 0; DELETE FROM ue_keys WHERE name = 'e'});
	unlink 'keys/e.key', 'e.pub';
}

ue_ok('rotate --tenants keys');
$writer = session($node->connstr('postgres'));
$writer->(q{SELECT pg_advisory_lock(x'7565726574697265'::int8)});
$job = start([qw(ue retire --tenants keys)]);
$job->{harness}->pump until $job->{err} =~ /waiting/;
sql(q{CREATE TABLE name_of_a AS SELECT * FROM ue_keys WHERE name = 'a'; DELETE FROM ue_keys WHERE name = 'a'});
$writer->();
like(fails_for(finish($job)) . $job->{err}, qr/\A1 "a".*earlier key of 3 tenants/s, 'a retirement says that it waits, and goes on without a name that is gone');
sql('INSERT INTO ue_keys TABLE name_of_a; DROP TABLE name_of_a');

# Erasing, and other keyrings.
unlink 'keys/d.key';
sql(q{DELETE FROM people WHERE tenant = 'd'});
ue_ok($_) for 'keygen -k pii.key --suite ue128-module', 'publish pii -k pii.key';
sql(q{CREATE TABLE other AS SELECT ue_encrypt(ue_current_key('pii'), 'x') c});
$job = ue('rotate --tenants keys');
like("$job->{status} $job->{err}", qr/\A0 .*leaves alone: "pii"\./s, 'an erased tenant, and a keyring in another column, are no failure');
sql(q{CREATE TABLE parts (tenant text, c ue_ciphertext) PARTITION BY LIST (tenant);
	CREATE TABLE part_a PARTITION OF parts FOR VALUES IN ('a'); CREATE TABLE part_d PARTITION OF parts FOR VALUES IN ('d');
	INSERT INTO parts SELECT t, ue_encrypt(ue_current_key(t), 'x') FROM unnest('{a,d}'::text[]) t});
is(fails_for(ue('rotate --tenants keys')), '1 "d"', 'but one with a partition to itself is missing');
sql(q{DROP TABLE parts, other; DELETE FROM ue_keys WHERE name = 'd'});
make_tenants('keys', ['d'], @module);
ue_is_calm("$_ --tenants keys", "$_ takes a new tenant under an erased one's name") for qw(publish rotate retire);

# An array with several tenants and epochs, and names that need quoting.
my @odd = ('a b', q{o'"\\{,}}, 'NULL', '..', '-x', "caf\xc3\xa9");
start_over(\@odd, 12, qw(--search --authenticate), @module);
sql('CREATE TABLE lists AS SELECT array_agg(ssn ORDER BY id) l FROM people');
ue_ok('rotate --tenants keys');
sql('UPDATE lists SET l = l || (SELECT array_agg(ssn) FROM people)');
ue_ok($_) for 'rotate --tenants keys --new --new-tags', 'retire --tenants keys --archive old', 'verify --tenants keys --tenant-column tenant';
is(sql('SELECT count(*), min(ue_epoch(v)) FROM lists, unnest(l) v') . wrong_rows($node, 'keys', \@odd), '24|2', 'any name will do, and arrays may mix tenants');

# The work does not grow with the tenants.
my %work;
for my $count (2, 24)
{
	my @many = map {"t$_"} 1 .. $count;
	start_over(\@many, 480, @module);
	sql('VACUUM FULL people');
	$work{$count} = [ map { rows_read_by("$_ --tenants keys") } 'verify', 'rotate', 'retire', 'rotate --authenticate' ];
	is(wrong_rows($node, 'keys', [ @many[ 0, -1 ] ]), '', "$count tenants are rotated, also to their first MAC");
}
cmp_ok($work{24}[$_], '<', 1.5 * $work{2}[$_], "24 tenants take about the blocks of 2 in command $_") for 0 .. 3;

# More tokens than one group holds.
my @large = map {"t$_"} 1 .. 13;
start_over(\@large, 39);
$job = in_mid_sweep('rotate --tenants keys', sub {
		wait_for($node, 'count(*) = 12 FROM ue_keys WHERE epoch = 1');
		wait_for($node, q{count(pg_terminate_backend(pid, 10000)) = 1 FROM pg_stat_activity WHERE state = 'idle' AND query ~ 'ue_publish'});
});
is($job->{status}, 0, 'the next group is formed meanwhile, on a connection that may be lost') or diag($job->{err});
is(sql(q{SELECT count(*) FROM ue_progress}) . wrong_rows($node, 'keys', \@large), '3', 'the standard suites go in groups');
ue_ok('rotate --tenants keys --suite ue128-module');
is(sql(q{SELECT DISTINCT ue_describe(ssn) ->> 'suite' FROM people}) . wrong_rows($node, 'keys', \@large), 'ue128-module', 'and change their family');

start_over([qw(a b)], 8, @module);
until_done('rotate --tenants keys --if-older-than 0s', 4);
until_done('retire --tenants keys --archive old', 3);
is(key_count('keys/a.key') . key_count('keys/b.key') . wrong_rows($node, 'keys', [qw(a b)]), '11', 'kills lose nothing');

# Each file is unwrapped once, and once more to check a change.
my @wrapping = ('--wrap', 'base64', '--unwrap', 'echo >> unwraps; base64 -d');
ue_ok([ qw(rotate --tenants keys), @wrapping ]);
unlink 'unwraps';
ue_ok([ qw(rotate --tenants keys), @wrapping ]);
is(-s 'unwraps', 4, 'wrapped files are not unwrapped over and over');

# A tenant is erased while its file is being changed, and while its values are being verified.
system qw(cp -a keys keys.before);
ue([ qw(rotate --tenants keys --unwrap), 'base64 -d', '--wrap', 'mkdir once 2>/dev/null && rm keys/a.key; base64' ]);
ok(!-e 'keys/a.key', 'a rotation does not bring a deleted file back');
system qw(cp -a keys.before/a.key keys);
ue([ qw(retire --tenants keys --archive later --unwrap), 'base64 -d', '--wrap', 'rm -f keys/b.key; base64' ]);
is(join(' ', glob 'later/*'), 'later/a.key', 'nor does a retirement archive it');

mkdir 'empty';
ue_fails('rotate --tenants empty', undef, qr/holds no key file/, 'an empty folder is refused');
ue_fails('rotate --tenants nowhere', undef, qr/could not list the folder/, 'and so is none');
ue_fails($_, undef, qr/not both/, "$_ is wrong usage", 2) for 'rotate a --tenants keys', 'retire --tenants keys -k pii.key';
ue_fails('retire --tenants keys --archive keys/', undef, qr/different folders/, 'archives need a folder of their own', 2);
sql(q{CREATE DATABASE earlier});
$node->safe_psql('earlier', q{CREATE EXTENSION ue VERSION '1.1'});
ue_fails([ qw(rotate --tenants keys -d earlier), @wrapping ], undef, qr/ALTER EXTENSION ue UPDATE/, 'older SQL is refused');

done_testing();
