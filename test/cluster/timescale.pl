# TimescaleDB's hypertables, whose compressed chunks keep their rows in another table.
use strict;
use warnings;

use Test::More;
use UeTest qw(:all);

plan(skip_all => 'TimescaleDB is not installed')
  if !-e capture([qw(pg_config --pkglibdir)])->{out} =~ s{\n}{/timescaledb.so}r;

my $node = new_node('main', "shared_preload_libraries = 'timescaledb'", 'max_worker_processes = 16');

sub sql
{
	my ($statement) = @_;
	return $node->safe_psql('postgres', "SET client_min_messages = error; $statement");
}

sub failure
{
	my ($statement) = @_;
	return ($node->psql('postgres', $statement))[2];
}

sub counts
{
	return sql(q{SELECT string_agg(coalesce(n_values::text, 'unknown'), ' ' ORDER BY relation) FROM ue_status('{readings}')});
}

ue_ok($_) for 'keygen -k pii.key', 'publish pii -k pii.key';
my $old = ue_ok('encrypt -k pii.key', 'late') =~ s/\n//r;
sql(q{CREATE EXTENSION timescaledb;
	CREATE TABLE readings (t int NOT NULL, c ue_ciphertext, note text);
	SELECT create_hypertable('readings', 't', chunk_time_interval => 100);
	INSERT INTO readings SELECT t, ue_encrypt(ue_current_key('pii'), t::text), t FROM generate_series(0, 249) t;
	ALTER TABLE readings SET (timescaledb.compress, timescaledb.compress_orderby = 't')});
my $first = sql(q{SELECT show_chunks('readings', older_than => 100)});

# With this off, a compressed chunk reads as empty, and nothing fails.
for my $decompression (qw(on off))
{
	sql("SELECT compress_chunk('$first'); ALTER DATABASE postgres SET timescaledb.enable_transparent_decompression = $decompression");
	is(counts(), '0 unknown 100 50', "a compressed chunk's count is unknown, with decompression $decompression");
	for my $command ('rotate pii', 'verify', 'retire pii')
	{
		my $job = ue("$command -k pii.key");
		like("$job->{status} $job->{err}", qr/\A[1-9].*\Q$first\E.*decompress_chunk/s, "$command fails, and says what to do");
	}
	like(failure("SELECT FROM ue_values('$first', 0, 10)"), qr/decompress_chunk/, 'its values are not listed as none');
	ue_fails("$_ pii -k pii.key --table readings --column " . (/^re/ ? 'c' : 'note --finish'),
		'', qr/TimescaleDB may compress public.readings/, "$_ refuses")
	  for qw(encrypt-column reencrypt);
	sql('ALTER DATABASE postgres RESET ALL');
}

sql("SELECT decompress_chunk('$first')");
ue_ok('rotate pii -k pii.key');
is(sql('SELECT ue_epoch(c), count(*) FROM readings GROUP BY 1'), '1|250', 'once it is decompressed, the rotation finishes');
ue_fails('retire pii -k pii.key', '', qr/public.readings could not be checked(?!.*--resume)/s, 'no fence is proved while compression is on');
sql('ALTER TABLE readings SET (timescaledb.compress = false)');
like(ue('retire pii -k pii.key')->{err}, qr/and none can be written/, 'without it, a hypertable is fenced');
sql("ALTER TABLE readings SET (timescaledb.compress, timescaledb.compress_orderby = 't'); SELECT compress_chunk('$first')");
like(failure("INSERT INTO readings VALUES ($_->[0], '$old')"), qr/ue_fence/, "the fence holds in a $_->[1] chunk")
  for [ 1, 'compressed' ], [ 101, 'plain' ], [ 1000, 'new' ];

sql("SELECT decompress_chunk('$first'); ALTER TABLE readings SET (timescaledb.compress = false)");
sql('ALTER TABLE readings ALTER note SET NOT NULL; CREATE INDEX by_note ON readings (note)');
ue_fails('encrypt-column pii -k pii.key --table readings --column note --finish', '', qr/NOT NULL.*an index|an index.*NOT NULL/s, 'what no swap can keep is refused first');
sql('ALTER TABLE readings ALTER note DROP NOT NULL; DROP INDEX by_note');
ue_ok("$_ -k pii.key") for 'rotate pii', 'retire pii', 'encrypt-column pii --table readings --column note --finish';
is(ue_ok('decrypt -k pii.key', sql("SELECT $_ FROM readings ORDER BY t")), join('', map { "$_\n" } 0 .. 249), "column $_ is whole")
  for qw(c note);

sql(q{CREATE FUNCTION present() RETURNS int STABLE RETURN 1000; SELECT set_integer_now_func('readings', 'present');
	CREATE MATERIALIZED VIEW latest WITH (timescaledb.continuous) AS SELECT time_bucket(50, t) t, last(c, t) c FROM readings GROUP BY 1});
ue_ok($_) for 'next -k pii.key', 'publish pii -k pii.key', 'token -k pii.key -o token';
sql("\\set token `cat token`\nCALL ue_rotate(:'token', '{readings}')");
ue_fails('retire pii -k pii.key', '', qr/holds 5 values under earlier/, 'old values in a continuous aggregate are found');
ue_ok('rotate pii -k pii.key');
like(ue('retire pii -k pii.key --archive old.key')->{err}, qr/and none can be written.*Moved/s, 'it is rotated, and needs no fence');
is(ue_ok('decrypt -k pii.key', sql('SELECT c FROM latest ORDER BY t')), "49\n99\n149\n199\n249\n", 'and is whole');

done_testing();
