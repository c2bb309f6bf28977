# Views and indexes stay while a column is copied, and the swap carries them over or names them.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
$node->safe_psql('postgres', q{CREATE ROLE alice LOGIN; CREATE ROLE carol ROLE alice; CREATE ROLE bob ROLE alice; CREATE ROLE dave;
	GRANT CREATE ON SCHEMA public TO alice, carol; GRANT CREATE ON DATABASE postgres TO alice});
ue_ok($_) for 'keygen -k pii.key --search', 'publish pii -k pii.key';
my ($encrypt, $decrypt) = map { "$_-column pii -k pii.key -d user=alice --table" } qw(encrypt decrypt);

sub sql { my ($statement) = @_; return $node->safe_psql('postgres', "SET client_min_messages = warning; SET ROLE alice; $statement"); }
sub failure { my ($statement) = @_; return ($node->psql('postgres', $statement))[2]; }
sub said { my ($command) = @_; return join ' ', @{ ue($command) }{qw(status out err)}; }
sub sealed { my ($value) = @_; return ue_ok('encrypt -k pii.key --search email:casefold', $value); }

# A converted column becomes its table's last, so the lines are sorted.
sub definitions { return join "\n", sort map { s/,$//r } grep { !/^(--|\\|$)/ } split /\n/, capture([qw(pg_dump --schema-only)])->{out}; }

sql(<<'END');
	CREATE TABLE people (id int, region int, email varchar(40) NOT NULL, phone text COLLATE "C", gone bool DEFAULT false, touched int DEFAULT 0,
		CONSTRAINT one_each UNIQUE (email, region) INCLUDE (id) WITH (fillfactor = 80)) PARTITION BY LIST (region);
	CREATE TABLE north PARTITION OF people FOR VALUES IN (0) PARTITION BY HASH (region);
	CREATE TABLE northmost PARTITION OF north FOR VALUES WITH (MODULUS 1, REMAINDER 0);
	CREATE TABLE south PARTITION OF people DEFAULT;
	INSERT INTO people SELECT i, i % 2, 'Ada' || i / 2 || '@x', i FROM generate_series(1, 40) i;
	COMMENT ON CONSTRAINT one_each ON people IS 'it''s unique';
	CREATE INDEX "by pattern" ON people (email varchar_pattern_ops DESC, (id + 1) NULLS FIRST);
	CREATE UNIQUE INDEX by_phone ON south (phone COLLATE "POSIX") WHERE NOT gone AND phone IS NOT NULL;
	CREATE INDEX hashed ON northmost USING hash (phone);
	CREATE INDEX both_of_them ON south (phone, email); ALTER TABLE south CLUSTER ON both_of_them; COMMENT ON INDEX both_of_them IS 'two';
	CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.touched := NEW.touched + 1; RETURN NEW; END';
	CREATE TRIGGER touch BEFORE UPDATE ON people FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION touch();

	CREATE VIEW present WITH (security_barrier) AS SELECT id, region, email AS address, gone FROM people WHERE NOT gone WITH LOCAL CHECK OPTION;
	CREATE SCHEMA "odd's"; CREATE VIEW "odd's"."a view" (n, "the address") AS
		WITH w AS (SELECT * FROM present) SELECT id, address FROM w JOIN (SELECT id, phone FROM south) s USING (id) WHERE phone IS NOT NULL ORDER BY id;
	CREATE VIEW stacked AS SELECT n, "the address", interval '-1 day 2 hours' AS i, E'\\' AS b FROM "odd's"."a view" UNION ALL SELECT id, (SELECT email FROM north WHERE id = 2), NULL, NULL FROM present;
	CREATE VIEW counted AS SELECT count(*) FROM stacked;
	CREATE VIEW apart AS SELECT id FROM people;
	ALTER VIEW present ALTER gone SET DEFAULT false;
	CREATE TRIGGER instead INSTEAD OF UPDATE ON stacked FOR ROW EXECUTE FUNCTION touch();
	COMMENT ON VIEW present IS 'here'; COMMENT ON COLUMN stacked."the address" IS 'there'; COMMENT ON TRIGGER instead ON stacked IS 'and there';
	GRANT SELECT, UPDATE ON present TO bob WITH GRANT OPTION; GRANT INSERT (address) ON present TO PUBLIC; REVOKE TRUNCATE ON present FROM alice;
	SET ROLE bob; GRANT SELECT ON present TO dave; SET ROLE alice;
	GRANT SELECT ON stacked TO carol; ALTER VIEW counted OWNER TO carol;
	ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO dave;
	ALTER ROLE alice SET IntervalStyle = sql_standard; ALTER ROLE alice SET standard_conforming_strings = off; ALTER ROLE alice SET escape_string_warning = off
END
my $both = 'people --column email --column phone';
my $labels = '--search email=email:casefold --search phone=phone';
my ($before, $rows, $apart) = (definitions(), sql('TABLE stacked ORDER BY 1, 2'), sql(q{SELECT 'apart'::regclass::oid}));
like(ue_ok("$encrypt $both $labels --dry-run"), qr/would carry over:.*view public.present.*view public.counted.*constraint one_each/s, '--dry-run lists what is carried over');
ue_ok("$encrypt $both $labels");
is(sql('TABLE stacked ORDER BY 1, 2'), $rows, 'the views stay while the columns are copied');
like(failure(q{INSERT INTO people VALUES (99, 1, 'Ada1@x')}), qr/duplicate key/, 'and so does uniqueness');
my $exchange = q{UPDATE people SET email = '-' WHERE id = 3; UPDATE people SET email = 'Ada1@x' WHERE id = 5; UPDATE people SET email = 'Ada2@x' WHERE id = 3};
sql($exchange);
like(said("$encrypt $both $labels --finish"), qr/\A0 (?!.*ue_tag.email)/s, 'two rows that have exchanged their values do not collide');
is(ue_ok('decrypt -k pii.key', sql(q{SELECT "the address" FROM "odd's"."a view" WHERE n = 3})), 'Ada2@x', 'a view passes the ciphertext through');
like(failure("INSERT INTO present VALUES (99, $_, '@{[ sealed('ADA1@x') ]}')"), qr/duplicate key/, "uniqueness holds on the tag, in region $_") for 0, 1;
is(sql(q{SELECT 'apart'::regclass::oid, sum(touched), (SELECT count(*) FROM pg_class WHERE relname ~ '^ue_(index|pending)') FROM people}),
	"$apart|3|0", 'nothing else is touched, or left');
ue_ok("$decrypt $both --type email=varchar(40) --finish");
is(definitions(), $before, 'after the way back, every definition is the same');
sql($exchange =~ s/Ada(\d)/'Ada' . (3 - $1)/ger);
is(sql('TABLE stacked ORDER BY 1, 2'), $rows, 'and every row');
until_done("$encrypt people --column $_ --finish", 16) for 'phone --search phone', 'email --search email';
until_done("$decrypt people --column $_ --finish", 16) for 'phone', 'email --type varchar(40)';
is(definitions(), $before, 'also column by column, with the command killed again and again');
is(sql('TABLE stacked ORDER BY 1, 2'), $rows, 'and with every row');

sub fresh_table
{
	my ($more) = @_;
	return sql("DROP TABLE IF EXISTS t, u CASCADE; CREATE TABLE t AS SELECT id, id % 2 AS team, 'secret ' || id AS c FROM generate_series(1, 9) id; $more");
}

fresh_table(qq{CREATE UNIQUE INDEX once ON t (team, c) WHERE id < 99;
	INSERT INTO t VALUES (11, 1, 'SECRET 1'), (12, 0, 'Secret 3'), (13, 0, 'gro\xc3\x9f'), (14, 0, 'GROSS'), (99, 1, 'SECRET 5')});
my $plain = definitions();
like(said("$encrypt t --column c --search c:casefold $_"), qr/\A1 (?!.*(?i:secret)).*once has 2 groups.*ctid \(0,1\) and \(0,10\)\n  ctid \(0,12\) and \(0,13\)\n/s,
	"values that collide when folded are named by \"$_\"") for '', '--dry-run';
is(definitions(), $plain, 'before anything changes');

# The index on the copy stands while the swap waits for the view.
fresh_table('ALTER TABLE t ADD UNIQUE (team, c); UPDATE t SET c = (id + 1) / 2; CREATE VIEW v AS SELECT c FROM t');
my $holder = session($node->connstr('postgres'));
$holder->('BEGIN; COMMENT ON VIEW v IS NULL');
my $job = start([ split q{ }, "ue $encrypt t --column c --search c:casefold --finish" ]);
$job->{harness}->pump until $job->{err} =~ /quiet moment/;
is(failure(q{UPDATE t SET team = 0, c = 'moved' WHERE id = 1; INSERT INTO t VALUES (10, 0, 'MOVED')}), '', 'a stale copy makes no write fail');
like(finish($job)->{err}, qr/duplicate key.*run this again/s, 'a collision that comes later stops the swap');
$holder->();
ue_ok("$encrypt t --column c --abandon");
unlike(definitions(), qr/ue_(clear|index|job|new)_/, '--abandon leaves no index or trigger');

$node->safe_psql('postgres', 'CREATE EXTENSION citext');
fresh_table(q{ALTER TABLE t ADD login citext DEFAULT 'Bob'; CREATE TABLE u AS SELECT 'bob'::citext AS login;
	CREATE VIEW v AS SELECT c FROM t JOIN u USING (login) WHERE t.login IS NOT DISTINCT FROM 'BOB'});
is(ue("$encrypt t --column c --finish")->{status} . sql('SELECT count(*) FROM v'), '09', "a view keeps the operators that its text cannot name");

my %obstacles = (
	q{ALTER TABLE t ADD l citext; CREATE INDEX odd ON t (c) WHERE l IS DISTINCT FROM 'a'} => 'odd .* cannot be written again',
	'CREATE VIEW v AS SELECT c FROM t; GRANT SELECT ON v TO dave WITH GRANT OPTION; SET ROLE dave; GRANT SELECT ON v TO bob' => 'role dave has granted',
	'CREATE VIEW v AS SELECT lower(c) FROM t' => 'view public.v depends on the value',
	'CREATE VIEW v AS SELECT id FROM t WHERE c = c' => 'view public.v',
	'CREATE VIEW v AS SELECT c FROM t ORDER BY c' => 'view public.v',
	'CREATE VIEW v AS SELECT DISTINCT x FROM (SELECT c AS x FROM t) s' => 'view public.v',
	'CREATE VIEW v AS SELECT c FROM t UNION SELECT c FROM t' => 'view public.v',
	q{CREATE VIEW v AS SELECT 'a' UNION ALL SELECT c FROM t} => 'view public.v',
	'CREATE VIEW v AS SELECT t.id FROM t JOIN t u USING (c)' => 'view public.v',
	'CREATE VIEW v AS SELECT ARRAY(SELECT c FROM t)' => 'view public.v',
	'CREATE VIEW v AS SELECT to_jsonb(t) FROM t' => 'view public.v',
	'CREATE VIEW v AS SELECT to_jsonb(j) FROM (t CROSS JOIN (SELECT 1) s) j' => 'view public.v',
	'CREATE VIEW v AS SELECT z FROM t AS s (x, y, z)' => 'view public.v depends on the order',
	'CREATE MATERIALIZED VIEW v AS SELECT to_jsonb(t) FROM t' => 'materialized view public.v',
	'CREATE MATERIALIZED VIEW v AS SELECT c FROM t' => 'materialized view public.v',
	'CREATE VIEW v AS SELECT c FROM t; CREATE VIEW w AS SELECT to_jsonb(v) FROM v' => 'view public.w',
	'CREATE VIEW v AS SELECT id, c FROM t; CREATE MATERIALIZED VIEW w AS SELECT id FROM v' => 'materialized view public.w',
	q{CREATE VIEW v AS SELECT c FROM t; CREATE FUNCTION f() RETURNS SETOF v LANGUAGE sql AS 'TABLE v'} => 'function public.f',
	'CREATE VIEW v AS SELECT c FROM t; RESET ROLE; ALTER VIEW v OWNER TO dave' => 'belongs to role dave',
	'CREATE FUNCTION f() RETURNS jsonb RETURN (SELECT to_jsonb(t) FROM t LIMIT 1)' => 'function public.f.. uses whole rows',
	q{CREATE POLICY mine ON t USING (t::text > '')} => 'policy mine .* uses whole rows',
	'CREATE INDEX lowered ON t (lower(c))' => 'index public.lowered depends on the column, and computes',
	q{CREATE INDEX some_of ON t (c) WHERE c > ''} => 'some_of .* computes',
	'CREATE INDEX covering ON t (id) INCLUDE (c)' => 'covering .* INCLUDE',
	'ALTER TABLE t ADD PRIMARY KEY (c)' => 'constraint t_pkey',
	'ALTER TABLE t ADD UNIQUE (c) DEFERRABLE' => 'deferrable',
	'ALTER TABLE t ADD UNIQUE NULLS NOT DISTINCT (c)' => 'takes NULLs for equal',
	'CREATE TABLE u AS SELECT c FROM t; ALTER TABLE t ADD UNIQUE (c); ALTER TABLE u ADD CONSTRAINT link FOREIGN KEY (c) REFERENCES t (c)' => 'constraint link',
	'ALTER TABLE t ADD CONSTRAINT short CHECK (length(c) < 99)' => 'constraint short',
	q{ALTER TABLE t ALTER c SET DEFAULT 'none'} => 'default value for column c',
	'ALTER TABLE t ADD g text GENERATED ALWAYS AS (upper(c)) STORED' => 'column g',
	q{CREATE POLICY mine ON t USING (c > '')} => 'policy mine',);
for my $obstacle (sort keys %obstacles)
{
	fresh_table("DROP FUNCTION IF EXISTS f; $obstacle");
	like(said("$encrypt t --column c --search c") . said("$encrypt t --column c --search c --finish") . sql('SELECT max(c) FROM t'),
		qr/\A0 .*will refuse the swap.*$obstacles{$obstacle}.*Encrypted 9 .*\n1 .*cannot swap.*$obstacles{$obstacle}.*secret 9\z/s, "only the swap is refused: $obstacle");
}
fresh_table('CREATE INDEX ON t (c)');
like(said("$encrypt t --column c --dry-run"), qr/\A0 .*t_c_idx .* gets a search label/s, '--dry-run names an index that needs a label');
fresh_table('');
ue_ok("$encrypt t --column c");
sql('CREATE VIEW late AS SELECT * FROM t');
like(said("$encrypt t --column c --finish"), qr/\A1 .*view public.late depends on the added column ue_new_c/s, 'a view of the added columns is named');

done_testing();
