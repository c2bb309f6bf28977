# A table that cannot be read or rotated is named, with the reason.  The others are done, and nothing says "done".
use strict;
use warnings;

use Test::More;
use UeTest qw(:all);

use JSON::PP qw(decode_json);

my $node = new_node('main', 'autovacuum = off');
my $sql = session($node->connstr('postgres'));
load_people($node, 50);
$sql->(qq{CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw; CREATE EXTENSION postgres_fdw;
	CREATE SERVER self FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '@{[ $node->host ]}', port '@{[ $node->port ]}', options '-c statement_timeout=300');
	CREATE USER MAPPING FOR CURRENT_USER SERVER self; CREATE VIEW slow AS SELECT c FROM people, pg_sleep(60)});

# The last is what pg_repack leaves until it cleans up: rows that point into another table's TOAST.
my %broken = (
	'a missing file' => [ 'FOREIGN TABLE', "CREATE FOREIGN TABLE broken (c ue_ciphertext) SERVER files OPTIONS (filename '/missing')", 'No such file' ],
	"another server's timeout" => [ 'FOREIGN TABLE', "CREATE FOREIGN TABLE broken (c ue_ciphertext) SERVER self OPTIONS (table_name 'slow')", 'timeout' ],
	'a lost heap' => [ 'TABLE', q{CREATE TABLE broken (c ue_ciphertext); UPDATE pg_class SET relfilenode = 4000000 WHERE relname = 'broken'}, 'could not open' ],
	'lost chunks' => [ 'TABLE', q{CREATE TABLE broken AS SELECT c FROM people; SET allow_system_table_mods = on;
		SELECT reltoastrelid::regclass AS chunks FROM pg_class WHERE relname = 'broken' \gset
		UPDATE pg_class SET relkind = 'r' WHERE oid = :'chunks'::regclass; DELETE FROM :chunks;
		UPDATE pg_class SET relkind = 't' WHERE oid = :'chunks'::regclass; VACUUM broken}, 'missing chunk' ],);
my $epoch = 0;
for my $case (sort keys %broken)
{
	my ($kind, $making, $reason) = @{ $broken{$case} };
	my $named = qr/public\.broken.*$reason/s;
	is($sql->($making), '', $case);
	like($sql->('SELECT relation, n_values FROM ue_status()'), qr/WARNING.*$named.*^people\|50\nbroken\|\z/ms, 'ue_status() warns, and lists the rest');

	my $job = ue('status');
	like("$job->{status} $job->{out}$job->{err}", qr/\A1 .*broken +c .*unknown.*people +c +pii .* 50 .*$named/s, 'so does ue status');
	like(decode_json(ue('status --json')->{out})->[0]{why_not_counted}, qr/$reason/, 'also as JSON');
	$job = ue('verify -k pii.key');
	like("$job->{status} $job->{err}", qr/\A1 .*$named.*Checked 50 values: 0 failed, and others could not/s, 'verify checks the rest');
	$job = ue('rotate pii -k pii.key --new -j 2');
	like("$job->{status} $job->{err}", qr/\A1 (?!.*None remain).*$named.*Rotated 50 values.*incomplete/s, 'rotate does the rest');
	is($sql->('SELECT DISTINCT ue_epoch(c) FROM people'), ++$epoch, 'to the new key');
	like($sql->("\\set token `ue token -k pii.key`\nCALL ue_rotate(:'token')"), qr/$named.*^0\|\z/ms, 'ue_rotate does not know what remains');
	ue_fails('retire pii -k pii.key --archive old.key', '', $kind eq 'TABLE' ? $named : qr/public\.broken is a foreign/, 'retire refuses');
	$sql->("DROP $kind broken");
}

$sql->(q{CREATE TYPE wrapper AS (c ue_ciphertext);
	CREATE TABLE odd AS SELECT c, ROW(c)::wrapper AS nested FROM people LIMIT 2;
	ALTER TABLE odd ADD generated ue_ciphertext GENERATED ALWAYS AS (c) STORED;
	CREATE TABLE ruled AS SELECT c FROM people LIMIT 3; CREATE RULE r AS ON UPDATE TO ruled DO ALSO NOTIFY changed;
	CREATE TABLE keyless AS TABLE ruled; SET client_min_messages = error; CREATE PUBLICATION changes FOR TABLE keyless;
	CREATE TABLE filtered AS SELECT id, 1 AS x, c FROM people LIMIT 1; ALTER TABLE filtered ADD PRIMARY KEY (id);
	CREATE TABLE listed AS TABLE filtered; ALTER TABLE listed ADD PRIMARY KEY (id);
	ALTER PUBLICATION changes ADD TABLE filtered WHERE (x > 0), listed (c); RESET client_min_messages});
my $plan = ue_ok('rotate pii -k pii.key --dry-run');
is(join(' ', $plan =~ /^  rotate .* in (.*)/mg), 'public.odd, column c public.people, column c', '--dry-run promises only what the server will do');
like($plan, qr/cannot rotate .* column $_->[0]: .*$_->[1]/, "and says why not $_->[0]")
  for [ 'nested', 'composite' ], [ 'generated', 'generated column' ], [ 'c', 'rule on UPDATE' ], [ 'c', 'no replica identity' ];
like(ue('rotate pii -k pii.key')->{err}, qr/column c of public.ruled still has 3 values.*\nhint: .*rule on UPDATE/, 'the rotation gives the same reason');

# The first count finds a table locked, so the command cannot know that the last rotation is finished.
$sql->('DROP TABLE odd, ruled, keyless, filtered, listed; BEGIN; LOCK people');
{
	local $ENV{PGOPTIONS} = '-c lock_timeout=100';
	my $job = start([qw(ue rotate pii -k pii.key)]);
	$job->{harness}->pump until $job->{err} =~ /\n/;
	$sql->('COMMIT');
	finish($job);
	like("$job->{status} $job->{err}", qr/\A1 (?!.*None remain)/s, 'a rotation that adds no key for that reason is not done');
}

ue_ok('rotate pii -k pii.key --resume');
$epoch = $sql->('SELECT DISTINCT ue_epoch(c) FROM people');
$sql->(q{CREATE FOREIGN TABLE broken (c ue_ciphertext) SERVER files OPTIONS (program 'false')});
my $advice = ue('rotate pii -k pii.key')->{err};
like($advice, qr/exit code 1\. Mend that/, 'the reason is a whole sentence');
$sql->('DROP FOREIGN TABLE broken');
is(capture([ 'sh', '-c', $advice =~ /then run: (.*)/ ])->{status} . $sql->('SELECT DISTINCT ue_epoch(c) FROM people'), '0' . ($epoch + 1),
	'and its advice leads to the new key that was asked for');

$sql->(q{CREATE ROLE gone; CREATE TABLE orphan (c ue_ciphertext); ALTER TABLE orphan OWNER TO gone; CREATE ROLE keeper LOGIN;
	SET ROLE keeper; BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT});
$node->safe_psql('postgres', 'DROP OWNED BY gone; DROP ROLE gone');
like($sql->('SELECT count(*) FROM ue_status(); COMMIT; RESET ROLE'), qr/dropped.*^2\z/ms, 'a table that is dropped along with its owner is unknown too');

# Only as the name's owner is a role shown the counts of a table that is closed to it.
$sql->(q{CREATE TABLE closed AS SELECT c FROM people LIMIT 5; ALTER TABLE people OWNER TO keeper;
	GRANT EXECUTE ON FUNCTION ue_publish TO keeper; UPDATE ue_keys SET owner = 'keeper'});
{
	my $job = start([ qw(ue rotate pii -k pii.key --max-rate 25 -d), $node->connstr('postgres') . ' user=keeper' ]);
	wait_for($node, "count(*) > 0 FROM ue_progress WHERE state = 'running'");
	$sql->('UPDATE ue_keys SET owner = current_user');
	finish($job);
	like("$job->{status} $job->{err}", qr/\A1 .*could not look into column c of public.closed/s, 'a rotation that loses the name meanwhile is not done');
}
$sql->();
all_intact($node, 50, 'every value is intact');

done_testing();
