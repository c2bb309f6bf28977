# Counts are true or unknown, whatever another transaction does to the tables meanwhile.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'autovacuum = off');
load_people($node, 10);
$node->safe_psql('postgres', 'ALTER TABLE people RENAME TO original; ALTER TABLE original ALTER c TYPE bytea USING c::bytea');
ue_ok('next -k pii.key');
ue_ok('token -k pii.key -o token');
ue_ok('publish pii -k pii.key');
my ($other, $reader) = map { session($node->connstr('postgres')) } 1, 2;
my $count = 'SELECT sum(n_values), bool_or(n_values IS NULL) FROM ue_status()';

sub refill
{
	$node->safe_psql('postgres', q{DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s;
		CREATE TABLE s.early (id int, c ue_ciphertext);
		CREATE TABLE s.t AS SELECT id, c::ue_ciphertext, NULL::ue_ciphertext AS spare FROM original});
	return;
}

# Runs the SQL while the change is uncommitted, and commits that once the SQL waits.
sub during
{
	my ($change, $sql, $before) = @_;
	refill();
	$node->safe_psql('postgres', $before) if $before;
	$other->("BEGIN; $change") eq '' or die "$change failed";
	write_file('script.sql', "\\set token `cat token`\n$sql");
	my $job = start([qw(psql -XAt -f script.sql)]);
	wait_for($node, "count(*) > 0 FROM pg_locks WHERE NOT granted AND locktype = 'relation'");
	$other->('COMMIT');
	return finish($job);
}

my %changes = (
	'a rewrite' => 'ALTER TABLE s.t ALTER id TYPE bigint',
	'a reload' => 'CREATE TEMP TABLE kept ON COMMIT DROP AS TABLE s.t; TRUNCATE s.t; INSERT INTO s.t TABLE kept',
	'a swap' => 'CREATE TABLE s.u AS TABLE s.t; DROP TABLE s.t; ALTER TABLE s.u RENAME TO t',
	'a move to another table' => 'INSERT INTO s.early SELECT id, c FROM s.t; DROP TABLE s.t',
	'a move to another column' => 'UPDATE s.t SET spare = c; ALTER TABLE s.t DROP c',);
for my $name (sort keys %changes)
{
	is(during($changes{$name}, $count)->{out}, "10|f\n", "ue_status counts through $name");
	is(during($changes{$name}, "CALL ue_rotate(:'token')")->{out}, "10|0\n", 'ue_rotate does every value');
	like(during($changes{$name}, "CALL ue_retire('pii')")->{err}, qr/cannot prove.*holds 10 values/s, 'ue_retire finds them');

	refill();
	$reader->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
	$other->("BEGIN; $changes{$name}; COMMIT");
	like($reader->($count), qr/could not count.*\|t\z/s, 'an older transaction gets no count');
	like($reader->('SELECT count(*) FROM ue_status_part(0, 1); ROLLBACK'), qr/ERROR: +could not count/, 'and the command an error');
}
is(during($changes{'a rewrite'}, "SELECT count(*) FROM ue_values('s.t', 0, 99)")->{out}, "10\n", 'ue_values reads through a rewrite');

# Dropping a field locks no table that holds the type.  The index's lock stops a count after it has listed the table's columns.
for my $spare (qw(int ue_ciphertext))
{
	my $nest = qq{CREATE TYPE s.pair AS (c ue_ciphertext, spare $spare);
		CREATE TABLE s.nest AS SELECT id, ARRAY[ROW(c, NULL)::s.pair] AS p FROM s.t; CREATE INDEX by_id ON s.nest (id); DROP TABLE s.t};
	my $move = 'INSERT INTO s.early SELECT id, p[1].c FROM s.nest; ALTER TYPE s.pair DROP ATTRIBUTE c';
	is(during("$_; $move", $count, $nest)->{out}, "10|f\n", "ue_status counts through a move out of a field beside $spare, behind $_")
	  for 'LOCK s.nest', 'REINDEX INDEX s.by_id';
	like(during("REINDEX INDEX s.by_id; $move", "SELECT count(*) FROM ue_values('s.nest', 0, 99)", $nest)->{err}, qr/changed meanwhile/,
		'ue_values fails rather than leave the field out');

	refill();
	$node->safe_psql('postgres', $nest);
	$reader->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
	$other->($move);
	like($reader->("$count; ROLLBACK"), qr/could not count the values in s.nest.*\|t\z/s, 'an older transaction gets no count');
}

refill();
$other->(q{CREATE TABLE s.other (x int); CREATE TABLE s.history (old s.other DEFAULT '(1)'); CREATE TYPE s.pair AS (c ue_ciphertext, o s.other);
	CREATE TABLE s.nest AS SELECT ROW(NULL, ROW(1))::s.pair; BEGIN; LOCK s.other});
is(capture([qw(psql -XAt)], "\\set token `cat token`\nCALL ue_rotate(:'token')")->{out}, "10|0\n", "a lock on a row type's table stops nothing");
is($reader->(q{CALL ue_retire('pii'); CALL ue_unretire('pii')}), '', 'nor does it stop a retirement');
$other->('ROLLBACK');

$other->('CREATE TYPE s.inner AS (x int); CREATE TYPE s.outer AS (i s.inner)');
$other->('BEGIN; ALTER TYPE s.outer DROP ATTRIBUTE i; ALTER TYPE s.inner ADD ATTRIBUTE o s.outer');
is($reader->(q{CALL ue_retire('pii'); CALL ue_unretire('pii')}), '', 'nor do two types that are trading places');
$other->('ROLLBACK');

refill();
$node->safe_psql('postgres', q{CREATE TABLE s.totals AS SELECT id FROM s.t;
	CREATE FUNCTION s.total() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE s.totals SET id = id WHERE id = NEW.id; RETURN NEW; END';
	CREATE TRIGGER total BEFORE UPDATE ON s.t FOR ROW EXECUTE FUNCTION s.total()});
$other->('BEGIN; DELETE FROM s.totals WHERE id = 3');
is(capture([qw(psql -XAt)], "\\set token `cat token`\nCALL ue_rotate(:'token')")->{out}, "9|1\n", 'a trigger that waits for a lock costs only its row');
$other->('ROLLBACK');
$_->() for $other, $reader;

# Frozen rows keep their xmin, which 2^31 transactions later seems to lie in the future.
refill();
$node->safe_psql('postgres', 'VACUUM FREEZE');
$node->stop;
my $segment = 0x801;
system_or_bail(qw(pg_resetwal -x), $segment << 20, '-u', $segment << 20, $node->data_dir);
write_file(sprintf('%s/pg_xact/%04X', $node->data_dir, $segment), "\0" x 262_144);
$node->start;
is(capture([qw(psql -XAt)], "\\set token `cat token`\nCALL ue_rotate_part(:'token', NULL, 500, NULL, 0, 1, NULL, NULL)")->{out}, "10|\n",
	'one sweep does rows of any age');

done_testing();
