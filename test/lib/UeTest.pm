# What the TAP tests share.  Loading it moves to an empty temporary folder.
package UeTest;

use strict;
use warnings;

use Cwd qw(getcwd);
use Exporter qw(import);
use File::Temp;
use IPC::Run;
use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils;
use Test::More;
use Time::HiRes qw(sleep);

our @EXPORT_OK = qw(
  $source capture start finish ue ue_ok ue_fails ue_is_calm with_faults write_file key_count
  new_node load_people half_rotate all_intact epochs wait_for session
  events_of until_done wait_until stopped_at stopped_after resume);
our %EXPORT_TAGS = (all => \@EXPORT_OK);

our $source = getcwd();
my $nodes = 0;
my $seed;

sub enter_scratch
{
	chdir PostgreSQL::Test::Utils::tempdir() or die "chdir: $!";
	return;
}

INIT { enter_scratch(); }
END { chdir $source; }

# A command that refuses may exit with its input unread.  IPC::Run would die of the broken pipe, so cat writes.
sub feed
{
	my ($job, $input) = @_;
	$job->{input_file} = File::Temp->new;
	write_file($job->{input_file}->filename, $input);
	open my $pipe, '-|', 'cat', $job->{input_file}->filename or die "cat: $!";
	$job->{pipe} = $pipe;
	return $pipe;
}

sub start
{
	my ($command, $input) = @_;
	my $job = { in => '', out => '', err => '' };
	$job->{harness} = IPC::Run::start($command, '<', defined $input ? feed($job, $input) : \$job->{in},
		'>', \$job->{out}, '2>', \$job->{err}, IPC::Run::timeout(300));
	return $job;
}

# Adds the exit status, which is 128 and more for a signal.
sub finish
{
	my ($job) = @_;
	$job->{harness}->finish;
	my $status = ($job->{harness}->full_results)[0];
	$job->{status} = $status & 127 ? 128 + ($status & 127) : $status >> 8;
	return $job;
}

sub capture
{
	my ($command, $input) = @_;
	return finish(start($command, $input));
}

sub command_line
{
	my ($arguments) = @_;
	my @words = ref $arguments ? @{$arguments} : split q{ }, $arguments;
	push @words, '--suite', $ENV{UE_TEST_SUITE} if $ENV{UE_TEST_SUITE} && "@words" =~ /\Akeygen (?!.*--suite)/;
	return [ 'ue', @words ];
}

sub ue
{
	my ($arguments, $input) = @_;
	return capture(command_line($arguments), $input);
}

# For steps that a test builds on.  Returns the output.
sub ue_ok
{
	my ($arguments, $input) = @_;
	my $job = ue($arguments, $input);
	die "@{command_line($arguments)} failed: $job->{err}" if $job->{status} != 0;
	return $job->{out};
}

sub ue_fails
{
	my ($arguments, $input, $message, $name, $status) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $job = ue($arguments, $input);
	return ok($job->{status} == ($status // 1) && $job->{out} eq '' && $job->{err} =~ $message, $name)
	  || diag("status $job->{status}, output " . substr($job->{out}, 0, 200) . ", error $job->{err}");
}

# It succeeds, and warns of nothing.
sub ue_is_calm
{
	my ($arguments, $name, $input) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $job = ue($arguments, $input);
	return ok($job->{status} == 0 && $job->{err} !~ /warning|error/, $name) || diag("status $job->{status}, error $job->{err}");
}

sub with_faults
{
	my ($fault, $arguments) = @_;
	return capture([ 'env', "LD_PRELOAD=$source/build/faults.so", $fault, @{ command_line($arguments) } ]);
}

# Runs the command, and names each event at which a fault could come.
sub events_of
{
	my ($arguments) = @_;
	return with_faults('FAULT_TRACE=1', $arguments)->{err} =~ /^event: (.*)/mg;
}

# Each try gets up to so many events further than the last, so that kills fall on every stage.
sub until_done
{
	my ($command, $stride) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my ($event, $kills, $job) = (1, 0);
	$seed //= srand 1;
	while (($job = with_faults("FAULT_KILL=$event", $command))->{status} > 128)
	{
		$event += 1 + int rand($stride // 4);
		$kills++;
	}
	return ok($job->{status} == 0 && $kills > 5, "$command ends well, after $kills kills") || diag($job->{err});
}

sub write_file
{
	my ($path, $content) = @_;
	open my $file, '>:raw', $path or die "$path: $!";
	print {$file} $content;
	close $file or die "$path: $!";
	return;
}

sub key_count
{
	my ($path) = @_;
	return scalar(() = ue_ok("inspect $path") =~ /holds/g);
}

# Copying run.pl's cluster is much quicker than initdb.  A further node needs a system identifier of its own.
sub initialize
{
	my ($node, @options) = @_;
	my $run = \&PostgreSQL::Test::Utils::system_or_bail;
	no warnings 'redefine';    ## no critic (ProhibitNoWarnings)
	local *PostgreSQL::Test::Utils::system_or_bail = sub {
		my @command = @_;
		return $run->($command[0] eq 'initdb' && $nodes == 0 ? (qw(cp -a), $ENV{UE_TEST_CLUSTER}, $node->data_dir) : @command);
	};
	$node->init(@options, extra => [ '--encoding=UTF8', '--no-locale' ]);
	return;
}

# The first one also becomes the default of psql and ue.
sub new_node
{
	my ($name, @settings) = @_;
	my $node = PostgreSQL::Test::Cluster->new($name);
	initialize($node, allows_streaming => 'logical', has_archiving => $name eq 'archiving');
	$node->append_conf('postgresql.conf', join "\n", 'log_statement = none', 'max_connections = 30',
		'shared_buffers = 64MB', 'wal_log_hints = off', @settings);
	$node->start;
	$node->safe_psql('postgres', 'CREATE EXTENSION ue');
	if ($nodes++ == 0)
	{
		@ENV{qw(PGHOST PGPORT PGDATABASE)} = ($node->host, $node->port, 'postgres');    ## no critic (RequireLocalizedPunctuationVars)
	}
	return $node;
}

# The key file is pii.key, and row N holds "secret N" with the context N.
sub load_people
{
	my ($node, $rows) = @_;
	ue_ok('keygen -k pii.key') if !-e 'pii.key';
	ue_ok([ qw(publish pii -k pii.key -d), $node->connstr('postgres') ]);
	$node->safe_psql('postgres', qq{
		CREATE TABLE IF NOT EXISTS people (id int PRIMARY KEY, c ue_ciphertext);
		INSERT INTO people SELECT i, ue_encrypt(ue_current_key('pii'), 'secret ' || i, i::text)
		FROM generate_series(1, $rows) i});
	return;
}

sub wait_for
{
	my ($node, $condition) = @_;
	$node->poll_query_until('postgres', "SELECT $condition") or die "never true: $condition";
	return;
}

sub wait_until
{
	my ($holds) = @_;
	for (1 .. 12_000)
	{
		return if $holds->();
		sleep 0.005;
	}
	die 'never true';
}

sub process_of
{
	my ($job) = @_;
	return $job->{harness}{KIDS}[0]{PID};
}

# A command that has stopped itself after so many of the events of faults.c, or has ended before.
sub stopped_at
{
	my ($event, $arguments) = @_;
	my $job = start([ 'env', "LD_PRELOAD=$source/build/faults.so", "FAULT_STOP=$event", @{ command_line($arguments) } ]);
	wait_until(sub { slurp_file('/proc/' . process_of($job) . '/stat') =~ /\) [TZ] / });
	return $job;
}

# A command that is stopped once the condition holds, at a moment when it has no lock on a table.
sub stopped_after
{
	my ($arguments, $node, $condition) = @_;
	my $job = start(command_line($arguments));
	my $asking = session($node->connstr('postgres'));
	wait_until(
		sub {
			kill 'CONT', process_of($job);
			sleep 0.001;
			kill 'STOP', process_of($job);
			return $asking->(q{SELECT bool_and(state = 'idle') FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()}) eq 't'
			  && $asking->("SELECT $condition") eq 't';
		});
	$asking->();
	return $job;
}

sub resume
{
	my ($job) = @_;
	kill 'CONT', process_of($job);
	return finish($job);
}

# Starts a slow rotation, and interrupts it once it has done some rows.
sub half_rotate
{
	my ($node, $interrupt) = @_;
	my $job = start([qw(ue rotate pii -k pii.key --batch-size 20 --max-rate 40)]);
	wait_for($node, "count(*) = 1 FROM ue_progress WHERE state = 'running' AND rotated > 0");
	$interrupt //= sub {
		$node->safe_psql('postgres', "SELECT pg_cancel_backend(pid) FROM ue_progress WHERE state = 'running'");
	};
	$interrupt->();
	return finish($job);
}

sub epochs
{
	my ($node, $database) = @_;
	return $node->safe_psql($database // 'postgres',
		"SELECT string_agg(DISTINCT epoch::text, ',') FROM ue_status()");
}

# Decrypts every row on the client.
sub all_intact
{
	my ($node, $rows, $name, $database) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $csv = $node->safe_psql($database // 'postgres',
		'COPY (SELECT id, c FROM people ORDER BY id) TO STDOUT CSV HEADER');
	my $job = ue('decrypt -k pii.key --csv c --context-column id', $csv);
	return ok($job->{out} eq join('', "id,c\n", map { "$_,secret $_\n" } 1 .. $rows), $name)
	  || diag($job->{err});
}

# A connection that stays open.  Calling the result runs SQL, and gives its output and errors.
sub session
{
	my ($connection) = @_;
	my $job = start([ 'sh', '-c', 'exec psql -XAtq -d "$0" 2>&1', $connection ]);
	return sub {
		my ($sql) = @_;
		return finish($job) if !defined $sql;
		$job->{out} = '';
		$job->{in} .= "$sql;\n\\echo <done>\n";
		$job->{harness}->pump until $job->{out} =~ s/\n?<done>\n\z//;
		return $job->{out};
	};
}

1;
