# Streaming and logical replication, half-way through a rotation.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use PostgreSQL::Test::Cluster;

my $primary = new_node('primary');
load_people($primary, 300);
$primary->backup('base');
my $replica = PostgreSQL::Test::Cluster->new('replica');
$replica->init_from_backup($primary, 'base', has_streaming => 1);
$replica->start;

my $subscriber = new_node('subscriber');
$subscriber->safe_psql('postgres', 'CREATE DATABASE full_identity');
$subscriber->safe_psql('full_identity', 'CREATE EXTENSION ue; CREATE TABLE keyless (id int, c ue_ciphertext); CREATE VIEW people AS TABLE keyless');
$subscriber->safe_psql('postgres', 'CREATE TABLE people (id int PRIMARY KEY, c ue_ciphertext)');
$primary->safe_psql('postgres', q{
	CREATE TABLE keyless AS TABLE people;
	ALTER TABLE keyless REPLICA IDENTITY FULL;
	CREATE PUBLICATION postgres FOR TABLE people;
	CREATE PUBLICATION full_identity FOR TABLE keyless});
my %binary = (postgres => 'false', full_identity => 'true');
for my $name (sort keys %binary)
{
	$subscriber->safe_psql($name,
		"CREATE SUBSCRIPTION $name CONNECTION '@{[ $primary->connstr ]} dbname=postgres' PUBLICATION $name WITH (binary = $binary{$name})");
	$subscriber->wait_for_subscription_sync($primary, $name, $name);
}

sub subscribers_have
{
	my ($epochs) = @_;
	for my $name (sort keys %binary)
	{
		$primary->wait_for_catchup($name);
		is(epochs($subscriber, $name), $epochs, "subscription $name has epochs $epochs");
		all_intact($subscriber, 300, 'and every value', $name);
	}
	return;
}

half_rotate($primary);
ue_ok('token -k pii.key -o token');
$primary->safe_psql('postgres', "\\set token `cat token`\nUPDATE keyless SET c = ue_update(:'token', c) WHERE id <= 100");
subscribers_have('0,1');

$primary->wait_for_catchup($replica);
my $on_replica = [ '-d', $replica->connstr('postgres') ];
all_intact($replica, 300, 'a replica has every value');
is($replica->safe_psql('postgres', "SELECT count(ue_decrypt('@{[ slurp_file('pii.key') ]}', c, id::text)) FROM people"), '300', 'and decrypts');
is(ue([ qw(verify -k pii.key), @{$on_replica} ])->{status}, 0, 'and can be verified');
ue_fails([ qw(rotate pii -k pii.key), @{$on_replica} ], '', qr/read-only.*primary/s, 'but not rotated');
$replica->promote;
is(ue([ qw(rotate pii -k pii.key), @{$on_replica} ])->{status} . epochs($replica), '01', 'once promoted, it finishes the rotation');
all_intact($replica, 300, 'and loses nothing');

ue_ok('rotate pii -k pii.key');
subscribers_have('1');

done_testing();
