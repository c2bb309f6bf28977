# ue encrypt-column, decrypt-column and reencrypt, as an owner who is no superuser.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', "log_statement = 'all'");
$node->safe_psql('postgres', q{
	CREATE ROLE alice LOGIN; CREATE ROLE bob; GRANT CREATE ON SCHEMA public TO alice; GRANT CREATE ON DATABASE postgres TO alice;
	GRANT EXECUTE ON FUNCTION ue_publish TO alice;
	ALTER ROLE alice SET DateStyle = 'German'; ALTER ROLE alice SET TimeZone = 'Asia/Tokyo'; ALTER ROLE alice SET extra_float_digits = -9});
local $ENV{PGUSER} = 'alice';
ue_ok('keygen -k pii.key');
my @job = qw(pii -k pii.key --table t --column c);
my ($encrypt, $decrypt) = ("encrypt-column @job", "decrypt-column @job");

sub sql { my ($statement) = @_; return $node->safe_psql('postgres', "SET client_min_messages = warning; $statement"); }
sub columns { return sql("SELECT string_agg(attname, ' ' ORDER BY attnum) FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum > 0 AND NOT attisdropped"); }

sub fresh_table
{
	my ($more) = @_;
	return sql("DROP TABLE IF EXISTS t, u CASCADE; CREATE TABLE t AS SELECT id, 'secret ' || id AS c FROM generate_series(1, 50) id; " . ($more // ''));
}

sub opened
{
	my @options = @_;
	return ue_ok([ qw(decrypt -k pii.key --csv c), @options ], sql('COPY (SELECT id, c FROM t ORDER BY id) TO STDOUT CSV HEADER'));
}

fresh_table();
ue_fails($encrypt, '', qr/no key is published.*ue publish pii -k pii.key/s, 'a name that is not published');
ue_ok('publish pii -k pii.key');
ue_fails("encrypt-column pii -k pii.key --table $_->[0] --column $_->[1]", '', $_->[2], "no such $_->[0].$_->[1]")
  for [ 'typo', 'c', qr/no table typo/ ], [ 't', 'typo', qr/no column typo/ ];
like(ue_ok("$encrypt --dry-run --finish") . columns(), qr/would encrypt 50 values.*swap.*Nothing was changed.\nid c\z/s, '--dry-run');
like(ue("$encrypt --context-column id")->{err}, qr/Encrypted 50 values.*lags by 0 rows.*--context-column id --finish/s, 'the first step');
like(ue("$encrypt --context-column id")->{err}, qr/Encrypted 0 values/, 'is harmless a second time');
ue_fails("$encrypt --finish", '', qr/other options.*context column id/, 'other options are refused');
like(join(' ', map { @{ ue("$encrypt --abandon") }{qw(status err)} } 1, 2),
	qr/\A0 .*dropped the copy.*\n 0 .*has no copy/s, '--abandon succeeds twice, and says what it did');
is(columns() . sql('SELECT max(c) FROM t'), 'id csecret 9', '--abandon leaves the table as it was');

ue_ok("$encrypt --context-column id");
sql(q{UPDATE t SET c = 'changed' WHERE id = 1; UPDATE t SET c = NULL WHERE id = 2; UPDATE t SET id = 103 WHERE id = 3;
	INSERT INTO t SELECT (jsonb_populate_record(t, '{"id": 104}')).* FROM t WHERE id = 4; INSERT INTO t VALUES (105, '')});
my $expected = sql('COPY (SELECT id, c FROM t ORDER BY id) TO STDOUT CSV HEADER') . "\n";
sql('UPDATE t SET ue_new_c = (SELECT ue_new_c FROM t WHERE id = 6) WHERE id = 5');
my $stopped = ue("$encrypt --context-column id --finish");
like("$stopped->{status} $stopped->{err}", qr/^1 .*fails its check, so nothing is swapped/s, 'a copy that was tampered with stops the swap');
sql($stopped->{err} =~ /(UPDATE ONLY .*)/);
like(ue("$encrypt --context-column id --finish")->{err}, qr/is encrypted now.*VACUUM \(FULL, ANALYZE\) public.t.*WAL/s, 'its hint mends that');
is(columns() . opened(qw(--context-column id)), "id c$expected", 'every kind of write in between was noticed');
like(join(' ', @{ ue("$encrypt --context-column id $_") }{qw(status err)}), qr/^0 .*encrypted already/, "then, \"$_\" does nothing") for '', '--finish';
ue_fails("$encrypt $_", '', qr/encrypted already, but not with these options/, "and \"$_\" is not taken for done")
  for '', '--context x --finish', '--context-column id --envelope';
is(opened(qw(--context-column id)), $expected, 'and encrypts nothing twice');
unlike(slurp_file($node->logfile), qr/secret \d|\b7365637265742/, 'no plaintext was sent');

ue_ok("$_ pii -k pii.key") for qw(rotate retire);
ue_fails("$decrypt --context x $_", '', qr/wrong context/, "another context is refused, also with $_") for qw(--finish --dry-run);
ue_ok($_) for 'keygen -k two.key', 'publish two -k two.key';
ue_fails('encrypt-column two -k two.key --table t --column c', '', qr/not under "two"/, "another keyring's column is not taken for done");
is(ue("$decrypt --context-column id --finish")->{status} . sql('COPY (TABLE t ORDER BY id) TO STDOUT CSV HEADER') . "\n", "0$expected", 'the way out, past a fence');

ue_fails("$decrypt --type bytea", '', qr/plain already, but of type text/, 'nor is another type');

my $bound = q{ue_encrypt(ue_current_key('pii'), 'x', c)};
my %bindings = (
	'a column' => "ALTER TABLE t ADD d ue_ciphertext; UPDATE t SET d = $bound",
	'an array' => "ALTER TABLE t ADD d ue_ciphertext[]; UPDATE t SET d = ARRAY[NULL, $bound] WHERE id > 40",
	"a child's column" => "CREATE TABLE u (d ue_ciphertext) INHERITS (t); INSERT INTO u SELECT *, $bound FROM t");
for my $holder (sort keys %bindings)
{
	fresh_table($bindings{$holder});
	ue_fails($encrypt, '', qr/is the context of column d/, "the context of $holder stays readable");
}
fresh_table();
ue_ok($_) for $encrypt, 'encrypt-column pii -k pii.key --table t --column id --context-column c';
ue_fails("$encrypt --finish", '', qr/is the context of column id,/, 'and so does that of a job that began later');
fresh_table("$bindings{'a column'}; ALTER TABLE t ADD twin text; UPDATE t SET twin = c");
is(ue("$encrypt --finish")->{status}, 0, 'unless another column has the same text');
fresh_table("UPDATE t SET c = ''; $bindings{'a column'}");
is(ue("$encrypt --finish")->{status}, 0, 'or it is empty, as no context is');

fresh_table();
ue_ok($encrypt);
sql('ALTER TABLE t RENAME c TO renamed');
ue_ok('encrypt-column pii -k pii.key --table t --column renamed --finish');
is(columns() . ue_ok('decrypt -k pii.key', sql('SELECT renamed FROM t WHERE id = 7')), 'id renamedsecret 7', 'a job follows its column through a rename');
fresh_table();
ue_ok($encrypt);
sql('ALTER TABLE t DROP c');
my ($abandoning) = ue('encrypt-column pii -k pii.key --table t --column id --finish')->{err} =~ /renamed or dropped.*with: ue (.*?)\n/s;
ue_ok($abandoning);
is(columns(), 'id', 'the copy of a dropped column is noticed, and can be dropped');

fresh_table();
ue_ok($encrypt);
sql("UPDATE t SET c = 'new' WHERE id = 1");
my $reader = session($node->connstr('postgres'));
$reader->('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT');
my $finishing = start([ split q{ }, "ue $encrypt --finish" ]);
$finishing->{harness}->pump until $finishing->{err} =~ /waiting for the snapshot|encrypted now/;
is($reader->('SELECT c FROM t WHERE id = 1; COMMIT'), 'new', 'the swap waits for a snapshot that would see a stale copy');
$reader->();
is(finish($finishing)->{status}, 0, 'and then goes on');

fresh_table(q{CREATE FUNCTION blurt() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''bad %'', NEW.c; END';
	CREATE TRIGGER blurt BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION blurt()});
ue_fails($encrypt, '', qr/\A(?!.*secret).*a trigger or function failed/s, "a trigger's message is not repeated");

my @types = (
	[ 'timestamptz', '2020-01-31 12:00:00+00' ], [ 'date', '2020-01-02' ], [ 'boolean', 't' ], [ 'float8', '0.30000000000000004' ],
	[ 'numeric(6,2)', '1.50' ], [ 'char(4)', 'ab  ' ], [ 'json', '{ "a" : 1 }' ], [ 'int[]', '{1,NULL}' ], [ 'interval', '-1 days +02:00:00' ],
	[ 'point', '(1,2)' ], [ 'bytea', "\0\xff", '\x00ff' ]);
for my $case (@types)
{
	my ($type, $sealed, $literal) = (@{$case}, $case->[1]);
	sql("DROP TABLE t; CREATE TABLE t (c $type); INSERT INTO t VALUES ('$literal'), (NULL)");
	my $before = sql("SELECT c, format_type(atttypid, atttypmod) FROM t, pg_attribute WHERE attrelid = t.tableoid AND attname = 'c' ORDER BY c IS NULL");
	ue_ok("$encrypt --context x --envelope --finish");
	my $opened = ue_ok('decrypt -k pii.key --context x', sql('SELECT c FROM t WHERE c IS NOT NULL'));
	ue_ok("$decrypt --context x --type $type --finish");
	is($opened . sql("SELECT c, format_type(atttypid, atttypmod) FROM t, pg_attribute WHERE attrelid = t.tableoid AND attname = 'c' ORDER BY c IS NULL"),
		$sealed . $before, "$type goes in as its text form, and comes out the same");
}
for my $case ([ 'varchar(3)', qr/round, cut or respell/ ], [ 'int', qr/\A(?!.*secret).*not valid for its type/s ], [ 'int;DROP', qr/syntax error/ ])
{
	fresh_table();
	ue_ok("$encrypt --finish");
	ue_fails("$decrypt --type $case->[0] --finish", '', $case->[1], "decrypting into $case->[0] is refused");
}

my %obstacles = (
	'ALTER TABLE t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY few ON t USING (id = 1)' => qr/row-level security.*policy few/,
	'CREATE RULE never AS ON UPDATE TO t DO INSTEAD NOTHING' => qr/rule never/,
	'CREATE TABLE u (old t)' => qr/column old of table public.u holds whole rows/,
	'CREATE TABLE u (LIKE t); ALTER TABLE t INHERIT u' => qr/inherits it from public.u/,
	'CREATE PUBLICATION feed FOR TABLE t' => qr/publication feed/,
	'DROP TABLE t; CREATE TABLE t (id int, c text) PARTITION BY HASH (c)' => qr/partition key/,
	'ALTER TABLE t ADD ue_old_c int' => qr/not this job's/,
	'UPDATE t SET id = NULL WHERE id = 9' => qr/1 value in rows whose context is NULL/,
	"UPDATE t SET c = repeat('x', 1048577) WHERE id = 9" => qr/1 value over the limit.*--envelope/s,
	"UPDATE t SET c = ue_encrypt(ue_current_key('pii'), c) WHERE id < 3" => qr/2 values encrypted already/,);
for my $obstacle (sort keys %obstacles)
{
	fresh_table($obstacle);
	my $before = columns();
	my $refusal = ue("$encrypt --context-column id");
	ok($refusal->{status} == 1 && $refusal->{err} =~ $obstacles{$obstacle} && columns() eq $before, "refused: $obstacle") or diag($refusal->{err});
}

fresh_table(q{CREATE FUNCTION drift() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.c := NEW.c || ''.''; RETURN NEW; END';
	CREATE TRIGGER drift BEFORE UPDATE ON t FOR ROW EXECUTE FUNCTION drift()});
ue_fails("$encrypt --finish", '', qr/triggers of public.t fire.*: drift.*stay pending/s, 'a trigger that keeps changing the value');
fresh_table('ALTER TABLE t ADD CHECK (id <> 7) NOT VALID');
ue_fails("$encrypt --batch-size 1", '', qr/\A(?!.*secret).*violates check.*\(0,7\)/s, 'a row that cannot be written is named, and not quoted');

my ($odd_table, $odd_column) = (q{a "b" @ == 'c'; --}, 'Ü' x 20 . q{ @'"});
my ($table, $column) = map { '"' . s/"/""/gr . '"' } $odd_table, $odd_column;
sql(qq{DROP TABLE t CASCADE; CREATE DOMAIN required AS text NOT NULL;
	CREATE TABLE $table (id int, $column text NOT NULL, plain required) PARTITION BY RANGE (id);
	CREATE TABLE low PARTITION OF $table FOR VALUES FROM (0) TO (10) PARTITION BY LIST (id);
	CREATE TABLE lowest (plain required, $column text NOT NULL, id int); ALTER TABLE low ATTACH PARTITION lowest DEFAULT;
	CREATE TABLE high PARTITION OF $table DEFAULT;
	INSERT INTO $table SELECT id, id::text, 'x' FROM generate_series(1, 20) id;
	COMMENT ON COLUMN $table.$column IS 'it''s \\ \@ =='; COMMENT ON COLUMN high.$column IS 'high';
	GRANT SELECT ($column), UPDATE ($column) ON $table TO bob WITH GRANT OPTION; GRANT INSERT ($column) ON lowest TO PUBLIC});
my $properties = qq{SELECT attrelid, attname, attnotnull OR atttypid = 'required'::regtype, attacl, col_description(attrelid, attnum),
	(SELECT count(*) FROM pg_constraint WHERE conrelid = attrelid AND contype = 'c' AND conname !~ '^ue_record_')
	FROM pg_attribute JOIN pg_partition_tree(\$\$$table\$\$) ON relid = attrelid WHERE attnum > 0 AND NOT attisdropped ORDER BY 1, 2};
my $before = sql($properties);
ue_ok([ qw(encrypt-column pii -k pii.key --finish --table), $odd_table, '--column', $_ ]) for $odd_column, 'plain';
is(sql($properties), $before, 'in all partitions, an oddly named column keeps NOT NULL, grants and comments');
is(ue_ok('decrypt -k pii.key --lines', sql("SELECT $column FROM $table ORDER BY id")), join('', map { "$_\n" } 1 .. 20), 'and its values');

sql(q{CREATE TABLE t (id int, c ue_ciphertext, a ue_ciphertext[]);
	INSERT INTO t SELECT id, c, ARRAY[[c, NULL]] FROM generate_series(1, 40) id, ue_encrypt(ue_current_key('pii'), 'secret ' || id, id::text, id % 2 = 0) c});
my $envelopes = 'SELECT string_agg(md5(substr(c::bytea, length(c::bytea) - 30)), \' \' ORDER BY id) FROM t WHERE id % 2 = 0';
my ($plain, %old_body) = (opened(qw(--context-column id)), map { $_ => 1 } split q{ }, sql($envelopes));
ue_ok("reencrypt @job");
is(scalar(grep { $old_body{$_} } split q{ }, sql($envelopes)), 0, 'reencrypt gives every envelope a new body');
ue_ok('rotate pii -k pii.key');
my $holder = session($node->connstr('postgres'));
$holder->('BEGIN; SELECT FROM t WHERE id = 3 FOR UPDATE');
ue_fails("reencrypt @job", '', qr/Encrypted 39 rows.*1 row still to do.*--resume/s, 'a row that stays locked is not taken for done');
$holder->('COMMIT');
$holder->();
like(ue("reencrypt @job --resume")->{err}, qr/Encrypted 1 row of/, '--resume does the rest');
ue_ok('reencrypt pii -k pii.key --table t --column a');
is(sql('SELECT DISTINCT ue_updates_left(c), ue_updates_left(a[1][1]), array_dims(a) FROM t'), ($ENV{UE_TEST_SUITE} ? '134|134' : '1006|1006') . '|[1:1][1:2]', 'with a full budget, in arrays too');
is(opened(qw(--context-column id)), $plain, 'and the same values and contexts');

# One token from ue128-aes to ue256-aes leaves as many rotations as a new value has.
ue_ok('rotate pii -k pii.key --suite ue128-aes');
ue_ok("reencrypt @job");
ue_ok('rotate pii -k pii.key --suite ue256-aes');
like(sql('SELECT DISTINCT ue_updates_left(c) FROM t') . ue("reencrypt @job --resume")->{err}, qr/\A597.*Encrypted 40 rows of/s,
	'--resume takes no rotated value for a new one');

done_testing();
