# The nightly job, the check, and what both leave for a program or an auditor to read.
use strict;
use warnings;

use JSON::PP qw(decode_json);
use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main');
my @rotate = qw(rotate pii -k pii.key);

sub sql
{
	my ($statement) = @_;
	return $node->safe_psql('postgres', $statement);
}

sub nightly
{
	my ($backup, @more) = @_;
	my $job = ue([ @rotate, qw(--if-older-than 90d --backup), $backup, '--quiet', @more ]);
	return $job->{status} == 0 && "$job->{out}$job->{err}" eq '' ? ue('retire pii -k pii.key --quiet') : $job;
}

sub state_after
{
	my ($job) = @_;
	return join ' ', "$job->{status}$job->{out}" . ($job->{status} == 0 ? $job->{err} : ''), key_count('pii.key'),
	  sql('SELECT max(epoch) FROM ue_keys'), epochs($node);
}

sub age_to
{
	my ($age) = @_;
	return sql("UPDATE ue_keys SET published_at = now() - interval '$age'");
}

sub json_of
{
	my ($arguments) = @_;
	my $job = ue("$arguments --json");
	my $object = decode_json($job->{out});
	die "ok differs from the exit status: $job->{out}" if !!$object->{ok} != ($job->{status} == 0);
	return $object;
}

sub fields
{
	my ($object, @names) = @_;
	return join ' ', map { $_ // 'null' } @{$object}{@names};
}

ue_ok('keygen -k pii.key --suite ue128-module');
load_people($node, 200);
age_to('89 days 23 hours');
sql(q{SELECT format('CREATE TABLE boast (i int CONSTRAINT ue_fence_i_needs_epoch_9_of_%s CHECK (true))', keyring) FROM ue_keys \gexec});
like(ue_ok('status'), qr/No key is retired/, "the status takes no constraint's name for a retirement");
is(state_after(nightly('touch called')) . (-e 'called' // ''), '0 1 0 0', 'a young key is left alone, in silence');
like(ue_ok('status --max-age 90d'), qr/"pii" is at epoch 0, which is 89 days old. No key is retired/, 'and passes the check');
age_to('90 days');
like(ue('status --max-age 2160h')->{err}, qr/"pii" is overdue: its current key is 90 days old/, 'an old one does not');

my $job = nightly('echo no space >&2; false');
is(state_after($job), '1 2 0 0', 'a failed backup leaves the new key unpublished');
like($job->{err}, qr/Rotating to.*no space.*backup command failed with status 1/s, 'and then --quiet shows all');
is(sql("SELECT ue_epoch('@{[ ue_ok('encrypt -k pii.key', 'x') =~ s/\n//r ]}')"), 0, 'no writer uses that key');
is(state_after(nightly('kill -9 $$')), '1 2 0 0', 'a rerun adds no key, and waits for the backup too');
ue_fails($_, '', qr/still awaits its backup/, "so does ue $_") for "@rotate", "@rotate -k pii.key --resume", 'publish pii -k pii.key';
$job = start([ 'ue', @rotate, qw(--quiet --backup), 'echo hanging >&2; kill $PPID' ]);
like(finish($job)->{status} . $job->{err}, qr/\A143Rotating.*hanging/s, 'a quiet job that is terminated shows what it held back');
age_to('1 day');
is(state_after(nightly(q{cp pii.key saved.key; cat pii.key; echo noise >&2; psql -XAtc 'SELECT max(epoch) FROM ue_keys' >seen})),
	'0 2 1 1', 'the job finishes that rotation, due or not');
is(key_count('saved.key') . slurp_file('seen'), "20\n", 'the backup had the key before it was published');
unlike(slurp_file('pii.key'), qr/staged|awaits/, 'and the key file has lost its marks');
rename 'saved.key', 'pii.key';
is(state_after(nightly('true')) . slurp_file('pii.key') =~ /staged/, '0 2 1 1', 'the job removes them from a restored copy too');
{
	local $ENV{UE_UNWRAP} = 'cat';
	like(nightly('true')->{err}, qr/cannot rotate on a schedule/, 'a job that could not change its key file fails before it is due');
}
my $history = sql('TABLE ue_history');
is(state_after(nightly('false')) . sql('TABLE ue_history'), "0 2 1 1$history", 'the next night does nothing');
like(ue_ok('status'), qr/The keys before epoch 1 are retired/, 'the status shows the retirement');

ue_ok('next -k pii.key --staged');
is(state_after(nightly('true')), '0 3 1 1', 'a key that was staged by hand waits until it is due');
age_to('100 days');
is(state_after(nightly('true', qw(-j 4))), '0 3 2 2', 'and is then used');
is(sql(q{SELECT action, old_epoch, rotated, n_values, remaining, outcome FROM ue_history WHERE epoch = 2}),
	"publish|1||||done\nrotate|1|200|200|0|done\nretire|1||200|0|done", 'four jobs are one rotation');

my $holder = session($node->connstr('postgres'));
$holder->('BEGIN; SELECT FROM people WHERE id = 7 FOR UPDATE');
my $result = json_of("@rotate");
$holder->();
is(fields($result, qw(action epoch rotated reencrypted remaining)), 'started 3 199 0 1', 'the JSON of an incomplete rotation');
like($result->{errors}[0], qr/still has 1 value/, 'has its errors');
is(sql(q{SELECT rotated, remaining, outcome FROM ue_history WHERE epoch = 3 AND action = 'rotate'}), '199|1|incomplete', 'its passes are one row too');
like(ue('status --max-age 90d')->{err}, qr/column c of public.people has 1 value of epoch 2, behind/, 'the check finds the value');
is(fields(json_of('retire pii -k pii.key'), qw(epoch fenced)), '3 null', 'the JSON of a failed retirement');
ue_ok('next -k pii.key --staged');
is(state_after(nightly('true')), '0 5 3 3', 'the job finishes the rotation, and starts none to the staged key');
is(fields(json_of("@rotate --if-older-than 1h"), qw(name action epoch rotated remaining old_envelopes)), 'pii none 3 0 0 null', 'the JSON of a quiet night');
is(fields(json_of('retire pii -k pii.key --archive old.key'), qw(epoch fenced archived)), '3 1 3', 'of a retirement');
is(join(' ', sort keys %{ json_of('rotate pii -k absent.key') }), join(' ', sort keys %{$result}), 'and an early failure has the same fields');

sql(q{CREATE TABLE notes AS SELECT ue_encrypt(ue_current_key('pii'), 'x', envelope => i <= 3) AS body FROM generate_series(1, 5) i});
like(ue_ok('status'), qr/Column body of public.notes holds 3 envelopes, 0 with an old data key/, 'the status shows envelopes');
my $named = qr/column body of public.notes has 3 envelopes with an old data key.*ue reencrypt/s;
$job = ue("@rotate --new -j 2 --json");
is(fields(decode_json($job->{out})->{old_envelopes}[0], qw(relation attribute n_values)), 'public.notes body 3', 'and so does the JSON');
ok($job->{err} =~ $named && $job->{err} !~ /people/, 'after a leak, the rotation names their column alone');
like(ue('retire pii -k pii.key')->{err}, $named, 'as does the retirement');
ue_ok('reencrypt pii -k pii.key --table notes --column body');
is(fields(decode_json(ue_ok('status --json'))->[0], qw(relation n_envelopes n_rotated_envelopes current_epoch retired_below)),
	'public.notes 3 0 5 5', 'until they are encrypted anew');

sql('CREATE ROLE watcher LOGIN IN ROLE pg_monitor');
is(join(' ', map { ue("status -d user=watcher $_")->{status} } '', '--max-age 90d'), '0 1', 'the check fails for a table that is closed to it');
is($node->safe_psql('postgres', 'SET ROLE watcher; SELECT count(published_at) FROM ue_keys'), 5, 'though such a role gets the ages');
sql(q{CREATE TABLE nameless AS SELECT ue_encrypt('} . ue_ok('keygen -k other.key') . ue_ok('pubkey -k other.key') . q{', 'x')});
like(ue('status --max-age 90d')->{err}, qr/no name here, and so no age/, 'and for a keyring without a name');
sql('DROP TABLE nameless; CREATE DATABASE empty');
$node->safe_psql('empty', 'CREATE EXTENSION ue');
is(ue('status --max-age 90d -d empty')->{status}, 1, 'and for a database without a key');

ue_ok('next -k old.key');
$job = ue('verify -k old.key');
is($job->{status} . ($job->{out} =~ tr/\n//), '112', 'verify lists five rows and a count for each column');
like($job->{out}, qr/public.people, column c: missing key: 200 values/, 'with the cause');
$result = json_of('verify -k old.key');
is(join(' ', fields($result, qw(checked failed complete)), map { fields($_, qw(relation cause n_values)) . q{ } . @{ $_->{rows} } } @{ $result->{failures} }),
	'205 205 1 public.notes missing_key 5 5 public.people missing_key 200 200', 'and its JSON has the other rows');

my $slow = start([ 'ue', @rotate, qw(--max-rate 100 --batch-size 10) ]);
wait_for($node, "count(*) = 1 FROM ue_progress WHERE state = 'running' AND rotated > 0");
is(nightly('true')->{status} . finish($slow)->{status} . sql(q{SELECT count(*), sum(rotated) FROM ue_history WHERE action = 'rotate' AND epoch = 6}),
	'002|205', 'two runs at once have a row each, and share the values');

# A dry run ends with the plan's last query.  A real one goes on to add its key.
my $planned = stopped_at(scalar(() = with_faults('FAULT_TRACE=1', "@rotate --dry-run")->{err} =~ /^event: /mg), "@rotate");
is(ue([ @rotate, qw(--backup false) ])->{status} . resume($planned)->{status}, '11', "a run does not take over another's key whose backup failed");
ue_ok([ @rotate, qw(--backup true) ]);

ue_fails([ @rotate, '--if-older-than', $_ ], '', qr/needs a whole number/, "the age '$_' is refused", 2) for '', qw(90 d -1d 1.5d 3m 9999999999d);
ue_fails([ @rotate, '--backup', q{ } ], '', qr/needs a command/, 'as is an empty backup', 2);
ue_fails("@rotate --if-older-than 1d --new", '', qr/not both/, 'and --new beside an age', 2);
is(ue("@rotate --ba 10 --j 2 --dry-run")->{status}, 0, 'the abbreviations of earlier releases still work');
ue_fails([ @rotate, '--backup', 'mv pii.key moved.key' ], '', qr/pii.key/, 'a backup that takes the key file away stops the rotation');
rename 'moved.key', 'pii.key';
all_intact($node, 200, 'every value is intact');

done_testing();
