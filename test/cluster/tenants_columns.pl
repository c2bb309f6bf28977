# Taking a shared column to its tenants' keys, and back.
use strict;
use warnings;

use JSON::PP qw(decode_json);
use Test::More;
use UeTenants qw(make_tenants shared_table wrong_rows);
use UeTest qw(:all);

my $node = new_node('main');
my @names = qw(a b c);
my @module = qw(--suite ue128-module --search);
my $column = '--table people --column ssn';
my $by_tenant = "--tenants keys --tenant-column tenant $column";
my $encrypt = "encrypt-column $by_tenant --context-column id";
my $verify = 'verify --tenants keys --tenant-column tenant';

sub sql
{
	my ($statement) = @_;
	return $node->safe_psql('postgres', $statement);
}

sub new_table
{
	my ($definition) = @_;
	sql('DROP TABLE IF EXISTS people');
	return shared_table($node, \@names, 30, $definition);
}

sub state_of_table
{
	return sql(q{SELECT string_agg(attname || ':' || atttypid::regtype, ' ' ORDER BY attname) FROM pg_attribute
		WHERE attrelid = 'people'::regclass AND attnum > 2 AND NOT attisdropped});
}

make_tenants('keys', \@names, @module);
ue_ok('publish --tenants keys');

new_table();
ue_fails("encrypt-column --tenants keys $column", undef, qr/needs --tenant-column/, 'encrypting needs the tenant column', 2);
ue_fails('encrypt-column --tenants keys --tenant-column ssn --table people --column ssn', undef, qr/must stay readable/, 'which stays plain', 2);
ue_ok($encrypt);
sql(q{UPDATE people SET tenant = 'a' WHERE id < 6});
ue_fails("encrypt-column --tenants keys --tenant-column id $column --context-column id", undef, qr/other options/, 'a job keeps its tenant column');
ue_ok("$encrypt --finish");
is(wrong_rows($node, 'keys', \@names) . state_of_table(), 'ssn:ue_ciphertext', 'a row that changes tenants is copied again');
ue_is_calm($verify, 'the tenants verify');

sql(q{UPDATE people SET tenant = 'b' WHERE id IN (1, 2)});
my $job = ue("$verify --json");
is(join(' ', $job->{status}, map {"$_->{cause}:$_->{n_values}"} @{ decode_json($job->{out})->{failures} }), '1 wrong_tenant:2', 'a value under another tenant\'s key is reported');
is(join('', map { $_->{ok} + 0 } @{ decode_json($job->{out})->{tenants} }), '101', 'and fails its row\'s tenant alone');
like(ue($verify)->{out}, qr/ctid .*: the row's tenant is "b", and the value is under a key of "a"/, 'with both names');
ue_fails("$encrypt --finish", undef, qr/not every value is under its tenant's key/, 'such a column does not pass for done');
ue_fails("decrypt-column $by_tenant --finish", undef, qr/not under a key of its row's tenant.*nothing is swapped/s, 'nor is it decrypted by tenant');
ue_ok("decrypt-column $by_tenant --abandon");
like(ue("reencrypt $by_tenant --resume")->{err}, qr/Found 2 rows under another key.*Encrypted 2 rows/s, 'reencrypt moves just those');
is(wrong_rows($node, 'keys', \@names) . ue($verify)->{status}, '0', 'to their tenant');
ue_fails('verify --tenants keys --tenant-column nobody', undef, qr/no table with a column nobody/, 'a mistyped column is no success');

rename 'keys/c.key', 'c.aside';
like(ue("reencrypt --tenants keys $column")->{err}, qr/Encrypted 22 rows.*failed for 1 of 3 tenants: "c"/s, 'a missing file costs reencrypt only its tenant');
ue_fails("decrypt-column --tenants keys $column --finish", undef, qr/Decrypted 22 values.*nothing is swapped.*"c"/s, 'and stops the swap');
rename 'c.aside', 'keys/c.key';
ue_ok("decrypt-column --tenants keys $column --finish");
is(sql(q{SELECT count(*) FROM people WHERE ssn = 'secret ' || id}), 30, 'until the file is back');

# No name from a row is a path.
ue_ok('keygen -k outside.key --suite ue128-module');
sql(q{INSERT INTO people VALUES (31, '../outside', 'secret 31'), (32, NULL, 'secret 32'), (33, NULL, NULL), (34, E'x\nue: done', 'secret 34')});
ue_fails("$encrypt --finish", undef, qr/Encrypted 30 values.*3 values.*nothing is swapped.*: "\.\.\/outside", "n\/a", "x\\u000aue: done"/s, 'rows without a usable tenant are named');
sql('DELETE FROM people WHERE id > 30');

# A tenant signs up while the job runs.
my $signup = session($node->connstr('postgres'));
$signup->(q{BEGIN; INSERT INTO people VALUES (31, 'd', 'secret 31')});
$job = start([ 'ue', split q{ }, "$encrypt --finish" ]);
wait_for($node, 'count(*) > 0 FROM pg_locks WHERE NOT granted');
make_tenants('keys', ['d'], @module);
ue_ok('publish d -k keys/d.key');
$signup->('COMMIT');
$signup->();
is(finish($job)->{status} . wrong_rows($node, 'keys', [ @names, 'd' ]), '0', 'a new tenant\'s file is found') or diag($job->{err});

sql(q{UPDATE people SET tenant = E'x\nChecked' || repeat('x', 5000) WHERE id = 1});
$job = ue($verify);
unlike($job->{out} . $job->{err}, qr/^Checkedx|x{201}/m, "a row's tenant forges no line, and is cut short");
system 'cp keys/a.key a.aside && cat keys/b.key >> keys/a.key';
like(ue($verify)->{err}, qr/failed for 2 of 5 tenants: "a"/, 'a file with two keyrings is named');
rename 'a.aside', 'keys/a.key';

new_table();
ue_ok($encrypt);
sql('CREATE TABLE copied (LIKE people INCLUDING COMMENTS)');
ue_ok("$encrypt --abandon" =~ s/people/copied/r);
is(sql(q{SELECT count(*) FROM pg_attribute WHERE attrelid = 'copied'::regclass AND attname ~ '^ue_'; DROP TABLE copied}), 0, 'a job without its record is abandoned whole');

# Tags under different keys never match.
new_table('CREATE TABLE people (id int, tenant text, ssn text UNIQUE)');
ue_fails("$encrypt --search ssn --finish", undef, qr/people_ssn_key lacks column tenant/, 'a constraint is not weakened in silence');
sql('ALTER TABLE people DROP CONSTRAINT people_ssn_key, ADD UNIQUE (tenant, ssn)');
ue_ok("$encrypt --search ssn --finish");
my $tag = ue_ok([qw(tag -k keys/b.key --search ssn)], 'secret 1') =~ s/.*(ue-tag:\w+).*/$1/sr;
is(sql("SELECT id FROM people WHERE ue_tag(ssn) = '$tag'"), 1, 'each tenant has its own tags');
sql(q{CREATE UNIQUE INDEX within ON people (ue_tag(ssn))});
ue_fails("decrypt-column $by_tenant --finish", undef, qr/within lacks column tenant/, 'nor made stricter');

# From one keyring for all.
ue_ok($_) for "keygen -k pii.key @module", 'publish pii -k pii.key';
new_table(q{CREATE TABLE people (id int, tenant text, ssn text) PARTITION BY LIST (tenant);
	CREATE TABLE of_a PARTITION OF people FOR VALUES IN ('a'); CREATE TABLE rest PARTITION OF people DEFAULT});
ue_ok("encrypt-column pii -k pii.key $column --context-column id --search ssn --finish");
for my $keys ('-k pii.key', '')
{
	$job = ue("$verify $keys");
	like($job->{status} . $job->{out}, qr/\A1.*wrong tenant: 30 values/s, "values under a shared key are reported, given '$keys'");
}
ue_fails("reencrypt $by_tenant", undef, qr/30 rows could not be encrypted anew.*with -k/s, 'moving them needs that key');
ue_ok("reencrypt $by_tenant -k pii.key");
sql(q{ALTER TABLE people ADD notes ue_ciphertext; UPDATE people SET notes = ue_encrypt(ue_current_key('pii'), 'x') WHERE id = 1});
$job = ue($verify);
like($job->{status} . $job->{out}, qr/\A1.*column notes: wrong tenant: 1 value/s, 'a column that was forgotten fails the check');
sql('ALTER TABLE people DROP notes');
is(wrong_rows($node, 'keys', \@names) . sql("SELECT id FROM people WHERE ue_tag(ssn) = '$tag'"), '1', 'and gives each its tenant\'s key and tag');

# A move loses neither a MAC nor a tag, and vouches for nothing by itself.
make_tenants('keys', ['mac'], @module, '--authenticate');
make_tenants('keys', ['untagged'], qw(--suite ue128-module));
ue_ok('publish --tenants keys');
sql(q{UPDATE people SET tenant = 'mac' WHERE id = 1; UPDATE people SET tenant = 'untagged' WHERE id = 2; UPDATE people SET tenant = 'b' WHERE id = 3});
ue_fails("reencrypt $by_tenant --resume", undef, qr/not searchable.*has no MAC.*Encrypted 1 row.*--authenticate/s, 'such values stay, and the others move');
sql(q{UPDATE people SET tenant = 'c' WHERE id = 2});
like(ue("reencrypt $by_tenant --resume --authenticate")->{err}, qr/tenant "a": .* is not authenticated/, 'vouching is for authenticated tenants');
is(wrong_rows($node, 'keys', [qw(b c mac)]), '', 'and takes a value from any other');
sql(q{UPDATE people SET tenant = 'b' WHERE id = 1});
ue_fails("reencrypt $by_tenant --resume", undef, qr/has a MAC, and its tenant's key is not authenticated/, 'no MAC is dropped');

# The tenant is the context too, and is a number.  The standard suites take several passes.
sql(q{DROP TABLE people; CREATE TABLE people (id int, tenant int, ssn text, notes text);
	INSERT INTO people SELECT i, i % 9, 'secret ' || i, 'note' FROM generate_series(1, 90) i});
make_tenants('numbers', [ 0 .. 8 ]);
ue_ok('publish --tenants numbers');
my $both = 'encrypt-column --tenants numbers --tenant-column tenant --table people --column ssn --column notes';
ue_ok("$both --context-column tenant");
sql('UPDATE people SET tenant = 8 WHERE id = 1');
ue_ok($_) for "$both --finish", "reencrypt --tenants numbers $column";
like(ue('verify --tenants numbers --tenant-column tenant')->{err}, qr/180 values: 0 failed.*(?:90 values[^\n]*: 0 wrong.*){4}/s, 'two columns are converted');

done_testing();
