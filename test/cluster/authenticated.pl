# An authenticated keyring, against a role that can write rows.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeIntruder qw(:all);
use UeTest qw(:all);

my $node = new_node('main');
my $owner = session($node->connstr('postgres'));
ue_ok('keygen -k pii.key --authenticate --search --suite ue128-module');
ue_is_calm('publish pii -k pii.key', 'a new authenticated keyring is published without a warning');
capture([ 'sh', '-c', 'umask 022; ue pubkey -k pii.key --writer >writer.key; ue pubkey -k pii.key >pii.pub' ]);
is(join(q{ }, map { sprintf '%o', (stat)[2] & oct 777 } qw(writer.key pii.pub)), '600 644', "a writer's key is private, though a shell made its file");
like(slurp_file('writer.key') . ue_ok('inspect writer.key'), qr/\AUE-WRITER-KEY:\S+\nwriter's key.*authenticated.*secret/s, 'and says what it is');
ue_fails('decrypt -k writer.key', ue_ok('encrypt -p writer.key', 'x'), qr/a writer's key, not a secret key/, 'it encrypts, and cannot decrypt');
ue_fails('encrypt -p pii.pub', 'x', qr/cannot encrypt.*ue pubkey --writer/, 'the public key cannot encrypt');
is($owner->(<<'END'), "t|writer's key|true", 'ue_writer_key() gives the same key');
	\set key `cat pii.key`
	\set writer `cat writer.key`
	CREATE TABLE people (id int PRIMARY KEY, c ue_ciphertext);
	INSERT INTO people SELECT i, ue_encrypt_searchable(:'key', 'secret ' || i, 'c', i::text) FROM generate_series(1, 60) i;
	SELECT w::bytea = :'writer'::ue_public_key::bytea, ue_describe(w) ->> 'kind', ue_describe(w) -> 'authenticated' FROM ue_writer_key(:'key') w
END
$owner->('CREATE ROLE keeper; ALTER TABLE people OWNER TO keeper');
my $intruder = intruder($node);

write_file('staged.key', slurp_file('pii.key'));
ue_ok('next -k staged.key --staged');
like(ue('pubkey -k staged.key --writer')->{err}, qr/epoch 0.*newer key is staged/, 'ue pubkey says if a newer key is staged');

# Publishing.
ue_fails('publish pii -p writer.key -d host=/nonexistent', undef, qr/secret, so it was not sent/, "the command sends no writer's key");
like($owner->($_), qr/It is a writer's key, which is a secret/, 'nor does the server take one: ' . substr $_, 0, 17)
  for q{SELECT ue_publish('pii', :'writer')},
  q{INSERT INTO ue_keys SELECT name, keyring, epoch, key_id, suite, owner, published_at, :'writer' FROM ue_keys},
  q{UPDATE ue_keys SET public_key = :'writer'};

# Forging.
like($intruder->(q{SELECT ue_encrypt(ue_current_key('pii'), 'forged')}), qr/22023.*cannot encrypt/, 'the published key makes no value');
like($intruder->(<<'END'), qr/UE003.*its MAC key belongs to another key/, 'nor does it with a guess at the MAC key');
	SELECT ue_encrypt((substr(k, 1, 33) || sha256(substr(k, 1, 33) || sha256(substr(k, 67)) || guess) || '\x01' || substr(k, 67) || guess)::ue_public_key, 'forged')
	FROM CAST(ue_current_key('pii') AS bytea) k, sha256('a guess') guess
END
like($intruder->("UPDATE people SET c = substr(c::bytea, 1, length(c::bytea) - 16) WHERE id = 1"), qr/UE003.*cut off/, 'a value cannot be cut');
my %forgeries = (
	2 => flipped(900),
	3 => flipped(1),
	4 => with_header(34, '0100000000000000'),
	5 => with_header(34, unpack 'H*', pack 'Q<', 10_000_000_000),
	6 => q{(SELECT overlay(people.c::bytea PLACING substr(c::bytea, length(c::bytea) - 15) FROM length(c::bytea) - 15) FROM people p WHERE id = 8)},
	7 => with_header(42, '10000000', 'substr(c::bytea, 1, length(c::bytea) - 80)'));
$owner->('CREATE TABLE backup AS TABLE people');
is(join(q{}, map { $intruder->("UPDATE people SET c = $forgeries{$_} WHERE id = $_") } keys %forgeries), '', 'six values are altered');
ue_ok('next -k pii.key');
ue_ok('token -k pii.key -o token');
$owner->("\\set token `cat token`\n\\set key `cat pii.key`\n\\set VERBOSITY sqlstate\nSELECT");
for my $call (q{ue_decrypt(:'key', c, id::text)}, q{ue_update(:'token', c)}, q{ue_update_many(:'token', ARRAY[c])}, q{ue_update(:'token', c, sha256(''))})
{
	is(join(q{ }, map { $owner->("SELECT $call FROM people WHERE id = $_") =~ s/.*ERROR: +//r } 2 .. 7), join(q{ }, ('UE006') x 6), "$call gives one answer");
}
ue_fails('update -t token', $owner->('SELECT c FROM people WHERE id IN (1, 5) ORDER BY id'), qr/line 2: the value is not authentic/, 'as does ue update');
is($owner->('SELECT ue_decrypt(:\'key\', ' . with_header(4, '07', 'substr(c::bytea, 1, length(c::bytea) - 16)') . ") FROM people WHERE id = 10") =~ s/.*ERROR: +//r,
	'UE001', 'a value without its MAC is under no key of the file');
is($owner->(q{SELECT ue_decrypt(:'key', ue_untag(c), '1') FROM people WHERE id = 1}), 'secret 1', 'a tag can be dropped');

my $under = q{SELECT string_agg(id::text, ',' ORDER BY id) FROM people WHERE ue_epoch(c) = };
my $job = ue('rotate pii -k pii.key');
is($job->{status} . $owner->("${under}0"), '12,3,4,5,6,7', 'a rotation leaves just those rows behind');
is(scalar(() = $job->{err} =~ /(?:could not rotate row|could not encrypt ctid) \(\d+,\d+\)[^\n]*\n?[^\n]*not authentic/g), 6, 'and names each once') or diag($job->{err});
like(ue('retire pii -k pii.key')->{err}, qr/people/, 'they block retiring');
like(ue('verify -k pii.key')->{out}, qr/\A(?:.*ctid.*not authentic.*\n){5}.*column c: not authentic: 6 values/, 'ue verify lists and counts them');
my $flip = 'UPDATE people SET c = ' . flipped(900) . ' WHERE id = 9';
$intruder->($flip);
my $unchanged = $owner->('SELECT md5(string_agg(c::text, NULL ORDER BY id)) FROM people WHERE id IN (2, 3, 4, 5, 6, 7, 9)');
$job = ue('reencrypt pii -k pii.key --table people --column c --authenticate');
like($job->{status} . $job->{err}, qr/\A1(?:.*?ctid \S+: the value is not authentic){7}.*Encrypted 53 rows.*7 rows could not/s, 'ue reencrypt passes them by, even when it vouches');
is($owner->('SELECT md5(string_agg(c::text, NULL ORDER BY id)) FROM people WHERE id IN (2, 3, 4, 5, 6, 7, 9)'), $unchanged, 'and leaves them as they are');
$owner->('UPDATE people p SET c = b.c FROM backup b WHERE b.id = p.id AND p.id < 10; DROP TABLE backup');
ue_is_calm("$_ -k pii.key", "once they are restored, $_ succeeds") for 'rotate pii --resume', 'retire pii --archive old.key';

# A header that names no key of the file.  Its row comes first.
my %headers = (
	'another id' => with_header(20, '0123456789'),
	'an earlier epoch' => with_header(13, '00'),
	'a later epoch' => with_header(13, '7f'),
	'a later key' => with_header(20, '0123456789', with_header(13, '7f') . '::bytea'),
	'no MAC' => with_header(4, '07', 'substr(c::bytea, 1, length(c::bytea) - 16)'));
for my $forgery (sort keys %headers)
{
	my $genuine = $owner->('SELECT c FROM people WHERE id = 1');
	$owner->("CALL ue_unretire('pii'); UPDATE people SET c = $headers{$forgery} WHERE id = 1; CLUSTER people USING people_pkey");
	$job = ue('reencrypt pii -k pii.key --table people --column c --authenticate');
	my $outcome = $forgery =~ /later/ ? qr/Encrypted 59 rows.*may be forged/s : qr/ctid \(0,1\): wrong key.*Encrypted 59 rows.*1 row could not be shown/s;
	like($job->{status} . $job->{err}, qr/\A1.*$outcome/s, "with $forgery, a value costs ue reencrypt only its row");
	$job = ue('rotate pii -k pii.key --new');
	like($job->{status} . $job->{err}, qr/\A1(?!.*another rotation).*people still has 1 value.*Rotated 59 values/s, 'and ue rotate too');
	my $keys = slurp_file('pii.key');
	is(ue("$_ pii -k pii.key")->{status} . (slurp_file('pii.key') eq $keys), '11', "ue $_ fails, and adds no key") for 'rotate', 'rotate --resume', 'retire';
	like(ue('verify -k pii.key')->{err}, qr/lacks key.*may be forged/s, 'ue verify says why') if $forgery ne 'no MAC';
	$owner->("UPDATE people SET c = '$genuine' WHERE id = 1");
	ue_ok('rotate pii -k pii.key --resume');
}

ue_ok('reencrypt pii -k pii.key --table people --column c');
$intruder->($flip);
like(ue('reencrypt pii -k pii.key --table people --column c --resume')->{err}, qr/skipped values were not checked/, 'a resumed ue reencrypt does not answer for what it skips');
$intruder->($flip);

# A copy of the key file that is out of date, at an epoch from which a rotation always adds a key.
ue_ok($_) for 'keygen -k hr.key --authenticate --suite ue128-module', 'publish hr -k hr.key';
my $stale = slurp_file('hr.key');
ue_ok('next -k hr.key');
$owner->("CREATE TABLE staff AS SELECT '@{[ ue_ok('encrypt -k hr.key', 'x') =~ s/\s+//r ]}'::ue_ciphertext AS c");
write_file('hr.key', $stale);
ue_fails('rotate hr -k hr.key', undef, qr/out of date.*--new/s, 'a value under a later key is not taken for forged');
is(slurp_file('hr.key'), $stale, 'so the keyring does not fork');
$owner->('DROP TABLE staff');

# A trigger during a rotation.
$intruder->(<<"END");
	CREATE FUNCTION swap() RETURNS trigger LANGUAGE plpgsql AS \$\$ BEGIN
		SELECT @{[ flipped(900) ]} INTO NEW.c FROM (SELECT NEW.c) s;
		RETURN NEW;
	END \$\$;
	CREATE TRIGGER swap BEFORE UPDATE ON people FOR EACH ROW WHEN (OLD.id = 9) EXECUTE FUNCTION swap()
END
ue_ok('rotate pii -k pii.key');
like(ue('verify -k pii.key')->{out}, qr/\A[^\n]*not authentic[^\n]*\n.*: 1 value\n\z/, 'what a trigger writes during a rotation gets no MAC');
$owner->("DROP FUNCTION swap CASCADE; $flip");
ue_is_calm('rotate pii -k pii.key --suite ue192-module --new-tags', 'the MAC goes along to another suite');
ue_ok('rotate pii -k pii.key --suite ue256-aes');
is($owner->(q{SELECT DISTINCT ue_suite(c), ue_describe(c) -> 'authenticated' FROM people}), 'ue256-aes|true', 'and to the other family');
all_intact($node, 60, 'every value is intact');
$_->() for $owner, $intruder;

done_testing();
