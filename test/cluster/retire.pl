# Retiring, against a writer that still has the old key.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
load_people($node, 100);
my $stale = ue_ok('encrypt -k pii.key --context 101', 'secret 101');
my $write_stale = "INSERT INTO people VALUES (101, '$stale')";
my $writer = session($node->connstr('postgres'));
my $retire = 'retire pii -k pii.key';
my $waiting = "count(*) > 0 FROM pg_locks WHERE NOT granted";

sub fences
{
	return $node->safe_psql('postgres', q{
		SELECT string_agg(concat_ws(':', conrelid::regclass, epoch, convalidated::text), ' ' ORDER BY 1)
		FROM pg_constraint LEFT JOIN ue_oldest_keys ON true WHERE conname LIKE 'ue_fence%'});
}

ue_ok('rotate pii -k pii.key');
$writer->($write_stale);
ue_fails("$retire --archive old.key", '', qr/Column c of public.people holds 1 value/, 'before: it says where the value is');
ok(fences() eq '' && !-e 'old.key' && key_count('pii.key') == 2, 'and changes nothing');
$writer->('DELETE FROM people WHERE id = 101');

$writer->("BEGIN; $write_stale");
my $job = start([ split q{ }, "ue $retire" ]);
wait_for($node, $waiting);
is($node->safe_psql('postgres', 'SET lock_timeout = 5000; SELECT count(*) FROM people'), '100', 'readers get past a waiting fence');
$writer->('COMMIT');
like(finish($job)->{err}, qr/cannot prove.*public.people holds 1 value/s, 'during: a transaction in flight is caught');
is(fences() . $writer->('UPDATE people SET id = id'), 'people:true', 'and the new fence refuses nothing');
ue_ok('rotate pii -k pii.key');
is(ue($retire)->{status} . fences(), '0people:1:true', 'once that value is rotated, it succeeds');
like($writer->("UPDATE people SET c = '$stale'"), qr/violates check constraint "ue_fence_c_refuses_retired_keys/, 'after: the writer gets an error');

$writer->('CREATE TABLE later (c ue_ciphertext)');
ue_ok('rotate pii -k pii.key');
$writer->("BEGIN; CREATE TABLE unseen AS SELECT '$stale'::ue_ciphertext AS c");
ue_fails($retire, '', qr/open transaction is creating/, 'a table that is being created stops it');
is(join(' ', sort split q{ }, fences()), 'later:1:true people:1:true', 'and the earlier retirement stays');
$writer->('ROLLBACK; DROP TABLE later; CREATE TABLE sooner (c ue_ciphertext); CREATE TABLE later (c ue_ciphertext); BEGIN; SELECT FROM later');
$job = start([ split q{ }, "ue $retire" ]);
wait_for($node, "count(*) = 1 FROM pg_constraint WHERE NOT convalidated");
$node->safe_psql('postgres', "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query LIKE 'CALL %'");
is(finish($job)->{status} . fences(), '1people:1:true', 'a cancel takes the new fences back too');

$job = start([ split q{ }, "ue $retire" ]);
wait_for($node, "count(*) = 1 FROM pg_constraint WHERE NOT convalidated");
$job->{harness}->signal('KILL');
finish($job);
wait_for($node, "count(*) = 0 FROM pg_stat_activity WHERE query LIKE 'CALL %'");
$writer->('ROLLBACK; CREATE TEMPORARY TABLE theirs (c ue_ciphertext)');
ue_fails($retire, '', qr/temporary table of another session/, "another session's temporary table stops it");
$writer->('DROP TABLE theirs');
is(ue($retire)->{status} . join(' ', sort split q{ }, fences()), '0later:2:true people:2:true sooner:2:true', 'what a killed call left is taken up');
$writer->('DROP TABLE sooner');

my $keys = slurp_file('pii.key');
ue_fails("$retire --archive pii.key", '', qr/different files/, 'the archive is not the key file', 2);
write_file('letter', 'Dear reader');
ue_fails("$retire --archive letter", '', qr/not a ue secret key/, 'nor some other file');
ue_ok($_) for 'keygen -k two.key', 'publish two -k two.key', 'keygen -k three.key';
ue_fails("$retire --archive two.key", '', qr/has the current key of "two"/, "nor another keyring's key file");
$writer->("INSERT INTO later SELECT set_byte(c::bytea, 2501, get_byte(c::bytea, 2501) # 128) FROM people LIMIT 1");
like(ue("$retire --archive old.key")->{err}, qr/old keys stay/, 'a value that fails to decrypt keeps the keys in place');
like(ue("$retire --archive three.key")->{err}, qr/three.key holds keys of another keyring/, 'a file that may be such a key file gets a warning');
$writer->('TRUNCATE later');

my @events = events_of("$retire --archive old.key");
for my $event (grep { $events[ $_ - 1 ] =~ /write|rename/ } 1 .. @events)
{
	unlink 'old.key';
	write_file('pii.key', $keys);
	with_faults("FAULT_KILL=$event", "$retire --archive old.key");
	write_file('all.key', slurp_file('pii.key') . (-e 'old.key' ? slurp_file('old.key') : ''));
	is(key_count('all.key'), 3, "killed while archiving, after event $event: no key is lost");
}
ue_ok('rotate pii -k pii.key');
ue_ok("$retire --archive old.key");
is(key_count('pii.key') . key_count('old.key'), '13', 'an archive grows over the epochs');
is(join(' ', sort split q{ }, fences()), 'later:3:true people:3:true', 'and fences do not pile up');
all_intact($node, 101, 'the remaining key opens everything');
is(ue_ok('decrypt -k old.key --context 101', $stale), 'secret 101', 'and the archive opens old copies');

$writer->("CREATE TABLE restored AS SELECT '$stale'::ue_ciphertext AS c");
ue_fails($_, '', qr/-k pii.key -k ARCHIVE/, "$_ says how to reach an archived key") for $retire, 'rotate pii -k pii.key';
like(ue('verify -k pii.key')->{err}, qr/-k pii.key -k ARCHIVE/, 'and so does verify');
$writer->('DROP TABLE restored');
ue_is_calm($retire, 'retiring has no warning');
ue_ok('next -k pii.key');
like(ue($retire)->{err}, qr/warning: .*epoch 3 stays in use.*epoch 4/s, 'unless the rotation to the newest key has not begun');

# The command has read the current key by the time it waits for the table.
sub retire_while
{
	my ($change) = @_;
	ue_ok('publish pii -k pii.key');
	$writer->('BEGIN; LOCK people');
	my $job = start([ 'ue', split(q{ }, $retire), qw(--archive old.key) ]);
	wait_for($node, "count(*) > 0 FROM pg_locks WHERE NOT granted AND relation = 'people'::regclass");
	$writer->("$change; COMMIT") eq '' or die "$change failed";
	return finish($job);
}

my $overtaken = retire_while('DELETE FROM ue_keys WHERE epoch = 4');
like($overtaken->{status} . key_count('pii.key') . $overtaken->{err}, qr/\A12.*has changed meanwhile/s,
	'if the current key is withdrawn meanwhile, the one before stays in the file');
unlike($overtaken->{err}, qr/no value is under/, 'and nothing is claimed');

$overtaken = retire_while(q{CREATE TABLE withdrawn AS SELECT * FROM ue_keys WHERE epoch = 4; DELETE FROM ue_keys WHERE epoch = 4;
	CREATE TABLE unfenced (c ue_ciphertext);
	CREATE FUNCTION put_back() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.ue_keys TABLE public.withdrawn; END';
	CREATE EVENT TRIGGER put_back ON ddl_command_end WHEN TAG IN ('ALTER TABLE') EXECUTE FUNCTION put_back()});
like($overtaken->{status} . key_count('pii.key') . $overtaken->{err}, qr/\A12.*still under/s, 'also if it is back by the end');
$writer->();

done_testing();
