# What the database remembers of a conversion, several columns at once, and what the added columns must not harm.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
$node->safe_psql('postgres', q{CREATE ROLE alice LOGIN CREATEDB; CREATE ROLE bob LOGIN; GRANT CREATE ON SCHEMA public TO alice, bob});
ue_ok($_) for 'keygen -k pii.key --search', 'publish pii -k pii.key';
my $as_alice = 'user=alice';
my ($encrypt, $decrypt) = map { "$_-column pii -k pii.key -d $as_alice --table t" } qw(encrypt decrypt);

sub sql { my ($statement) = @_; return $node->safe_psql('postgres', "SET client_min_messages = warning; SET ROLE alice; $statement"); }
sub said { my ($command) = @_; return join ' ', @{ ue($command) }{qw(status out err)}; }
sub columns { return sql("SELECT string_agg(attname, ' ' ORDER BY attnum) FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum > 0 AND NOT attisdropped"); }

sub fresh_table
{
	my ($more) = @_;
	return sql("DROP TABLE IF EXISTS t, u, past CASCADE; CREATE TABLE t AS SELECT id, 'secret ' || id AS c FROM generate_series(1, 9) id; " . ($more // ''));
}

# The record.
fresh_table(q{ALTER TABLE t ADD junk int; ALTER TABLE t DROP junk, ALTER c TYPE varchar(20) COLLATE "C"});
ue_ok("$encrypt --column c --context-column id --finish");
sql('ALTER TABLE t RENAME c TO d; ALTER TABLE t RENAME id TO n; ALTER TABLE t ALTER n TYPE bigint; ALTER TABLE t ADD id int');
$node->safe_psql('postgres', 'CREATE DATABASE restored');
system_or_bail(qw(sh -c), 'pg_dump --no-comments | psql -Xq restored');
like(said('verify -k pii.key -d restored'), qr/\A0 .*contexts of 9 values in column d of public.t: 0 wrong/s, 'verify checks contexts, after renames and a dump');
like(said('decrypt-column pii -k pii.key -d restored --table t --column d --finish'), qr/\A0 .*had type character varying\(20\).*gets type text/s,
	'decrypt-column needs no context, and names the type');
is($node->safe_psql('restored', 'SELECT d, pg_collation_for(d), (SELECT count(*) FROM pg_constraint WHERE conrelid = t.tableoid) FROM t WHERE n = 7'),
	'secret 7|"C"|0', 'the value and the collation are back, and the record is gone');
sql('UPDATE t SET d = (SELECT d FROM t WHERE n = 2) WHERE n = 1; UPDATE t SET n = NULL WHERE n = 3');
like(said('verify -k pii.key'), qr/\A1 (.*column d, ctid .*another context than its row's n\n){2}.*2 wrong.*DROP CONSTRAINT ue_record_c/s, 'a value that was moved fails');
ue_ok($_) for 'keygen -k two.key', 'publish two -k two.key';
like(said("encrypt-column two -k two.key --table t --column n"), qr/\A1 .*is the context of column d/s, "another keyring's context is known");

fresh_table();
my $context = "it's \\ \xe6\x97\xa5 {}'::jsonb) IS NULL";
ue_ok([ split(q{ }, "$encrypt --column c --finish --context"), $context ]);
is(ue('verify -k pii.key')->{status} . ue("$decrypt --column c --finish")->{status} . sql('SELECT max(c) FROM t'), '00secret 9', 'any fixed context is recorded');

sql(q{DROP TABLE t; CREATE TABLE t (id int, c text) PARTITION BY LIST (id); CREATE TABLE t1 PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 'a')});
for my $step ([ 2, '' ], [ 3, '--finish' ])
{
	ue_ok("$encrypt --column c --context-column id $step->[1]");
	is($node->psql('postgres', "SET ROLE alice; CREATE TABLE t$step->[0] (LIKE t); ALTER TABLE t ATTACH PARTITION t$step->[0] FOR VALUES IN ($step->[0])"),
		0, "a record bars no new partition, after \"$step->[1]\"");
}

fresh_table('ALTER TABLE t ADD n serial');
like(said("$encrypt --column c --context-column n --dry-run"), qr/\A0 .*the database fills column n/s, 'a context that no writer knows gets a warning');
unlike(said("$encrypt --column c --context-column id --dry-run"), qr/warning/, 'and another gets none');
ue_ok($_) for "$encrypt --column c --finish", "$decrypt --column c --type c=varchar(20) --finish";
is(sql('SELECT DISTINCT pg_typeof(c) FROM t'), 'character varying', 'one column takes COLUMN=TYPE too');

# Several columns.
my $three = q{ALTER TABLE t ADD born date DEFAULT '2000-01-31', ADD "a=b" int NOT NULL DEFAULT 7; ALTER TABLE t ALTER born DROP DEFAULT, ALTER "a=b" DROP DEFAULT};
my $all = '--column c --column born --column a=b';
fresh_table($three);
my $rows = sql('SELECT id, c, born, "a=b" FROM t ORDER BY id');
like(said("$encrypt $_->[0]"), qr/\A2 .*$_->[1]/s, "refused: $_->[0]")
  for [ '--column c --column C', 'names c twice' ], [ "$all --search label", 'must start with a column' ], [ "$all --search c=x --search c=y", 'twice' ],
  [ '--column c --column id --context-column id', 'must stay readable' ], [ '--column c --search x --search y', 'given twice' ];
ue_ok("$encrypt $all --context-column id --search c=words:casefold --search a=b=n --finish");
is(sql(q{SELECT DISTINCT ue_tag_label(c), ue_tag_label(born), ue_tag_label("a=b") FROM t}), 'words:casefold||n', 'each column gets its own label');
is(sql(q{SELECT count(DISTINCT xmin::text) FROM pg_attribute WHERE attrelid = 't'::regclass AND attname IN ('c', 'born')}), 1, 'in one swap');
ue_ok("$decrypt $all --type born=date --type a=b=int --finish");
is(sql('SELECT id, c, born, "a=b" FROM t ORDER BY id') . sql('SELECT DISTINCT pg_typeof(born) FROM t'), "${rows}date", 'and its own type on the way back');
ue_ok("$encrypt --column $_") for 'c --context one --search l', 'born --context-column id --envelope', 'a=b';
like(said("$encrypt $all --finish"), qr/\A0 (.*encrypted now){3}/s, 'columns that were copied with different options are swapped together');
like(said("$encrypt $all --finish"), qr/\A0 (.*encrypted already){3}/s, 'once');
is(ue_ok('decrypt -k pii.key --context one', sql('SELECT c FROM t WHERE id = 2')) . ue_ok('decrypt -k pii.key --context 2', sql('SELECT born FROM t WHERE id = 2')),
	'secret 22000-01-31', 'each with its own context');

# Types that change between the steps.
fresh_table('ALTER TABLE t ALTER c TYPE int USING id');
ue_ok("$encrypt --column c --context-column id");
sql('ALTER TABLE t ALTER id TYPE bigint, ALTER c TYPE numeric; UPDATE t SET c = 100.25 WHERE id = 1');
like(said("$encrypt --column c --context-column id --finish"), qr/\A0 .*changed its type, so its copy is made anew/s, 'a widened column or context has its copy made anew');
is(ue('decrypt -k pii.key --context 1', sql('SELECT c FROM t WHERE id = 1'))->{out}, '100.25', 'with the right value');

# The added columns.
fresh_table(q{CREATE TABLE u (ue_old_c text) INHERITS (t); INSERT INTO u VALUES (10, 'a', 'mine')});
like(said("$encrypt --column c") . sql('SELECT ue_old_c FROM u'), qr/\A1 .*public.u has a column ue_old_c that is not this job's.*mine\z/s, "a child's column keeps its name and values");

sql(q{CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO past SELECT (coalesce(OLD, NEW)).*; RETURN NULL; END'});
for my $when ('UPDATE ON t FOR ROW', 'UPDATE OF id ON t FOR ROW WHEN (NOT ue_rotating())', 'DELETE ON t FOR ROW', 'INSERT ON t FOR ROW')
{
	fresh_table("CREATE TABLE past (LIKE t); CREATE TRIGGER history AFTER $when EXECUTE FUNCTION keep()");
	like(said("$encrypt --column c") . columns() . sql('SELECT count(*) FROM past'), qr/\A1 .*nothing was changed.*has history.*id c0\z/s, "a history trigger on $when stops the job first");
}

fresh_table(q{CREATE FUNCTION keep_old() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO past SELECT OLD.*; RETURN NULL; END';
	CREATE TRIGGER history AFTER UPDATE ON t FOR ROW WHEN (OLD.id <> NEW.id) EXECUTE FUNCTION keep_old()});
like(said("$encrypt --column c --dry-run"), qr/\A1 .*trigger history .* by position/s, 'one that no trial would fire is found by its text, in a dry run too');

fresh_table(q{ALTER TABLE t ADD touched int DEFAULT 0; CREATE TABLE u AS SELECT 0 AS touched; GRANT ALL ON t TO bob;
	CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.touched := NEW.touched + 1; RETURN NEW; END';
	CREATE FUNCTION pass_on() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS 'BEGIN UPDATE u SET touched = touched; RETURN NULL; END';
	CREATE TRIGGER touch BEFORE UPDATE ON t FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION touch();
	CREATE TRIGGER pass_on AFTER UPDATE ON t FOR ROW EXECUTE FUNCTION pass_on();
	CREATE TRIGGER touch BEFORE UPDATE ON u FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION touch()});
ue_ok($_) for "$encrypt --column c --finish", 'reencrypt pii -k pii.key --table t --column c', "$decrypt --column c --finish";
is(sql('SELECT max(t.touched), max(u.touched) FROM t, u'), '0|27', "each command's own writes count as ue_rotating(), and those of its triggers do not");
my $bob = session($node->connstr('postgres') . ' user=bob');
like($bob->("SELECT $_"), qr/must be owner/, "only an owner may call $_") for "ue_own_writes('t')", "ue_keep_locks('{t}')";
is( $bob->(q{CREATE TABLE mine AS SELECT 1 AS x; BEGIN; SELECT ue_own_writes('mine'); UPDATE t SET id = id WHERE id = 1;
		WITH sly AS (UPDATE t SET id = id WHERE id = 1) UPDATE mine SET x = 2; COMMIT; SELECT touched FROM t WHERE id = 1}),
	"\n2", 'and that covers no other table');
$bob->();

fresh_table('ALTER TABLE t ALTER c SET STATISTICS 0');
like(ue_ok("$encrypt --column c --dry-run"), qr/prepared SELECT \* would fail/, '--dry-run warns of prepared statements');
ue_ok("$encrypt --column c");
is(sql(q{ANALYZE t; SELECT string_agg(attname, ' ') FROM pg_stats WHERE tablename = 't'}), 'id', 'no added column reaches pg_stats');
ue_ok("$_ --column c --finish") for $encrypt, $decrypt;
is(sql(q{SELECT attstattarget FROM pg_attribute WHERE attrelid = 't'::regclass AND attname = 'c'}), 0, 'and the column keeps its target');

fresh_table(q{CREATE TYPE addr AS (street text, zip text); ALTER TABLE t ALTER c TYPE addr USING ROW(c, NULL), ALTER c SET NOT NULL});
ue_ok("$encrypt --column c --finish");
is( ue("$decrypt --column c --type addr --finish")->{status}
	  . sql(q{SELECT c, attnotnull FROM t, pg_attribute WHERE id = 1 AND attrelid = t.tableoid AND attname = 'c'}),
	'0("secret 1",)|t', 'a NOT NULL composite may have a NULL field');
sql('ALTER TABLE t ALTER c DROP NOT NULL, ADD CONSTRAINT ue_not_null_c CHECK (c IS NOT NULL) NO INHERIT NOT VALID');
is(ue("$decrypt --column c --type addr --finish")->{status} . sql('UPDATE t SET id = id WHERE id = 1 RETURNING id'), '01', 'also where version 1.1 has left its CHECK');

$node->safe_psql('postgres', q{CREATE DATABASE legacy ENCODING 'EUC_JP' TEMPLATE template0});
$node->safe_psql('legacy', q{CREATE EXTENSION ue; CREATE TABLE t AS SELECT convert_from('\xadf0', 'EUC_JP') AS c, convert_from('\xa2e2', 'EUC_JP') AS d});
ue_ok('publish pii -k pii.key -d legacy');
like(said("encrypt-column pii -k pii.key -d legacy --table t --finish --column $_"), qr/\A1 .*1 value with no exact equivalent/s, "UTF-8 would respell $_")
  for 'c', 'd --context-column c';
ue_ok("$_-column pii -k pii.key -d legacy --table t --finish --column d") for qw(encrypt decrypt);
is($node->safe_psql('legacy', q{SELECT convert_to(d, 'EUC_JP') FROM t}), '\xa2e2', 'and another comes back as it was');

done_testing();
