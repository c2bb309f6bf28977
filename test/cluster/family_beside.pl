# A change of family disturbs an application no more than a token does, and one row costs only itself.
use strict;
use warnings;

use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
my $sql = session($node->connstr('postgres'));
my $application = session($node->connstr('postgres'));
my @suites = qw(ue128-aes ue128-module);

# The arguments of a rotation to the other family.
sub change
{
	my @options = @_;
	@suites = reverse @suites;
	return (qw(rotate pii -k pii.key --new --suite), $suites[0], @options);
}

sub rows_behind
{
	return $sql->("SELECT string_agg(id::text, ',') FROM people WHERE ue_suite(c) <> '$suites[0]'");
}

ue_ok("keygen -k pii.key --suite $suites[0]");
load_people($node, 30);

$sql->(q{CREATE TABLE tally AS SELECT 0 AS n;
	CREATE FUNCTION count_it() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE tally SET n = n + 1; RETURN NEW; END';
	CREATE TRIGGER count_it BEFORE UPDATE ON people FOR EACH ROW WHEN (NEW.id = 3) EXECUTE FUNCTION count_it()});
$application->('BEGIN; UPDATE tally SET n = 0');
my $job = start([ 'ue', change() ]);
wait_for($node, "count(*) > 0 FROM pg_stat_activity WHERE wait_event_type = 'Lock'
	OR (SELECT count(*) FROM people WHERE ue_epoch(c) = 1) > 0");
is($application->(q{SET LOCAL lock_timeout = '500ms'; UPDATE people SET id = id WHERE id = 1; COMMIT}), '',
	"while a trigger waits for the application, the batch's other rows are free");
is(finish($job)->{status} . rows_behind(), '0', 'and the rotation comes back for that row');
$sql->('DROP TRIGGER count_it ON people');

$sql->(q{ALTER DATABASE postgres SET default_transaction_isolation = serializable});
$application->('BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT count(*) FROM people');
is(ue([ change() ])->{status} . $application->('INSERT INTO people VALUES (100, NULL); COMMIT'), '0', 'it aborts no serializable transaction');
$sql->('ALTER DATABASE postgres RESET ALL; DELETE FROM people WHERE id = 100');

$sql->('CLUSTER people USING people_pkey; ALTER TABLE people ADD CONSTRAINT stuck CHECK (id <> 1) NOT VALID');
my $stuck = ue([ change(qw(--batch-size 1)) ]);
like("$stuck->{status} @{[ rows_behind() ]} $stuck->{err}", qr/\A1 1 .*violates.*could not store ctid \(0,1\)/s, 'a row that is refused holds up no other');
$sql->('ALTER TABLE people DROP CONSTRAINT stuck');
ue_ok('rotate pii -k pii.key');

$sql->(q{CREATE TABLE lists AS SELECT array_agg(ue_encrypt(ue_current_key('pii'), i::text)) AS a FROM generate_series(1, 100) i;
	UPDATE tally SET n = 0; CREATE TRIGGER count_it BEFORE UPDATE ON lists FOR EACH ROW EXECUTE FUNCTION count_it()});
is(ue([ change(qw(--batch-size 10)) ])->{status} . $sql->('TABLE tally'), '01', 'an array that is longer than a batch is written once');
$sql->('DROP TABLE lists');

my $slow = start([ 'ue', change(qw(--max-rate 1)) ]);
wait_for($node, "count(*) > 0 FROM people WHERE ue_suite(c) = '$suites[0]'");
ue([ change() ]);
like(finish($slow)->{err}, qr/warning: .*values .*later key/, 'a rotation that another one has overtaken says so');

$sql->(q{ALTER FUNCTION ue_replace_spent RENAME TO set_aside;
	CREATE FUNCTION ue_replace_spent(regclass, int8, int8, ue_ciphertext[], ue_ciphertext[]) RETURNS int8 LANGUAGE sql AS 'SELECT 1 / ($2 - $2)'});
my $refused = ue([ change() ]);
like("$refused->{status} $refused->{err}", qr/\A1 (?!.*ctid).*division by zero/s, "a whole table's failure is not blamed on its rows");
$sql->('DROP FUNCTION ue_replace_spent; ALTER FUNCTION set_aside RENAME TO ue_replace_spent');
ue_ok('rotate pii -k pii.key');
all_intact($node, 30, 'every value is intact');

$sql->(q{CREATE TABLE damaged AS SELECT c, overlay(c::bytea PLACING '\xffffffffffffffff' FROM 300)::ue_ciphertext AS "C 2" FROM people WHERE id = 1});
like(ue([ change() ])->{err}, qr/stopped encrypting anew at ctid \(0,1\) of public.damaged, column "C 2".*ue verify/s, 'a damaged value is named with its column');

done_testing();
