# Turning the MAC on for a keyring in use, and all that must not turn it off.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeIntruder qw(:all);
use UeTest qw(:all);

my $node = new_node('main');
ue_ok('keygen -k pii.key --suite ue128-module');
load_people($node, 60);
$node->safe_psql('postgres', 'CREATE ROLE keeper; ALTER TABLE people OWNER TO keeper');
my $intruder = intruder($node);
my $first_epoch = slurp_file('pii.key');
my $plant = q{INSERT INTO people SELECT 99, ue_encrypt(public_key, 'forged', '99') FROM ue_keys WHERE epoch = 0};
my $planted_epoch = 'SELECT ue_epoch(c) FROM people WHERE id = 99';
my $published = 'SELECT max(epoch) FROM ue_keys';
my $unsafe = qr/still has a key without a MAC/;
capture([qw(pg_dump -f backup.sql)]);

like(ue('pubkey -k pii.key --writer')->{err}, qr/not authenticated, so this is its public key/, "a key without a MAC has no writer's key of its own");
ue_fails('rotate pii -k pii.key --resume --authenticate', undef, qr/not authenticated, and --resume adds no key/, '--resume cannot turn the MAC on');
ue_fails('reencrypt pii -k pii.key --table people --column c --authenticate', undef, qr/hint: run: ue rotate pii -k pii.key --authenticate/, 'nor can ue reencrypt');
like(ue_ok('rotate pii -k pii.key --authenticate --dry-run'), qr/add epoch 1 \(ue128-module, authenticated\).*encrypt anew 60 values/s, 'the plan');
like(ue('next -k pii.key --staged --authenticate')->{err}, qr/breaks ue_encrypt.*ue rotate NAME -k pii.key --authenticate --resume/s, 'ue next warns, and says how to go on');
ue_fails('token -k pii.key', undef, qr/no token leads from a key without a MAC/, 'no token leads there');
ue_fails('rotate pii -k pii.key --resume', undef, qr/has no MAC, so nothing was changed.*--authenticate/s, 'a routine rotation does not begin');
is($intruder->($published), '0', 'and has published nothing');
until_done('rotate pii -k pii.key --resume --authenticate --batch-size 10', 6);
all_intact($node, 60, 'every value has been encrypted anew');
is($intruder->(q{SELECT DISTINCT ue_describe(c) -> 'authenticated' FROM people}), 'true', 'with a MAC');

# The key that was published before still encrypts.
$intruder->($plant);
my $value = $intruder->('SELECT c FROM people WHERE id = 99');
my $job = ue('decrypt -k pii.key --context 99', $value);
like($job->{out} . $job->{err}, qr/\Aforged.*$unsafe/s, 'a reader with the old key takes a forged value, and warns');
like(ue("$_ -k pii.key")->{err}, $unsafe, "$_ warns too") for 'verify', 'rotate pii --resume';
for my $command ('rotate pii --new', 'reencrypt pii --table people --column c')
{
	$job = ue("$command -k pii.key");
	like($job->{status} . $job->{err}, qr/\A1.*a value without a MAC may be forged.*--authenticate/s, "$command refuses that value");
	is($intruder->($planted_epoch) . $intruder->('SELECT count(*) FROM people WHERE ue_epoch(c) = 2'), '060', 'and only that value');
}
is(ue('retire pii -k pii.key')->{status}, 1, 'it blocks retiring');
ue_ok('reencrypt pii -k pii.key --table people --column c --resume --authenticate');
is($intruder->("$planted_epoch; DELETE FROM people WHERE id = 99"), '2', 'unless a run vouches for it');
like(ue('retire pii -k pii.key')->{err}, $unsafe, 'retiring alone leaves readers open');
ue_is_calm('retire pii -k pii.key --archive old.key', 'archiving closes them');
ue_fails('decrypt -k pii.key --context 99', $value, qr/wrong key/, 'to the forged value');
like($intruder->($plant), qr/ue_fence/, 'which can no longer be written');

# A restored backup.
$node->safe_psql('postgres', 'CREATE DATABASE restored');
$node->safe_psql('restored', slurp_file('backup.sql'));
my $restored = '-k pii.key -k old.key -d restored';
ue_fails("rotate pii $restored --resume", undef, qr/has no MAC, so nothing was changed/, 'a backup from before needs vouching again');
like(ue('publish pii -k pii.key -d restored')->{err}, qr/warning: .*breaks ue_encrypt/, 'publishing there warns first');
is(ue("$_ $restored")->{status} . epochs($node, 'restored'), '10', "and still $_ refuses") for 'rotate pii --resume', 'reencrypt pii --table people --column c';
ue_ok("rotate pii $restored --resume --authenticate");
all_intact($node, 60, 'until it is told to vouch', 'restored');

# Another copy of the key file has gone on without a MAC.
write_file('copy.key', $first_epoch);
ue_ok('next -k copy.key') for 1 .. 3;
ue_fails('publish pii -k copy.key', undef, qr/Epoch 2 is authenticated, and epoch 3 is not/, 'its key cannot be published');
write_file('copy.pub', ue_ok('pubkey -k copy.key'));
my $row = q{SELECT 'pii', d ->> 'keyring', 3, d ->> 'key_id', d ->> 'suite', user, now(), :'copy' FROM ue_describe(:'copy') d};
like($intruder->("\\set copy `cat copy.pub`\nINSERT INTO ue_keys $row"), qr/Epoch 2 is authenticated/, 'or inserted');
my $ours = slurp_file('pii.key');
write_file('pii.key', $ours . slurp_file('copy.key'));
my $refusal = qr/epoch 3 is not authenticated, though epoch 2 is/;
ue_fails("$_ -k pii.key", 'x', $refusal, "in the merged file, $_ refuses it") for 'encrypt', 'pubkey --writer', 'token', 'publish pii', 'rotate pii --resume';
like($intruder->("\\set key `cat pii.key`\nSELECT ue_writer_key(:'key')"), $refusal, 'as does ue_writer_key()');
write_file('staged.key', "# staged: @{[ ue_ok('inspect', $ours) =~ /key (\w{32})/ ]}\n" . slurp_file('pii.key'));
ue_fails('encrypt -k staged.key', 'x', $refusal, 'even if the authenticated key is marked as staged');
ue_ok('rotate pii -k pii.key');
is($intruder->(q{SELECT DISTINCT ue_epoch(c), ue_describe(c) -> 'authenticated' FROM people}), '4|true', 'ue rotate adds an authenticated epoch');
all_intact($node, 60, 'every value is intact');

# The other way round: the copy without a MAC is the published one.
ue_ok($_) for 'keygen -k two.key --suite ue128-module', 'publish two -k two.key';
write_file('copy.key', slurp_file('two.key'));
ue_ok($_) for 'next -k copy.key --authenticate', ('rotate two -k two.key') x 2;
write_file('two.key', slurp_file('two.key') . slurp_file('copy.key'));
ue_fails("$_ -k two.key", undef, qr/epoch 2, which is not authenticated, though epoch 1.*--authenticate/s, "$_ refuses")
  for 'retire two --archive two-old.key', map { "$_ two --table people --column c" } qw(reencrypt encrypt-column);
ue_ok($_) for 'rotate two -k two.key', 'retire two -k two.key --archive two-old.key';
like(ue_ok('inspect two.key'), qr/\A[^\n]*\n[^\n]*epoch 3.*authenticated\n\z/, 'until ue rotate has brought the MAC back');
$intruder->();

# A hand-over.
ue_ok("keygen -k $_") for 'giver.key --authenticate --suite ue128-aes', 'taker.key --suite ue128-aes';
my %id = map { $_ => ue_ok("inspect $_.key") =~ /key (\w{32})/ } qw(giver taker);
ue_ok("pubkey -k $_.key -o $_.pub") for keys %id;
ue_fails("token -k taker.key --to giver.pub --expect $id{giver}", undef, qr/no public token leads to an authenticated key/, 'no hand-over leads to a MAC');

done_testing();
