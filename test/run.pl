#!/usr/bin/perl
# Runs the test programs, which all speak TAP, in the installation that scripts/test has set up.
# Arguments choose programs by part of their path.  UE_TEST_SUITE gives the suite of their keyrings.
use strict;
use warnings;

use File::Path qw(make_path);
use TAP::Harness;

# The longest first, so that the cores finish together.
my @long = map { glob } qw(test/checks/*.sh python/tests test/reference test/unit/noise_test.c
  test/unit/failure_test.c test/manual/*.pl test/cli/csv.pl test/cli/values.pl test/cluster/*.pl test/cli/*.pl);
my @short = map { glob } qw(test/unit/*_test.c test/unit/kernels.c);
# These run once more, in a module suite.
my @again = $ENV{UE_TEST_SUITE} ? () : map { "$_\@ue128-module" } (map { "test/cluster/$_.pl" } qw(citus shards search_live columns)),
  map { "test/unit/${_}_test.c" } qw(failure mask misuse search text update value);
my @all = (grep({ /citus/ } @again), @long, @again, @short);
my %seen;
my @chosen = grep { my $path = $_; !$seen{$path}++ && (!@ARGV || grep { index($path, $_) >= 0 } @ARGV) } @all;
die "No test's path contains @ARGV.\n" if !@chosen;

local $ENV{UE_TEST_CLUSTER} = "$ENV{TESTDIR}/cluster";
if (grep { /\.pl\b/ } @chosen)
{
	qx(initdb --no-sync --auth=trust --encoding=UTF8 --no-locale $ENV{UE_TEST_CLUSTER});
	die "initdb failed.\n" if $?;
}

sub command_for
{
	my ($path) = @_;
	if (my ($program, $suite) = $path =~ /(.*)@(.*)/)
	{
		# Its clusters and logs must not meet those of the first run.
		my $folder = "$ENV{TESTDIR}/$suite";
		make_path("$folder/tmp_check/log");
		return [ 'env', "UE_TEST_SUITE=$suite", "TESTDIR=$folder", "TESTDATADIR=$folder/tmp_check", "TESTLOGDIR=$folder/tmp_check/log",
			@{ command_for($program) } ];
	}
	return [ 'env', 'CMOCKA_MESSAGE_OUTPUT=TAP', "build/$1" ] if $path =~ /(.*)\.c\z/;
	# One program's bailing out must not keep the others from running.
	return [ 'bash', '-o', 'pipefail', '-c', 'perl "$0" | sed "/^# initializing/d; s/^Bail out!/#/"', $path ] if $path =~ /\.pl\z/;
	return [ 'bash', $path ] if $path =~ /\.sh\z/;
	return [ qw(pytest-3 -p pytest_tap -q --no-summary --tb=short -p no:cacheprovider), $path ];
}

# One more than the cores, since many tests spend a while waiting, for a lock or for a server to start.
my $jobs = qx(nproc) > 4 ? 6 : 1 + qx(nproc);
my $results = TAP::Harness->new({ exec => sub { [ qw(timeout --foreground 900), @{ command_for($_[1]) } ] },
		 jobs => $jobs, timer => 1, failures => 1, comments => 1 })->runtests(@chosen);

# A program that died, or broke off, counts as a failure of its own.
my $broken = grep { $_->has_problems && !$_->failed } $results->parsers;
my $failed = $results->failed + $broken;
my @left_out = grep { ($results->parsers($_))[0]->skip_all } $results->descriptions;
printf "%s was skipped: %s\n", $_, ($results->parsers($_))[0]->skip_all for @left_out;
printf "%d skipped, %d of them whole files\n", $results->skipped + @left_out, scalar @left_out if $results->skipped || @left_out;
printf "%d passed, %d failed\n", $results->passed - $results->skipped, $failed;
exit($failed > 0);
