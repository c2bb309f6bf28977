# A backend's memory: what stays in it, and how much.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeIntruder qw(mac_key_of);
use UeTest qw(:all);

my $node = new_node('main');
load_people($node, 200);
ue_ok('next -k pii.key');
ue_ok('token -k pii.key -o token');
my $sql = session($node->connstr('postgres'));
my $dump = $node->basedir . '/memory';
is( $sql->(<<'END'), '', 'setting up');
	\set key `cat pii.key`
	\set token `cat token`
	CREATE TABLE tokens AS SELECT :'token'::ue_token AS token, :'token'::ue_token::bytea AS raw;
	CREATE FUNCTION kilobytes(field text) RETURNS int LANGUAGE sql
		RETURN substring(pg_read_file('/proc/self/status') FROM field || ':\s*(\d+)')::int;
	CREATE FUNCTION dump(path text) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
		EXECUTE format($q$COPY (
			SELECT pg_read_binary_file('/proc/self/mem', low, high - low)
			FROM regexp_matches(pg_read_file('/proc/self/maps'), '(\w+)-(\w+) rw-p 0+ 00:00 0 *(?:\[heap]|\[stack])?\n', 'g') m,
				int8(('x' || lpad(m[1], 16, '0'))::bit(64)) low, int8(('x' || lpad(m[2], 16, '0'))::bit(64)) high
			) TO %L BINARY$q$, path);
		RETURN 0;
	END $$
END

# A column of S, or a mask's coins: a long run of small signed bytes, many of each sign.
sub holds_secret_samples
{
	return scalar grep { tr/\xfe// > 50 && tr/\x02// > 50 } slurp_file($dump) =~ /([\0-\6\xfa-\xff]{1216})/g;
}

my $decrypting = q{ue_decrypt(:'key', c, id::text)};
my %endings = (
	'success' => [ "SELECT count($decrypting) FROM people", qr/^200$/ ],
	'an error' => [ "SELECT 1 / (length($decrypting) - 10) FROM people", qr/division by zero/ ],
	'a statement in an open transaction' => [ "BEGIN; SELECT count($decrypting) FROM people", qr/^200$/ ],
	'an error under a savepoint' => [ "SAVEPOINT s; SELECT 1 / (length($decrypting) - 10) FROM people; ROLLBACK TO s", qr/division/ ],
	'a cursor that stays open' => [ "DECLARE open CURSOR FOR SELECT $decrypting FROM people; FETCH open", qr/secret 1/ ],
	'a cancel' => [ q{SET statement_timeout = 100; SELECT ue_tokengen_public(:'key', ue_pubkey(:'other')) IS NULL; RESET statement_timeout},
		qr/statement timeout/ ],);
$sql->("SELECT ue_keygen('ue256-shake') AS other \\gset\nSELECT");
for my $ending (sort keys %endings)
{
	$sql->('BEGIN') if $ending =~ /savepoint|cursor/;
	like($sql->($endings{$ending}[0]), $endings{$ending}[1], "running into $ending");
	is($sql->("SELECT dump('$dump')") . holds_secret_samples(), '00', "no secret matrix outlives $ending");
	$sql->('ROLLBACK');
}
$sql->("SELECT dump(left('$dump', 1000 + length($decrypting))) FROM people LIMIT 1");
ok(holds_secret_samples(), 'within the statement, the search does find it');

# The keys come from TOAST, since PostgreSQL does not wipe its own copy of a literal or a parameter.
ue_ok('keygen -k mac.key --authenticate --suite ue128-module');
my @mac_keys = mac_key_of('mac.key');
ue_ok($_) for 'pubkey -k mac.key --writer -o writer.key', 'next -k mac.key', 'token -k mac.key -o mac.token';
push @mac_keys, mac_key_of('mac.key');
$node->safe_psql('postgres', <<'END');
	\set writer `cat writer.key`
	\set token `cat mac.token`
	CREATE TABLE macs AS SELECT :'writer'::ue_public_key AS writer, :'token'::ue_token AS token, :'token'::ue_token::bytea AS raw;
	CREATE TABLE signed AS SELECT ue_encrypt(:'writer', i::text) AS c FROM generate_series(1, 20) i
END

sub holds_mac_keys
{
	my $memory = slurp_file($dump);
	return scalar grep { index($memory, $_) >= 0 } @mac_keys;
}

my $small = session($node->connstr('postgres'));
my $signing = 'ue_encrypt((SELECT writer FROM macs), c::text)';
my $updating = 'ue_update((SELECT token FROM macs), c)';
my %uses = (
	"a writer's key" => "SELECT count($signing) FROM signed",
	'a token' => "SELECT count($updating) FROM signed",
	'a cast to a token' => 'SELECT count(ue_update((SELECT raw FROM macs)::ue_token, c)) FROM signed',
	'a secret key' => q{SELECT count(ue_decrypt(:'mac', c)) FROM signed},
	'ue_writer_key' => q{SELECT count(ue_encrypt(ue_writer_key(:'mac'), c::text)) FROM signed},
	'ue_tokengen' => q{SELECT count(ue_update(ue_tokengen(:'mac', :'mac'), c)) FROM signed},
	'a description' => 'SELECT 20 FROM macs WHERE ue_describe(token) <> ue_describe(writer)',
	'an error' => "SELECT 20 / (ue_epoch($signing) + 1 - ue_epoch($updating)) FROM signed",
	'a statement in an open transaction' => "BEGIN; SELECT count($updating) FROM signed, $signing");
for my $use (sort keys %uses)
{
	like($small->("\\set mac `cat mac.key`\n$uses{$use}"), qr/^20$|division by zero/, "using MAC keys through $use");
	is($small->("SELECT dump('$dump')") . holds_mac_keys(), '00', "no MAC key outlives $use");
	$small->('ROLLBACK');
}
$small->("SELECT dump(left('$dump', 1000 + ue_epoch($updating)::int)) FROM signed LIMIT 1");
is(holds_mac_keys(), 2, 'within the statement, the search does find both');
$small->();

my $token_reads = "SELECT pg_stat_get_xact_tuples_fetched(indexrelid)
	FROM pg_class, pg_index WHERE relname = 'tokens' AND indrelid = reltoastrelid";
for my $subquery ('(SELECT token FROM tokens)', '(SELECT raw FROM tokens)::ue_token')
{
	my $fresh = session($node->connstr('postgres'));
	my $chunks = $fresh->("BEGIN; SELECT count(ue_update($subquery, c)) FROM people \\gset\n$token_reads");
	ok($chunks > 2800 && $chunks < 2820, "$subquery is read once for all rows") or diag($chunks);
	if ($subquery !~ /raw/)
	{
		my $again = "SELECT ue_update($subquery, c) FROM people LIMIT 1 \\gset\n";
		cmp_ok($fresh->("$again$token_reads") - $chunks, '<', 5, 'and not again for the next statement');
		cmp_ok($fresh->("SET ue.cache_size = 0; $again$token_reads") - $chunks, '>', 2800, 'unless the cache is off');
	}
	$fresh->();
}

my %work = (
	ue_decrypt => [ 250_000, q{ue_decrypt(:'key', c, '1')} ],
	ue_encrypt => [ 50_000, q{ue_encrypt(ue_current_key('pii'), i::text)} ],
	ue_update => [ 5_750, '(ue_update((SELECT token FROM tokens), c))' ],);
for my $function (sort keys %work)
{
	my ($rows, $call) = @{ $work{$function} };
	my ($early, $late) = split /\n/, $sql->(<<"END");
		SELECT kilobytes('RssAnon') FROM (
			SELECT i, $call AS result FROM (SELECT c, generate_series(1, $rows) i FROM people WHERE id = 1) s OFFSET 0
		) s WHERE result IS NULL OR i IN (1000, $rows)
END
	cmp_ok($late - $early, '<', 250, "memory is flat over $rows calls of $function");
}

$sql->(q{CREATE TABLE large AS SELECT ue_encrypt(ue_current_key('pii'), repeat('x', 200000)) AS c FROM generate_series(1, 30)});
my $fresh = session($node->connstr('postgres'));
my $peak = $fresh->("\\set token `cat token`\nCALL ue_rotate(:'token', '{large}') \\gset\nSELECT :rotated, kilobytes('VmHWM') - kilobytes('RssShmem') - kilobytes('RssFile')");
ok($peak =~ /^30\|(\d+)$/ && $1 < 100_000, 'rotating 160 MB of large values takes under 100 MB') or diag($peak);
$_->() for $sql, $fresh;

done_testing();
