# Follows a page of the manual as a reader would, in an empty home folder with a clone of ue.
#
# An sh block is run.  A text block after it is the output that the reader should see, in which
# "..." stands for any lines.  A python or js block whose first line is a comment with a file's name
# is saved as that file.
package UeManual;

use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw($source capture write_file);

sub steps_of
{
	my ($path) = @_;
	my ($heading, @steps) = ('Introduction');
	my $page = slurp_file("$source/$path");
	while ($page =~ /^\#\#\ (?<heading>[^\n]*) | ^```(?<language>\w*)\n(?<block>.*?)^```/msgx)
	{
		my ($language, $block) = ($+{language} // '', $+{block});
		$heading = $+{heading} // $heading;
		push @steps, { heading => $heading, script => $block } if $language eq 'sh';
		$steps[-1]{output} = $block if $language eq 'text';
		if ($language =~ /python|js/ && $block =~ m{\A(?:#|//) (\S+[.](?:py|m?js))(, at the end)?\n})
		{
			push @steps, { heading => $heading, script => sprintf "cat %s $1 <<'EOF'\n%sEOF", $2 ? '>>' : '>', $block };
		}
	}
	return @steps;
}

# Ids, addresses and speeds differ from run to run, and only a slow run shows its progress.
sub without_noise
{
	my ($text) = @_;
	return $text =~ s/\b[0-9a-f]{8,}\b/ID/gr =~ s/ on \S+:\d+:/ on SERVER:/gr =~ s/^\d+ of \d+ \w+, .*\n//mgr
	  =~ s/\d+[.]\d+ ?s\b( \(\d+ a second\))?/TIME/gr;
}

sub pattern_for
{
	my ($output) = @_;
	my $lines = join '', map { $_ eq "...\n" ? '(?:.*\n)*' : quotemeta } split /^/, without_noise($output);
	return qr/\A$lines\z/;
}

# A page that links to the quick start continues from there.
sub new
{
	my ($class, $path) = @_;
	my $home = PostgreSQL::Test::Utils::tempdir();
	my $self = bless { path => $path, home => $home, steps => [ steps_of($path) ] }, $class;
	system_or_bail('sh', '-c', 'mkdir "$0/ue" && cp -R "$1/python" "$0/ue"', $home, $source);
	write_file("$home/shell", "cd; cd ue; unset PYTHONPATH\n"
		  . "export PIP_NO_INDEX=1 PIP_NO_BUILD_ISOLATION=0 PIP_BREAK_SYSTEM_PACKAGES=1\n");
	if ($path eq 'README.md' || slurp_file("$source/$path") =~ /README[.]md#quick-start/)
	{
		# The sandbox is the installation, and checks/commands.sh runs the demo.
		my (undef, $install, @quick_start) = steps_of('README.md');
		die "the quick start does not begin by installing" if $install->{script} !~ /\A.*make install\n\z/;
		$self->{steps} = [] if $path eq 'README.md';
		$self->check_step($_) for @quick_start;
	}
	return $self;
}

# Each script goes on in the folder and the environment that the last one left.
sub shell
{
	my ($self, $script) = @_;
	return capture([ 'env', "HOME=$self->{home}", qw(bash -o pipefail -ec),
			". ~/shell; exec 2>&1\n$script\n" . q{(exit $?); { echo 'unset PYTHONPATH'; export -p; echo 'cd "$PWD"'; } >~/shell} ]);
}

sub output_of
{
	my ($self, $script) = @_;
	my $job = $self->shell($script);
	die "$script failed: $job->{out}" if $job->{status} != 0;
	return $job->{out};
}

sub check_step
{
	my ($self, $step) = @_;
	# "set -e" overlooks a failure before "&&".
	my $job = $self->shell($step->{script} =~ s/ && /; /gr);
	my $is_as_printed = !defined $step->{output} || without_noise($job->{out}) =~ pattern_for($step->{output});
	return ok($job->{status} == 0 && $is_as_printed, "$self->{path}: $step->{heading}")
	  || diag("$step->{script}exits with $job->{status}, and prints:\n$job->{out}");
}

# Takes the steps up to the first one that has this text, and leaves that one for later.
sub follow_until
{
	my ($self, $text) = @_;
	my $steps = $self->{steps};
	die "$self->{path} has no further step with $text" if !grep { index($_->{script}, $text) >= 0 } @{$steps};
	$self->check_step(shift @{$steps}) while index($steps->[0]{script}, $text) < 0;
	return $steps->[0];
}

sub follow
{
	my ($self) = @_;
	$self->check_step($_) for splice @{ $self->{steps} };
	return $self;
}

# For a section that is an alternative to another.
sub leave_out
{
	my ($self, $heading) = @_;
	my @others = grep { $_->{heading} ne $heading } @{ $self->{steps} };
	die "$self->{path} has no steps under $heading" if @others == @{ $self->{steps} };
	$self->{steps} = \@others;
	return $self;
}

1;
