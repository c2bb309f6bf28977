# Every recipe of the README, docs/converting.md, docs/operations.md and docs/search.md, as it is printed.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use JSON::PP qw(decode_json);

my $node = new_node('main', 'log_statement = all');
my %recipes;
for my $section (split /^## /m, slurp_file("$source/docs/converting.md") . slurp_file("$source/docs/operations.md") . '## ' . slurp_file("$source/docs/search.md"))
{
	my ($title) = $section =~ /\A(.*)/;
	my @blocks = $section =~ /^ *```sh\n(.*?)^ *```/msg;
	$recipes{$title} = \@blocks if @blocks;
}

sub run_next_block
{
	my ($title) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $job = capture([ qw(bash -o pipefail -ec), shift(@{ $recipes{$title} }) // 'false' ]);
	return is($job->{status}, 0, $title) || diag($job->{err});
}

sub opened_by
{
	my ($key_file, $database) = @_;
	$node->safe_psql($database // 'postgres', '\copy (SELECT id, ssn FROM people ORDER BY id) TO sealed.csv CSV HEADER');
	return capture([ 'sh', '-c', "ue decrypt -k $key_file --csv ssn --context-column id <sealed.csv" ])->{out};
}

my $people = join '', "id,ssn\n", map { "$_,900-00-$_\n" } 1000 .. 1049;
write_file('people.csv', $people);
$node->safe_psql('postgres', q{CREATE TABLE people (id int PRIMARY KEY, ssn text NOT NULL, email varchar(80) UNIQUE);
	\copy people (id, ssn) FROM people.csv CSV HEADER
	UPDATE people SET email = id || '@example.com'; ANALYZE people});
run_next_block('The steps') for 1 .. 5;
is(opened_by('pii.key'), $people, 'every value is encrypted');
$node->safe_psql('postgres', 'CHECKPOINT');
is(capture([ qw(grep -rlE 900-00-10|10..@example), $node->data_dir . '/base', $node->logfile ])->{out}, '', 'and no plaintext is in the data files or the log');
run_next_block('Going back');
is($node->safe_psql('postgres', 'SELECT ssn, email FROM people WHERE id = 1007'), '900-00-1007|1007@example.com', 'and every value comes back');

# The other recipes start without search.
$node->safe_psql('postgres', 'ALTER TABLE people DROP email; DROP EXTENSION ue; CREATE EXTENSION ue');
unlink 'pii.key';
ue_ok($_) for 'keygen -k pii.key', 'publish pii -k pii.key', 'encrypt-column pii -k pii.key --table people --column ssn --context-column id --finish';

run_next_block('Routine rotation');
$node->safe_psql('postgres', 'CREATE DATABASE restored');
system_or_bail(qw(sh -c), 'pg_dump | psql -Xq restored');

run_next_block('Readers with copies of the key file');
write_file('reader.key', slurp_file('pii.key'));
like(ue_ok('inspect', ue_ok('encrypt -k pii.key', 'x')), qr/epoch 1\)/, 'no writer uses the staged key');
run_next_block('Readers with copies of the key file');
is(opened_by('reader.key') . epochs($node), "${people}2", 'the copy reads all that the rotation wrote');
like(ue_ok('inspect', ue_ok('encrypt -k pii.key', 'x')), qr/epoch 2\)/, 'and writers have moved on');

ue_ok('next -k pii.key --staged');
my $keys = slurp_file('pii.key');
run_next_block('Restoring an old backup');
ok(slurp_file('pii.key') eq $keys && opened_by('pii.key', 'restored') eq $people, "the backup opens, and production's keys are untouched");

my $after_leak = $recipes{'After a key leaks'}[0];
write_file('leaked.key', $keys . slurp_file('pii-old.key'));
run_next_block('After a key leaks');
is(opened_by('leaked.key') . opened_by('pii.key'), $people, 'no key of the leaked file opens a value');

ue_ok($_) for 'next -k pii.key --search', 'rotate pii -k pii.key', 'reencrypt pii -k pii.key --table people --column ssn --search ssn';
my $guess = ue_ok('tag -k pii.key --search ssn', '900-00-1007');
my $matches = "SELECT count(*) FROM people WHERE ue_tag(ssn) = ANY ('$guess')";
my $before = $node->safe_psql('postgres', $matches);
$recipes{'After a key leaks'} = [ $after_leak =~ s/\n/ --new-tags\n/r ];
run_next_block('After a key leaks');
is($before . $node->safe_psql('postgres', $matches), '10', 'and none of them can test a guess');

run_next_block('Raising the security level');
is($node->safe_psql('postgres', 'SELECT DISTINCT ue_suite(ssn) FROM people'), 'ue256-aes', 'every value has the new suite');

write_file('clear.key', slurp_file('pii.key'));
run_next_block('Protecting the key file');
{
	local @ENV{qw(UE_WRAP UE_UNWRAP)} = ('age -e -i identity.txt', 'age -d -i identity.txt');
	ue_ok('retire pii -k pii.key --archive wrapped-old.key');
	unlike(slurp_file('pii.key') . slurp_file('wrapped-old.key'), qr/UE-SECRET/, 'the file and its archive are wrapped');
	is(opened_by('clear.key') . opened_by('pii.key'), $people, 'and the file has the new key');
	$node->safe_psql('postgres', q{ALTER TABLE people ADD email text UNIQUE; UPDATE people SET email = id;
		CREATE TRIGGER kept BEFORE UPDATE ON people FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION suppress_redundant_updates_trigger()});
	ue_ok($_) for 'encrypt-column pii -k pii.key --table people --column email --search email --finish', 'retire pii -k pii.key';
	run_next_block('Leaving ue') for 1 .. 3;
	is(ue_ok('decrypt -k pii.key --csv email', $node->safe_psql('postgres', 'COPY (SELECT email FROM people WHERE id = 1007) TO STDOUT CSV HEADER')),
		"email\n1007\n", 'a value that stays encrypted still opens');
}
is($node->safe_psql('postgres', 'UPDATE people SET id = id; UPDATE people SET id = id RETURNING id'), '', 'and a trigger still fires');
$node->safe_psql('postgres', 'ALTER FUNCTION ue_rotating RENAME TO never');
is($node->safe_psql('postgres', 'COPY (SELECT id, ssn FROM people ORDER BY id) TO STDOUT CSV HEADER') . "\n", $people, 'every value is plain again');

unlink 'pii.key';
ue_ok("keygen --search -k $_") for qw(pii.key theirs.key);
ue_ok('pubkey -k theirs.key -o theirs.pub');
$node->safe_psql('postgres', 'CREATE EXTENSION ue');
ue_ok($_) for 'publish pii -k pii.key', 'encrypt-column pii -k pii.key --table people --column ssn --context-column id --search ssn --finish';
local $ENV{THEIR_KEY_ID} = decode_json(ue_ok('inspect theirs.pub --json'))->{key_id};
run_next_block('Handing data to a new owner') for 1, 2;
is(opened_by('theirs.key'), $people, 'their key opens every value');
unlike(slurp_file($node->logfile), qr/ue-token:/, 'and the token is in no log');

unlink qw(pii.key pii-old.key);
$node->safe_psql('postgres', 'DROP TABLE people; DROP EXTENSION ue; CREATE EXTENSION ue');
like(capture([ qw(bash -o pipefail -ec), shift @{ $recipes{'# Search'} } ])->{out}, qr/^ +1\n\(1 row\)/m, 'the first lookup finds its row');
$node->safe_psql('postgres', q{CREATE TABLE people AS SELECT 'a' AS ssn, ue_encrypt(ue_current_key('pii'), 'b') AS phone; CREATE UNIQUE INDEX ON people (ssn)});
run_next_block('An existing column') for 1 .. 3;
run_next_block('Rotation');
is($node->safe_psql('postgres', sprintf q{SELECT count(*) FROM people WHERE ue_tag(ssn) = ANY ('%s') AND ue_tag(phone) = ANY ('%s')},
	ue_ok('tag -k pii.key --search people.ssn', 'a'), ue_ok('tag -k pii.key --search people.phone', 'b')), 1, 'both columns are searchable');

# The sandbox has done the first line, which installs ue.
my %readme = slurp_file("$source/README.md") =~ /^## (Quick start|Search)\n.*?^```sh\n(.*?)^```/msg;
ok($readme{'Quick start'} =~ s/\A.*make install\n//, "the README's quick start begins by installing");
unlink 'pii.key';
$node->safe_psql('postgres', 'CREATE DATABASE readme');
for my $case ([ 'Quick start', qr/^id,name,ssn\n1,Ada,900-00-0001\n\z/m ], [ 'Search', qr/^ +1\n\(1 row\)/m ])
{
	local $ENV{PGDATABASE} = 'readme';
	my $job = capture([ qw(bash -o pipefail -ec), $readme{ $case->[0] } ]);
	ok($job->{status} == 0 && $job->{out} =~ $case->[1], "README: $case->[0]") or diag($job->{out}, $job->{err});
}

is(join(', ', grep { @{ $recipes{$_} } } sort keys %recipes), '', 'no recipe is left out');

done_testing();
