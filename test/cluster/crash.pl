# The client, the server and the disk fail in the midst of a rotation.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $full_disk = PostgreSQL::Test::Utils::tempdir() . '/full';
my $node = do {
	local @ENV{qw(LD_PRELOAD FAULT_DISK)} = ("$source/build/faults.so", $full_disk);
	new_node('main', 'restart_after_crash = on', 'min_wal_size = 32MB', 'wal_recycle = off');
};
load_people($node, 400);
my $rotate = 'rotate pii -k pii.key';

sub idle
{
	wait_for($node, "count(*) = 0 FROM pg_stat_activity WHERE application_name = 'ue'");
	return;
}

sub completes_same_rotation
{
	my ($name) = @_;
	my $epoch = key_count('pii.key') - 1;
	is(ue($rotate)->{status} . '/' . epochs($node), "0/$epoch", "$name: running it again completes the same rotation");
	return;
}

{
	delete local $ENV{PGAPPNAME};
	my @events = events_of($rotate);
	cmp_ok(scalar @events, '>', 15, 'a rotation has many steps');
	for my $event (1 .. @events)
	{
		my $before = epochs($node);
		my $status = with_faults("FAULT_KILL=$event", $rotate)->{status};
		idle();
		my $was_done = epochs($node) eq $before + 1;
		all_intact($node, 400, "killed ($status) after event $event, $events[$event - 1]: nothing is lost");
		is(ue($was_done ? "$rotate --resume" : $rotate)->{status} . '/' . epochs($node),
			'0/' . ($before + 1), 'and running it again completes the same rotation');
	}
}

my $before = epochs($node);
my @statuses = map { finish($_)->{status} } map { start([ split(q{ }, "ue $rotate"), qw(--max-rate 100 --batch-size 20) ]) } 1, 2;
is("@statuses/" . epochs($node), '0 0/' . ($before + 1), 'two commands at once do one rotation');

my $kill_backend = sub { kill 'KILL', $node->safe_psql('postgres', "SELECT pid FROM ue_progress WHERE state = 'running'") };
my $logged_before_kill = -s $node->logfile;
is(half_rotate($node, $kill_backend)->{status}, 1, 'the server is killed in mid-sweep');
# A query could come before the postmaster has noticed, or break its pipe while the server recovers.
$node->wait_for_log(qr/ready to accept connections/, $logged_before_kill);
like(epochs($node), qr/,/, 'half-way');
all_intact($node, 400, 'nothing is lost');
completes_same_rotation('after the crash');

$node->safe_psql('postgres', q{
	INSERT INTO people SELECT i, ue_encrypt(ue_current_key('pii'), 'secret ' || i, i::text) FROM generate_series(401, 6000) i});
for my $folder ('/base/', '/pg_wal/')
{
	half_rotate($node);
	$node->safe_psql('postgres', 'VACUUM FULL people');
	my $logged = -s $node->logfile;
	write_file($full_disk, $folder);
	my $job = ue($rotate);
	unlink $full_disk;
	# The WAL writer may be the first to find it full, and then only the log says why.
	like("$job->{status} $job->{err}" . ($folder eq '/pg_wal/' ? slurp_file($node->logfile, $logged) : ''),
		qr/^1 .*No space left/s, "a full disk under $folder stops the rotation");
	# PostgreSQL shuts down if its recovery still finds the disk full.
	if ($folder eq '/pg_wal/')
	{
		$node->stop('immediate', fail_ok => 1);
		$node->start;
	}
	all_intact($node, 6000, 'nothing is lost');
	completes_same_rotation('with room again');
}

done_testing();
