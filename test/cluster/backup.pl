# Dumps, COPY, point-in-time recovery and pg_upgrade, half-way through a rotation.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use PostgreSQL::Test::Cluster;

my $node = new_node('archiving');
load_people($node, 300);
my $stale = ue_ok('encrypt -k pii.key', 'x');
ue_ok("$_ pii -k pii.key") for qw(rotate retire);
$node->backup('before');
half_rotate($node);
is(epochs($node), '1,2', 'the rotation is half done');
$node->safe_psql('postgres', "SELECT pg_create_restore_point('half')");

sub survives
{
	my ($copy, $database, $name) = @_;
	is(epochs($copy, $database), '1,2', "$name: both epochs are there");
	all_intact($copy, 300, "$name: every value decrypts", $database);
	like(($copy->psql($database, "INSERT INTO people VALUES (0, '$stale')"))[2], qr/ue_fence/, "$name: the fence holds");
	ue_ok([ $_, qw(pii -k pii.key -d), $copy->connstr($database) ]) for qw(rotate retire);
	is(epochs($copy, $database) . '/' . $copy->safe_psql($database, "SELECT count(*) FROM pg_constraint WHERE conname LIKE 'ue_fence%'"),
		'2/1', "$name: the rotation can be finished");
	all_intact($copy, 300, "$name: and loses nothing", $database);
	return;
}

$node->safe_psql('postgres', 'CREATE ROLE reader LOGIN; GRANT SELECT ON people TO reader; CREATE DATABASE plain; CREATE DATABASE custom');
system_or_bail(qw(pg_dump -U reader -f plain.sql));
system_or_bail(qw(psql -Xq -v ON_ERROR_STOP=1 -d plain -f plain.sql));
survives($node, 'plain', "a non-superuser's plain dump");
system_or_bail(qw(pg_dump -Fc -f custom.dump));
system_or_bail(qw(pg_restore -e -j 2 -d custom custom.dump));
survives($node, 'custom', 'a custom dump');

for my $format (qw(text binary))
{
	$node->safe_psql('postgres', "\\copy people TO copied (FORMAT $format)");
	$node->safe_psql('plain', "CALL ue_unretire('pii'); TRUNCATE people;\n\\copy people FROM copied (FORMAT $format)");
	all_intact($node, 300, "$format COPY", 'plain');
}

$node->safe_psql('postgres', 'CREATE TABLE after_the_point (); SELECT pg_switch_wal()');
$node->stop;
my $recovered = PostgreSQL::Test::Cluster->new('recovered');
$recovered->init_from_backup($node, 'before', has_restoring => 1, standby => 0);
$recovered->append_conf('postgresql.conf', "recovery_target_name = half\nrecovery_target_action = promote\narchive_mode = off");
$recovered->start;
wait_for($recovered, 'NOT pg_is_in_recovery()');
is($recovered->safe_psql('postgres', "SELECT to_regclass('after_the_point')"), '', 'recovery stopped at the point');
survives($recovered, 'postgres', 'point-in-time recovery');

my $upgraded = PostgreSQL::Test::Cluster->new('upgraded');
my $bindir = $node->config_data('--bindir');
$upgraded->init(extra => [ '--encoding=UTF8', '--no-locale' ]);
system_or_bail('pg_upgrade', '--no-sync', '-b', $bindir, '-B', $bindir, '-d', $node->data_dir, '-D', $upgraded->data_dir,
	'-s', $upgraded->host, '-p', $node->port, '-P', $upgraded->port);
$upgraded->start;
survives($upgraded, 'postgres', 'pg_upgrade');
is($upgraded->safe_psql('postgres', q{SELECT count(*) FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = 'ue_tag[]'::regtype AND deptype = 'e'}),
	1, 'ue_tag[] is still a member, so postgres_fdw ships lookups');

done_testing();
