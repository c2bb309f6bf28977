# PgBouncer in transaction mode.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use Cwd qw(getcwd);
use Time::HiRes qw(sleep);

my $node = new_node('main');
load_people($node, 300);
$node->safe_psql('postgres', 'CREATE ROLE app LOGIN SUPERUSER');
my $sockets = PostgreSQL::Test::Utils::tempdir_short();
write_file('users', qq{"app" ""\n});
write_file('pgbouncer.ini', <<"END");
[databases]
postgres = host=@{[ $node->host ]} port=@{[ $node->port ]} pool_size=1
[pgbouncer]
unix_socket_dir = $sockets
listen_port = 6432
pool_mode = transaction
auth_type = trust
auth_file = @{[ getcwd() ]}/users
END
my $pooler = start([qw(pgbouncer -q pgbouncer.ini)]);
END { local $?; $pooler->{harness}->kill_kill if $pooler; }
for (1 .. 300) { sleep 0.1 if !-S "$sockets/.s.PGSQL.6432"; }
my $pooled = "host=$sockets port=6432 user=app dbname=postgres";
my ($first, $second) = map { session($pooled) } 1, 2;
my $state = q{SELECT pg_backend_pid(), ue_rotating(), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'),
	(SELECT count(*) FROM pg_settings WHERE source = 'session')};
my $before = $first->($state);
is($second->($state), $before, 'two clients share one backend');

my $decrypt = "SELECT ue_decrypt(:'key', c, '1') FROM people WHERE id = 1";
is($first->("\\set key `cat pii.key`\n$decrypt"), 'secret 1', 'the first client decrypts');
# The real key's name with another seed, and a checksum to match.
like($second->(<<"END"), qr/fails authentication/, 'the second gains nothing by naming the same key');
	SELECT (forged || substr(sha256(forged), 1, 16))::ue_secret_key AS key
	FROM (SELECT '\\xf57501'::bytea || substr(ue_current_key('pii')::bytea, 4, 30) || sha256('a guess')) f (forged) \\gset
	$decrypt
END
my $mask = "SELECT DISTINCT substr(ue_encrypt(ue_current_key('pii'), 'x')::bytea, 49, 16) FROM generate_series(1, 70)";
my %masks = map { $_ => 1 } map { split /\n/, $_->($mask) } $first, $second;
is(scalar keys %masks, 140, 'and gets masks of its own');

half_rotate($node);
my $job = ue([ qw(rotate pii -k pii.key -j 2 -d), $pooled ]);
is($job->{status} . epochs($node), '01', 'ue rotate works through it') or diag($job->{err});
is(ue([ qw(retire pii -k pii.key --archive old.key -d), $pooled ])->{status}, 0, 'as do verify and retire');
is(ue([ $_, qw(pii -k pii.key --table people --column c --context-column id --finish -d), $pooled ])->{status}, 0, "and $_")
  for qw(decrypt-column encrypt-column);
is($second->($state), $before, 'no lock or setting carries over');
all_intact($node, 300, 'every value is intact');

# With MAC keys, the second client is someone who can write rows.
ue_ok([ qw(rotate pii -k pii.key --authenticate --suite ue128-module -d), $pooled ]);
ue_ok([ qw(rotate pii -k pii.key -d), $pooled ]);
ue_ok('pubkey -k pii.key --writer -o writer.key');
is($first->("\\set writer `cat writer.key`\nSELECT ue_epoch(ue_encrypt(:'writer', 'x'))"), '3', "the first client encrypts with the writer's key");
like($second->("SELECT ue_encrypt(ue_current_key('pii'), 'x')"), qr/cannot encrypt/, 'which the published key does not find');
like($second->(<<'END'), qr/cannot encrypt/, 'not even within one statement');
	\set writer `cat writer.key`
	SELECT ue_encrypt(k, 'x') FROM (VALUES (:'writer'), (ue_current_key('pii'))) v (k)
END
$second->('SET log_parameter_max_length_on_error = -1');
ue_fails([ qw(rotate pii -k pii.key -d), $pooled ], undef, qr/log_parameter_max_length_on_error is not 0/,
	'ue rotate sends no token to a session where a trigger could read it');
is(key_count('pii.key'), 3, 'and adds no key');
all_intact($node, 300, 'every value is intact');
$_->() for $first, $second;

done_testing();
