# ue_update reads ahead: beside other writers, over damaged storage, in workers, and in bounded memory.
use strict;
use warnings;

use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'autovacuum = off');
load_people($node, 400);
ue_ok('next -k pii.key');
ue_ok('token -k pii.key -o token');
my $setup = "\\set token `cat token`\n\\set key `cat pii.key`\n";
my $sql = session($node->connstr('postgres'));
$sql->("${setup}CREATE TABLE tokens AS SELECT :'token'::ue_token AS token; CREATE TABLE original AS TABLE people");
my $update = 'ue_update((SELECT token FROM tokens), c)';

# Row 101 is in the window by the time that the UPDATE has to wait for row 100.
my $writer = session($node->connstr('postgres'));
$writer->(q{BEGIN; DELETE FROM people WHERE id = 102;
	UPDATE people SET c = ue_encrypt(ue_current_key('pii'), 'changed', id::text) WHERE id IN (100, 101)});
my $job = start([ 'psql', '-XAtc', "UPDATE people SET c = $update" ]);
wait_for($node, "count(*) = 1 FROM pg_stat_activity WHERE wait_event_type = 'Lock'");
is($sql->('SELECT count(*) FROM (SELECT FROM people WHERE id > 102 FOR UPDATE SKIP LOCKED) s'), 298, 'no row ahead is locked');
$writer->('COMMIT');
is(finish($job)->{out}, "UPDATE 399\n", 'the UPDATE goes on after the writer');
is( $sql->(q{SELECT string_agg(id || ' ' || plain, ',' ORDER BY id), min(ue_epoch(c)) FROM people, ue_decrypt(:'key', c, id::text) plain
		WHERE plain <> 'secret ' || id}),
	'100 changed,101 changed|1', "the writer's values are the ones that were rotated");

my $parallel = 'SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
	SET parallel_leader_participation = off;';
like($sql->("$parallel EXPLAIN (ANALYZE, VERBOSE) CREATE TABLE copied AS SELECT id, $update AS c FROM original"),
	qr/Launched: 2.*Parallel Seq Scan.*ue_update/s, 'workers update');
is($sql->(q{RESET ALL; SELECT count(*) FROM copied WHERE ue_epoch(c) = 1 AND ue_decrypt(:'key', c, id::text) = 'secret ' || id}),
	400, 'and every value is right');

my $chunks = $sql->("SELECT reltoastrelid::regclass FROM pg_class WHERE relname = 'original'");
is($sql->("SET allow_system_table_mods = on; UPDATE pg_class SET relkind = 'r' WHERE oid = '$chunks'::regclass;
	DELETE FROM $chunks WHERE chunk_seq = 1 AND chunk_id = (SELECT chunk_id FROM $chunks WHERE chunk_seq = 0 ORDER BY 1 OFFSET 109 LIMIT 1);
	UPDATE pg_class SET relkind = 't' WHERE oid = '$chunks'::regclass; VACUUM original"), '', 'losing a chunk');
for my $mode ('RESET ALL;', $parallel)
{
	is($sql->("$mode SELECT count($update) FROM original WHERE id <> 110"), 399, 'a lost chunk in a row that is passed over is no error');
	like($sql->("SELECT count($update) FROM original"), qr/missing chunk/, 'in a row that is reached, it is');
}
$sql->('RESET ALL');

# PostgreSQL 18 itself reads a little ahead, so pages without a value come before the damaged one.
$sql->("CREATE TABLE torn AS SELECT id, c FROM original WHERE id <> 110 ORDER BY id LIMIT 100;
	INSERT INTO torn SELECT generate_series(1, 20000); CHECKPOINT");
my $path = $sql->("SELECT pg_relation_filepath('torn')");
$_->() for $sql, $writer;
$node->stop;
open my $file, '+<:raw', $node->data_dir . "/$path" or die "$path: $!";
seek $file, 80 * 8192, 0;
print {$file} "\xff" x 64;
close $file or die "$path: $!";
$node->start;
is($node->safe_psql('postgres', "SELECT count(c) FROM (SELECT $update AS c FROM torn LIMIT 100) s\\;
	SELECT pg_stat_get_xact_blocks_fetched('torn'::regclass) > 80"),
	"100\nt", 'nor is a damaged page that the scan stops short of');

for my $case ([ 4000, 1000, 'false' ], [ 100_000, 2000, 'true' ], [ 5_000_000, 40, 'true' ])
{
	my ($size, $rows, $envelope) = @{$case};
	$node->safe_psql('postgres', "DROP TABLE IF EXISTS large; CREATE UNLOGGED TABLE large AS SELECT c FROM
		ue_encrypt(ue_current_key('pii'), repeat('x', $size), envelope => $envelope) c, generate_series(1, $rows)");
	my ($count, $peak) = split /\n/, $node->safe_psql('postgres', "SELECT count($update) FROM large;
		SELECT sum(m[2]::int * CASE m[1] WHEN 'VmHWM' THEN 1 ELSE -1 END)
		FROM regexp_matches(pg_read_file('/proc/self/status'), '(VmHWM|RssShmem|RssFile):\\s*(\\d+)', 'g') m");
	ok($count == $rows && $peak < 70_000, "$rows values of $size bytes take under 70 MB") or diag("$count, $peak");
}

$node->safe_psql('postgres', q{
	CREATE TABLE tenants AS SELECT tenant, ue_keygen() AS key FROM generate_series(0, 19) tenant;
	ALTER TABLE tenants ADD next ue_secret_key;
	UPDATE tenants SET next = ue_next_key(key);
	CREATE TABLE tenant_tokens AS SELECT tenant, ue_tokengen(key, next) AS token FROM tenants;
	CREATE TABLE mixed AS SELECT tenant, c FROM (SELECT tenant, ue_encrypt(ue_pubkey(key), 'x') AS c FROM tenants OFFSET 0) s,
		generate_series(1, 10) i ORDER BY i, tenant});
cmp_ok($node->safe_psql('postgres', q{SET ue.statement_cache_size = '300MB';
		UPDATE mixed SET c = ue_update((SELECT token FROM tenant_tokens WHERE tenant = mixed.tenant), c);
		SELECT substring(pg_read_file('/proc/self/status') FROM 'RssAnon:\s*(\d+)')}),
	'<', 100_000, 'after many tokens, a session gives their memory back');

done_testing();
