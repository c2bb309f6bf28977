# Lookups and uniqueness under a write load, through every stage of both kinds of rotation.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes;
use UeTest qw(:all);

my $node = new_node('main');
ue_ok($_) for 'keygen -k pii.key --search', 'publish pii -k pii.key';

# The application runs in the server, so that pgbench can drive it.  Table client is its key file.
sub hand_out_keys
{
	my @lines = grep { /^UE/ } split /\n/, slurp_file('pii.key');
	my @epochs = ue_ok('inspect pii.key') =~ /epoch (\d+)/g;
	$node->safe_psql('postgres', "BEGIN; DELETE FROM client; INSERT INTO client VALUES "
		  . join(',', map { "($epochs[$_], '$lines[$_]')" } 0 .. $#lines) . '; COMMIT');
	return;
}

$node->safe_psql('postgres', q{
	CREATE TABLE client (epoch bigint, line text);
	CREATE TABLE people (id int PRIMARY KEY, c ue_searchable, visits int DEFAULT 0);
	CREATE UNIQUE INDEX ON people (ue_tag(c));
	CREATE TABLE requests (outcome text);
	CREATE FUNCTION sealed(n int, context int) RETURNS ue_ciphertext LANGUAGE sql RETURN (
		SELECT ue_encrypt_searchable(line::ue_secret_key, 'secret ' || n, 'a:casefold', context::text) FROM client
		WHERE epoch <= (SELECT max(epoch) FROM ue_keys) ORDER BY epoch DESC LIMIT 1);
	CREATE VIEW held AS SELECT string_agg(line, E'\n')::ue_secret_key AS keys, int8range(min(epoch), max(epoch), '[]') AS epochs FROM client;
	CREATE FUNCTION find(n int) RETURNS int[] LANGUAGE sql STABLE RETURN ARRAY(
		SELECT id FROM people WHERE ue_tag(c) = ANY ((SELECT ue_lookup('pii', ue_tags(keys, 'SECRET ' || n, 'a:casefold'), epochs) FROM held)::ue_tag[]));
	CREATE FUNCTION request(n int, action int) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
		IF find(n) <> ARRAY[n] THEN
			RETURN 'missed';
		ELSIF action = 0 THEN
			UPDATE people SET c = sealed(n, n) WHERE id = n;
		ELSIF action = 1 AND (SELECT count(DISTINCT ue_tags(line::ue_secret_key, '', 'a')) FROM client) = 1 THEN
			INSERT INTO people VALUES (-n, sealed(n, -n)) ON CONFLICT (ue_tag(c)) DO NOTHING;
		ELSE
			UPDATE people SET visits = visits + 1 WHERE id = n;
		END IF;
		RETURN 'found';
	EXCEPTION WHEN SQLSTATE 'UE001' THEN
		RETURN 'refused';
	END $$});
hand_out_keys();
$node->safe_psql('postgres', 'INSERT INTO people SELECT i, sealed(i, i) FROM generate_series(1, 400) i; ANALYZE');
write_file('application.sql', "\\set n random(1, 400)\n\\set action random(0, 9)\nINSERT INTO requests SELECT request(:n, :action);\n");
my $application = start([qw(pgbench -n -c 3 -R 100 -T 280 --random-seed 1 -f application.sql)]);

# What became of the requests since the last call, and of some more.
sub outcomes
{
	wait_for($node, 'count(*) > ' . ($node->safe_psql('postgres', 'SELECT count(*) FROM requests') + 20) . ' FROM requests');
	return $node->safe_psql('postgres', q{WITH seen AS (DELETE FROM requests RETURNING *) SELECT string_agg(DISTINCT outcome, ',') FROM seen});
}

for my $option ('', '--new-tags')
{
	my $kind = $option || 'ordinary';
	ue_ok("next -k pii.key --staged $option");
	hand_out_keys();
	is(outcomes(), 'found', "$kind: with a staged key");
	half_rotate($node);
	is(outcomes() . ' ' . (epochs($node) =~ tr/,//), 'found 1', "$kind: half way");
	ue_ok('rotate pii -k pii.key --resume -j 2 --batch-size 20');
	is(outcomes(), 'found', "$kind: when it is done");
	ue_ok('retire pii -k pii.key --archive old.key');
	hand_out_keys();
	is(outcomes(), 'found', "$kind: without the old key");
}

ue_ok($_) for 'next -k pii.key --new-tags', 'token -k pii.key -o token';
hand_out_keys();
ue_ok('publish pii -k pii.key');
outcomes();
$node->safe_psql('postgres', "\\set token `cat token`\nUPDATE people SET c = ue_update(:'token', c)");
is(outcomes(), 'found', 'through the plain UPDATE');

ue_ok('rotate pii -k pii.key --new --new-tags');
like(outcomes(), qr/\A(found,)?refused\z/, 'a client that lags is refused, and never misses');
hand_out_keys();
outcomes();
is(outcomes(), 'found', 'until it has the key');

$application->{harness}->signal('TERM');
unlike(finish($application)->{err}, qr/error|abort/i, 'no request failed');
all_intact($node, 400, 'every value is there, once');
is(ue('verify -k pii.key')->{status}, 0, 'with the right tag');

# Between adding a key and publishing it, for the clients that share the command's file.
my $last_published = 'SELECT extract(epoch FROM max(published_at)) FROM ue_keys';
my @events = events_of('rotate pii -k pii.key');
my ($published, $earlier_file) = ($node->safe_psql('postgres', $last_published), slurp_file('pii.key'));
cmp_ok($published - (Time::HiRes::stat('pii.key'))[9], '>', 0.2, 'lookups that are on their way get time to arrive');
my $job = stopped_at(1 + (grep { $events[$_] eq 'rename' } 0 .. $#events)[0], 'rotate pii -k pii.key');
my $written = ue_ok('encrypt -k pii.key', 'meanwhile');
write_file('pii.key', $earlier_file);
like(resume($job)->{status} . $job->{err}, qr/\A1.*has been put back/s, 'a file that is replaced meanwhile stops the rotation');
is($node->safe_psql('postgres', $last_published), $published, 'before the key is published');
like(ue_ok('decrypt -k pii.key', $written), qr/\Ameanwhile$/, 'and what a writer has stored under that key still opens');

done_testing();
