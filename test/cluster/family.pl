# ue rotate from one family of suites to the other, where the client encrypts every value anew.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use File::Copy qw(copy);

my $node = new_node('main');
my $sql = session($node->connstr('postgres'));
my $rotate = 'rotate pii -k pii.key';
my $suites = 'SELECT DISTINCT ue_suite(c), ue_updates_left(c) FROM people';

ue_ok('keygen -k pii.key --search --suite ue128-aes');
load_people($node, 600);
copy('pii.key', 'epoch0.key');
my $tagged = ue_ok('encrypt -k pii.key --search t.c', 'Ada');
my $envelope = ue_ok('encrypt -k pii.key --envelope', 'x' x 5000);
$sql->(qq{CREATE TABLE others (tagged ue_searchable, list ue_ciphertext[]); CREATE UNIQUE INDEX ON others (ue_tag(tagged));
	INSERT INTO others SELECT '$tagged', ARRAY['$envelope', NULL, c] FROM people WHERE id = 1});

my $plan = ue("$rotate --suite ue128-module --dry-run");
like($plan->{out}, qr/encrypt anew 600 values of epoch 0 in public.people/, '--dry-run says what is encrypted anew');
like($plan->{err}, qr/ue128-module is a lower security level.*2\^142.*2\^169.*No token leads/s, 'and what that gives up');

ue_fails("$rotate --suite ue128-module --resume", '', qr/--resume adds no key/, 'there is nothing to resume');
$sql->('CREATE ROLE app LOGIN; GRANT EXECUTE ON FUNCTION ue_publish TO app; CREATE SCHEMA app AUTHORIZATION app');
ue_ok($_) for 'keygen -k app.key --suite ue128-aes', 'publish app -k app.key -d user=app';
$sql->(q{CREATE TABLE app.t AS SELECT ue_encrypt(ue_current_key('app'), 'x') AS c;
	ALTER TABLE app.t OWNER TO app, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY});
like(ue('rotate app -k app.key -d user=app --suite ue192-module')->{err} . key_count('app.key'), qr/BYPASSRLS.*must read all of app.t.*1\z/s,
	'an owner who may not read every row adds no key');
$sql->('DROP TABLE app.t');

# A lost write would leave its value a plus short for good.  The second statement only moves a row.
write_file('writes', <<'END');
\set id random(1, 600)
UPDATE people SET c = ue_encrypt(ue_current_key('pii'), ue_decrypt((TABLE keys), c, id::text) || '+', id::text), n = n + 1
	WHERE id = :id AND id % 2 = 0;
UPDATE people SET id = id WHERE id = :id;
END
ue_ok('next -k pii.key --suite ue128-module');
$sql->("ALTER TABLE people ADD n int NOT NULL DEFAULT 0; CREATE TABLE keys AS SELECT '@{[ slurp_file('pii.key') ]}'::ue_secret_key");
my $writer = start([qw(pgbench -n -c 2 -T 4 -R 600 -f writes)]);
wait_for($node, 'sum(n) > 0 FROM people');
my $changed = ue("$rotate --batch-size 20 --max-rate 300");
is(finish($writer)->{status}, 0, 'writers go on meanwhile');
like("$changed->{status} $changed->{err}", qr/\A0 .*Encrypted \d+ values anew on the client.*epoch 1 in ue128-module.*None remain/s,
	'the family changes');
is($sql->($suites), 'ue128-module|134', 'every value has the new suite, and a full budget');
is($sql->(q{SELECT count(*), sum(n) > 100 FROM people WHERE ue_decrypt((TABLE keys), c, id::text) = 'secret ' || id || repeat('+', n)}),
	'600|t', 'no write is lost');
chomp(my $tag = ue_ok('tag -k pii.key --search t.c', 'Ada'));
is(ue_ok('decrypt -k pii.key', $sql->("SELECT list[1] FROM others WHERE ue_tag(tagged) = ANY ('$tag') AND list[2] IS NULL")),
	'x' x 5000, 'tags, envelopes and arrays come along');
$sql->(q{UPDATE people SET c = ue_encrypt(ue_current_key('pii'), 'secret ' || id, id::text)});

ue_fails('token -k pii.key', '', qr/no token leads from ue128-aes to ue128-module.*ue rotate/, 'ue token says what to run');
ue_ok('keygen -k other.key --suite ue128-aes');
ue_ok('pubkey -k other.key -o other.pub');
my ($other) = ue_ok('inspect other.pub') =~ /key (\w{32})/;
ue_fails("token -k pii.key --to other.pub --expect $other", '', qr/ue128-module has no public tokens.*ue rotate NAME --suite/s, 'and so does a hand-over');

my $straggler = ue_ok('encrypt -k epoch0.key --context 1', 'secret 1');
$sql->("UPDATE people SET c = '$straggler' WHERE id = 1");
ue_is_calm("$rotate --new --new-tags --suite ue192-module", 'a stronger suite gets no warning');
is($sql->("$suites ORDER BY 2"), "ue192-module|82\nue192-module|83", 'a token takes the family\'s own values, and the client a straggler');
like(ue_ok('inspect', ue_ok('token -k pii.key')), qr/format 3.*tags +moved/s, 'ue inspect says what that token does with tags');

$sql->('CREATE TABLE lists AS SELECT id, c, ARRAY[c] AS a, point(0, 0) AS p FROM people WHERE id = 2');
for my $index ('(c)', '(id) INCLUDE (c)', '((c::bytea))', 'USING gin (a)', 'USING gist (p) INCLUDE (c)')
{
	$sql->("CREATE INDEX useless ON lists $index");
	like(ue("$rotate --suite ue128-aes --dry-run")->{err}, qr/index public.useless .*no room/, "an index $index stops a larger suite");
	$sql->('DROP INDEX useless');
}
$sql->('CREATE INDEX ON lists USING hash (c); CREATE INDEX ON lists (ue_epoch(c)); CREATE TABLE empty (c ue_ciphertext UNIQUE)');
my $doubted = ue("$rotate --suite ue128-aes --dry-run");
like("$doubted->{status} $doubted->{err}", qr/\A0 .*warning: .*index public.empty_c_key .*no room/s,
	"one that holds no values does not, and an empty column's gets a warning");
$sql->('CREATE INDEX useless ON lists (c)');
is(ue("$rotate --suite ue128-aes")->{status} . key_count('pii.key'), '13', 'the refusal comes before the new key');
$sql->('DROP TABLE lists, empty');

my $holder = session($node->connstr('postgres'));
$holder->('BEGIN; SELECT FROM people WHERE id = 7 FOR UPDATE');
my $held_up = ue("$rotate --suite ue128-aes");
like("$held_up->{status} $held_up->{err}", qr/\A1 .*still has 1 value of epoch 2.*incomplete/s, 'a locked row is not taken for done');
$holder->('COMMIT');
is(ue("$rotate --suite ue128-aes")->{status} . key_count('pii.key') . $sql->($suites), '04ue128-aes|1006', 'the same command finishes the way back');

ue_ok('next -k pii.key --suite ue128-module');
like(ue("$rotate --resume --dry-run")->{err}, qr/ue128-module is a lower security level/, 'whoever takes up a weaker key is warned again');
until_done("$rotate --resume --batch-size 10");
is($sql->($suites), 'ue128-module|134', 'kills leave nothing behind');
all_intact($node, 600, 'and every value is intact');

ue_is_calm('status', 'a full budget gets no warning');
ue_ok("next -k pii.key") for 1 .. 124;
my $turn = sub {
	$sql->(qq{DO \$\$ DECLARE keys text[] := ARRAY(SELECT regexp_matches('@{[ slurp_file('pii.key') ]}', 'UE-SECRET-KEY:\\S+', 'g')); BEGIN
		FOR i IN $_[0] LOOP UPDATE people SET c = ue_update(ue_tokengen(keys[i][1]::ue_secret_key, keys[i + 1][1]::ue_secret_key), c) WHERE id = 1; END LOOP; END \$\$});
};
is($turn->('5 .. 127'), '', 'rotating one value 123 times');
ue_is_calm('status', 'nor do 11 rotations');
$turn->('128 .. 128');
my $status = ue('status');
like("$status->{status} $status->{err}", qr/\A0 .*warning: .*column c of public.people has values of epoch 128 with 10 rotations left.*ue reencrypt/s,
	'ue status warns of the last 10');

my $smallest = ue_ok('encrypt -k pii.key --envelope', '');
ue_fails('encrypt -k pii.key --csv c', "c\n$smallest", qr/encrypted already|is a ciphertext/, 'the smallest ciphertext is not encrypted twice');
$sql->("CREATE TABLE twice AS SELECT '$smallest'::ue_ciphertext::bytea AS c");
ue_fails('encrypt-column pii -k pii.key --table twice --column c', '', qr/encrypted already/, 'nor is its binary form');

done_testing();
