# Published keys and their owners, through dumps and logical replication.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('publisher');
my $subscriber = new_node('subscriber');
my $keys = q{SELECT string_agg(epoch || ':' || owner, ' ' ORDER BY epoch) FROM ue_keys};
my $admin = getpwuid $<;
$node->safe_psql('postgres', q{CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN;
	GRANT CREATE ON SCHEMA public TO alice; GRANT EXECUTE ON FUNCTION ue_publish TO alice});
{
	local $ENV{PGUSER} = 'alice';
	load_people($node, 10);
	ue_ok("$_ pii -k pii.key") for qw(rotate retire);
}

sub new_database
{
	my ($name) = @_;
	$node->safe_psql('postgres', "CREATE DATABASE $name OWNER bob");
	$node->safe_psql($name, 'CREATE EXTENSION ue; GRANT EXECUTE ON FUNCTION ue_publish TO PUBLIC');
	return;
}

system_or_bail(qw(pg_dump -Fc -f dump));
new_database('owned');
my $job = capture([qw(pg_restore -1 -O -x --no-comments -U bob -d owned dump)]);
is("$job->{status}$job->{err}", '0', "a database's owner restores a dump");
is($node->safe_psql('owned', $keys), '0:bob 1:bob', 'and owns its names');
is($node->safe_psql('owned', q{SELECT string_agg(concat_ws(':', action, role, restored_by), ' '), bool_and((SELECT fenced FROM ue_status())) FROM ue_history}),
	'publish:alice:bob publish:alice:bob rotate:alice:bob retire:alice:bob|t', 'with its retirement, and a history that says who restored it');
is(ue([ qw(rotate pii -k pii.key --resume -d), 'dbname=owned user=bob' ])->{status}, 0, 'and can rotate');
all_intact($node, 10, 'every value is intact', 'owned');

new_database('published');
ue_ok([ qw(publish pii -k pii.key -d), 'dbname=published user=bob' ]);
$node->safe_psql('published', 'CREATE TABLE people (id int, c ue_ciphertext)');
like(capture([qw(pg_restore -a -t ue_events -U bob -d published dump)])->{err}, qr/ERROR: .*has a history of its own/s,
	'once a key is published, such a role is told that it cannot restore a history');
$job = capture([qw(pg_restore -1 --data-only -d published dump)]);
is("$job->{status}$job->{err}", '0', 'data is restored where the key is published already');
is($node->safe_psql('published', $keys), '0:bob 1:bob', 'which keeps its owner');

$node->safe_psql('postgres', 'ALTER ROLE alice RENAME TO alicia; CREATE ROLE alice LOGIN; CREATE DATABASE renamed');
system_or_bail(qw(pg_dump -Fc -f dump));
system_or_bail(qw(pg_restore -1 -d renamed dump));
$node->safe_psql('postgres', 'CREATE DATABASE keys_first');
system_or_bail(qw(pg_restore -1 -s -d keys_first dump));
system_or_bail(qw(pg_restore -1 -a -d keys_first dump -t), $_) for qw(people ue_keys ue_key_owners);
for my $database (qw(postgres renamed keys_first))
{
	ue_fails([ qw(retire pii -k pii.key -d), "dbname=$database user=alice" ], '', qr/belongs to role "alicia"/, "$database: a namesake owns nothing");
	is(ue([ qw(retire pii -k pii.key -d), "dbname=$database user=alicia" ])->{status}, 0, 'the renamed role does');
}
$node->safe_psql('keys_first', 'ALTER TABLE ue_keys DISABLE TRIGGER ALL; ALTER TABLE ue_keys ENABLE TRIGGER ALL');
is($node->safe_psql('keys_first', 'SET session_replication_role = replica; INSERT INTO ue_keys TABLE ue_keys; SELECT count(*) FROM ue_keys'),
	2, 'the guards outlast pg_restore --disable-triggers');

$node->safe_psql('published', q{CREATE ROLE carol; UPDATE ue_keys SET owner = 'carol'; DROP ROLE carol; CREATE ROLE carol; CREATE DATABASE orphaned});
system_or_bail(qw(pg_dump -Fc -f orphaned.dump published));
system_or_bail(qw(pg_restore -1 -d orphaned orphaned.dump));
like(($node->psql('orphaned', "SET ROLE carol; CALL ue_unretire('pii')"))[2], qr/must be owner/, "a dropped role's namesake gains nothing by a restore");
$subscriber->safe_psql('postgres', 'CREATE DATABASE no_roles');
is(capture([ qw(pg_restore -1 -O -x dump -d), $subscriber->connstr('no_roles') ])->{status}, 0, 'a dump restores where its roles are missing');

$node->safe_psql('postgres', 'CREATE ROLE installer SUPERUSER; CREATE DATABASE handed_on');
is(($node->psql('handed_on', 'SET ROLE installer; CREATE EXTENSION ue; RESET ROLE; REASSIGN OWNED BY installer TO bob; ALTER ROLE installer NOLOGIN NOSUPERUSER'))[2],
	'', 'the role that installed ue can hand it on');
is($node->safe_psql('handed_on', 'SELECT bool_and(rolsuper) FROM pg_event_trigger JOIN pg_proc p ON p.oid = evtfoid JOIN pg_roles r ON r.oid = proowner'),
	't', "and its heir gets no event trigger's function");
is(ue('publish pii -k pii.key -d handed_on')->{status}, 0, 'ue works there');
$node->safe_psql('postgres', 'CREATE DATABASE handed_back');
$node->command_ok([ 'sh', '-c', 'pg_dump -Fc handed_on | pg_restore -1 -d handed_back' ], 'and its dump restores');

$subscriber->safe_psql('postgres', 'CREATE TABLE people (id int PRIMARY KEY, c ue_ciphertext)');
ue_ok([ qw(publish pii -k pii.key -d), $subscriber->connstr('postgres') ]);
$node->safe_psql('postgres', 'CREATE PUBLICATION everything FOR ALL TABLES');
$subscriber->safe_psql('postgres', "CREATE SUBSCRIPTION everything CONNECTION '@{[ $node->connstr ]} dbname=postgres' PUBLICATION everything WITH (binary)");
$subscriber->wait_for_subscription_sync($node, 'everything');
ue_ok('next -k pii.key');
ue_ok([ qw(publish pii -k pii.key -d), $subscriber->connstr('postgres') ]);
ue_ok([ qw(rotate pii -k pii.key -d), 'user=alicia' ]);
$node->wait_for_catchup('everything');
is(epochs($subscriber), '2', 'replication of all tables goes on where both sides have published');
is($subscriber->safe_psql('postgres', $keys), "0:$admin 1:$admin 2:$admin", "and the subscriber's name stays with its owner");
ue_ok([ qw(retire pii -k pii.key -d), 'user=alicia' ]);
$node->wait_for_catchup('everything');
is($subscriber->safe_psql('postgres', q{SELECT string_agg(DISTINCT action, ' '), (SELECT count(*) FROM ue_oldest_keys) FROM ue_history}),
	'publish|0', "it takes neither the publisher's history nor its retirements for its own");
all_intact($subscriber, 10, 'every value is intact');

done_testing();
