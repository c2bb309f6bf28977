# ue publish, rotate, status and verify, as an owner who is no superuser.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use File::Copy qw(copy);
use JSON::PP qw(decode_json);

my $node = new_node('main');
$node->safe_psql('postgres', q{
	CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN; GRANT CREATE ON SCHEMA public TO alice, bob;
	CREATE DATABASE bare});
local $ENV{PGUSER} = 'alice';
my $admin = getpwuid $<;

sub as
{
	my ($role, $sql) = @_;
	local $ENV{PGUSER} = $role;
	return $node->safe_psql('postgres', $sql);
}

sub insert_under
{
	my ($key_file, $id) = @_;
	my $value = ue_ok("encrypt -k $key_file --context $id", "secret $id");
	as('alice', "INSERT INTO people VALUES ($id, '$value') ON CONFLICT (id) DO UPDATE SET c = excluded.c");
	return;
}

my $rotate = 'rotate pii -k pii.key';
ue_ok('keygen -k pii.key');
copy('pii.key', 'epoch0.key');
ue_fails("$rotate -d bare", '', qr/CREATE EXTENSION ue/, 'a database without the extension');
ue_fails("$_ pii -k pii.key", '', qr/may not publish.*GRANT EXECUTE/s, "a role that may not publish cannot $_") for qw(publish rotate);
as($admin, 'GRANT EXECUTE ON FUNCTION ue_publish TO alice, bob');
load_people($node, 200);
ue_ok('keygen -k other.key');
ue_ok('publish other -k other.key -d user=bob');
as('bob', "CREATE TABLE closed AS SELECT ue_encrypt(ue_current_key('other'), 'x') AS c");
ue_fails("$rotate -d user=bob", '', qr/belongs to role "alice"/, "another role's name");
ue_fails('publish pii -k other.key -d user=bob', '', qr/must be owner/, 'cannot be published under either');
ue_fails('rotate pii -k other.key', '', qr/holds keyring/, 'the wrong key file');
ue_fails('rotate typo -k pii.key', '', qr/published as "pii"/, 'a mistyped name');
like(ue_ok("$rotate --dry-run"), qr/Would add epoch 1.*rotate 200 values of epoch 0 in public.people/s, '--dry-run shows the plan');
is(key_count('pii.key') . as('alice', 'SELECT count(*) FROM ue_keys'), '12', 'none of these changed anything');

like(ue($rotate)->{err}, qr/Rotated 200 values to epoch 1.*ue retire pii/s, 'a rotation ends with a summary and the next step');
is(ue("$rotate --resume")->{status} . key_count('pii.key'), '02', '--resume adds no epoch');
ue_ok('next -k pii.key');
insert_under('epoch0.key', 1);
ue_fails("$rotate --suite ue192-aes", '', qr/comes first/, 'a pending epoch keeps its suite');
is(ue($rotate)->{status} . '/' . epochs($node), '0/2', 'it takes an unpublished epoch, and stragglers of any older one');

copy('pii.key', 'fork.key');
ue_ok('next -k fork.key');
insert_under('fork.key', 2);
ue_fails($_, '', qr/which is not in pii.key/, "a key from another copy of the file stops $_") for $rotate, 'retire pii -k pii.key';
like(ue('verify -k pii.key')->{out}, qr/public.people, column c, ctid \(\d+,\d+\): wrong key/, 'verify lists its row');
ue_ok('next -k pii.key');
append_to_file('pii.key', slurp_file('fork.key'));
is(ue($rotate)->{status} . '/' . epochs($node), '0/4', 'with both copies in one file, it unites them');

as($admin, slurp_file("$source/sql/setup.sql") =~ s/.*?(?=CREATE FUNCTION flip)//sr);
as('alice', q{
	CREATE TABLE lists AS SELECT ARRAY[spent(c), NULL, c] AS a FROM people WHERE id = 1;
	INSERT INTO people SELECT i, spent(ue_encrypt(ue_current_key('pii'), 'secret ' || i, i::text, i % 2 = 0))
	FROM generate_series(201, 1200) i});
like(ue("$rotate --suite ue192-shake")->{err}, qr/Rotated 201 values.*Encrypted 1001 values anew.*None remain/s,
	'spent values are encrypted anew, while the suite is raised');
is(as('alice', 'SELECT DISTINCT ue_suite(c), ue_updates_left(c) FROM people WHERE id > 200'), 'ue192-shake|735', 'with a full budget');
all_intact($node, 1200, 'and their contexts');
is(ue_ok('decrypt -k pii.key --context 1', as('alice', 'SELECT unnest(a) FROM lists')), "secret 1\n\nsecret 1\n", 'in arrays too');

my ($status) = grep { $_->{relation} eq 'public.people' } @{ decode_json(ue_ok('status --json')) };
is("@{$status}{qw(name attribute epoch n_values)}", 'pii c 5 1200', 'status --json');
like(ue_ok('status'), qr/public.closed +c .* unknown.*public.people +c +pii +\w+ +5 +\w+ +1200 +73\d +no/s, "status hides other roles' values");
my $verified = ue('verify -k pii.key');
is("$verified->{status} $verified->{out}$verified->{err}", "0 Checked 1202 values: 0 failed.\n", 'verify');

as('alice', 'UPDATE people SET c = spent(flip(c::bytea, 3401)::ue_ciphertext) WHERE id IN (7, 8)');
$verified = ue('verify -k pii.key');
like("$verified->{status} $verified->{out}", qr/\A1 (?:.*ctid .*damaged.*\n){2}.*: damaged: 2 values\n\z/, 'verify lists damaged rows');
my $stopped = ue($rotate);
is($stopped->{status} . (() = $stopped->{err} =~ /stopped encrypting anew/g), '11', 'encrypting anew stops at the first failure');
insert_under('pii.key', $_) for 7, 8;
as('bob', "INSERT INTO closed SELECT ue_encrypt(public_key, 'x') FROM ue_keys WHERE name = 'pii' AND epoch = 5");
like(ue($rotate)->{err}, qr/column c of public.closed still has 1 value of epoch 5.*rotate it as role "bob".*incomplete/s,
	"values in another role's table are not taken for done");
like(ue('verify -k pii.key')->{err}, qr/could read only 0 of the 1 value/, 'nor for verified');
is(ue("$rotate -d user=$admin")->{status} . key_count('pii.key'), '08', 'a superuser finishes that rotation');

as($admin, 'ALTER ROLE alice SET log_statement = "all"');
my $terminal = capture([ 'script', '-qec', "ue $rotate --max-rate 500", '/dev/null' ])->{out};
like($terminal, qr/log may record the token/, 'it warns when it cannot keep the token out of the log');
like($terminal, qr/\[[#.]+\] \d+ of 1202 values, \d+\/s, [\d:]+ left/, 'a terminal gets a progress bar');
like(ue("$rotate --new -d user=$admin")->{err}, qr/public.people has 500 envelopes.*after a leak.*ue reencrypt/s, '--new tells what a rotation does not renew');
all_intact($node, 1200, 'every value is intact');

done_testing();
