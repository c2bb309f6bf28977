# Encrypting a column under a write load, with the command killed again and again.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
ue_ok($_) for 'keygen -k pii.key', 'publish pii -k pii.key';
# It is padded past the size from which the swap uses an index.
$node->safe_psql('postgres', q{
	CREATE TABLE people (id int, c text NOT NULL, visits int DEFAULT 0, pad char(1500) DEFAULT '') PARTITION BY RANGE (id);
	ALTER TABLE people ALTER pad SET STORAGE PLAIN;
	CREATE TABLE low PARTITION OF people FOR VALUES FROM (0) TO (3000);
	CREATE TABLE high PARTITION OF people DEFAULT;
	INSERT INTO people SELECT id, 'secret ' || id FROM generate_series(1, 6000) id;
	CREATE INDEX ON people (id);
	CREATE TABLE ledger AS SELECT id, c FROM people;
	ALTER TABLE ledger ADD PRIMARY KEY (id);
	CREATE TABLE visits (id int);
	-- The application's two releases: it writes whatever the column takes.
	CREATE PROCEDURE store(who int, value text) LANGUAGE plpgsql AS $$ BEGIN
		LOCK people IN ROW EXCLUSIVE MODE;
		IF (SELECT atttypid FROM pg_attribute WHERE attrelid = 'people'::regclass AND attname = 'c') <> 'text'::regtype THEN
			value := ue_encrypt(ue_current_key('pii'), value, who::text);
		END IF;
		EXECUTE format('MERGE INTO people USING (SELECT) s ON id = %1$s WHEN MATCHED THEN UPDATE SET c = %2$L
			WHEN NOT MATCHED THEN INSERT (id, c) VALUES (%1$s, %2$L)', who, value);
	END $$});
write_file('application.sql', <<'END');
	\set id random(11, 7000)
	\set value random(1, 1000000000)
	BEGIN;
	SELECT pg_advisory_xact_lock(:id::int);
	\if :value % 5 = 0
		DELETE FROM people WHERE id = :id;
		DELETE FROM ledger WHERE id = :id;
	\else
		CALL store(:id, :value::text);
		INSERT INTO ledger VALUES (:id, :value) ON CONFLICT (id) DO UPDATE SET c = excluded.c;
	\endif
	UPDATE people SET visits = visits + 1 WHERE id = 1 + :id % 10;
	INSERT INTO visits VALUES (:id);
	COMMIT;
END
my $application = start([qw(pgbench -n -c 3 -R 150 -T 280 --random-seed 1 -f application.sql)]);
wait_for($node, 'count(*) > 20 FROM visits');

sub matches_ledger
{
	my ($name) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $csv = $node->safe_psql('postgres', 'COPY (SELECT id, people.c, ledger.c AS expected FROM people FULL JOIN ledger USING (id)) TO STDOUT CSV HEADER');
	my (undef, @rows) = split /\n/, ue_ok('decrypt -k pii.key --csv c --context-column id', $csv);
	return is(@rows > 4000 ? join(q{ }, grep { !/^\d+,([^,]+),\1$/ } @rows) : 'too few', '', $name);
}

my $job = 'pii -k pii.key --table people --column c';
until_done("encrypt-column $job --context-column id");
is($node->safe_psql('postgres', 'SELECT count(*) FROM people JOIN ledger USING (id) WHERE people.c <> ledger.c'), 0, 'the old column is as the application left it');
until_done("encrypt-column $job --context-column id --finish");
matches_ledger('every row decrypts to what the application wrote');
is( $node->safe_psql('postgres', q{SELECT bool_and(attnotnull), count(*), (SELECT count(*) FROM pg_class WHERE relname LIKE 'ue\_pending%'),
		(SELECT count(*) FROM pg_constraint WHERE conname LIKE 'ue\_not%')
		FROM pg_attribute JOIN pg_partition_tree('people') ON relid = attrelid WHERE attname = 'c' OR attname LIKE 'ue\_%'}),
	't|3|0|0', 'it is NOT NULL, and nothing of the job is left');

ue_ok('rotate pii -k pii.key');
until_done("reencrypt $job --resume");
matches_ledger('nor does encrypting anew lose a write');
$application->{harness}->signal('INT');
is(finish($application)->{err} =~ s/.*random seed.*\n//r, '', 'the application met no error');
wait_for($node, "count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
is($node->safe_psql('postgres', 'SELECT sum(visits) - (SELECT count(*) FROM visits) FROM people'), '0', 'no write to another column is lost');

is(ue("decrypt-column $job --context-column id --finish")->{status}, 0, 'the way out');
is($node->safe_psql('postgres', 'SELECT count(*) FROM people FULL JOIN ledger USING (id) WHERE people.c IS DISTINCT FROM ledger.c'), 0, 'gives every value back');

done_testing();
