#!/usr/bin/perl
# Copies each command's --help into the man page and the reference, between their markers.
# Usage: scripts/copy-help.pl [UE]      UE is the command to ask, by default build/ue
use strict;
use warnings;

use Text::Wrap qw(wrap);

my $ue = shift // 'build/ue';

# Both pages describe these once, for all commands.
my %is_common = map { $_ => 1 } '--wrap COMMAND', '--unwrap COMMAND', '-h, --help';

sub help_of
{
	my (@arguments) = @_;
	open my $pipe, '-|', $ue, @arguments, '--help' or die "$ue: $!\n";
	my $help = do { local $/ = undef; <$pipe> };
	close $pipe or die "$ue @arguments --help failed\n";
	return $help;
}

sub unfolded
{
	my ($text) = @_;
	return join q{ }, split q{ }, $text;
}

sub parsed
{
	my ($name) = @_;
	my ($usage, $prose, $options, $example) = help_of($name) =~ /\AUsage: (.*?)\n\n(.*)\n\nOptions:\n(.*)\n\nExample:\n(.*)/s
	  or die "the help of $name has an unknown form\n";
	my @options = map { [ map { unfolded($_) } unpack 'A31 A*' ] } split /\n(?! {31})/, $options;
	return {
		name => $name,
		usage => unfolded($usage),
		paragraphs => [ map { unfolded($_) } split /\n\n/, $prose ],
		options => [ grep { !$is_common{ $_->[0] } } @options ],
		example => unfolded($example)
	};
}

sub markdown
{
	my ($text) = @_;
	return $text =~ s{"(ue [^"]*)"|((?<![\w-])--?[a-z][a-z-]*|\$\w+|PG[*]|\\N|COLUMN=\w+|WHERE [^.]*)}{`$+`}gr;
}

sub as_markdown
{
	my ($command) = @_;
	local $Text::Wrap::columns = 111;
	return join '', "### ue $command->{name}\n\n    $command->{usage}\n\n",
	  map({ wrap('', '', markdown($_)) . "\n\n" } @{ $command->{paragraphs} }),
	  "| option | meaning |\n|---|---|\n", map({ "| `$_->[0]` | " . markdown($_->[1]) . " |\n" } @{ $command->{options} }),
	  "\nExample:\n\n    $command->{example}\n\n";
}

sub roff
{
	my ($text) = @_;
	return $text =~ s/\\/\\e/gr =~ s/-/\\-/gr =~ s/'/\\(aq/gr;
}

sub as_roff
{
	my ($command) = @_;
	return join '', ".SS ue @{[ roff($command->{name}) ]}\n\\fB@{[ roff($command->{usage}) ]}\\fP\n",
	  map({ ".PP\n" . roff($_) . "\n" } @{ $command->{paragraphs} }),
	  map({ ".TP\n\\fB" . roff($_->[0]) . "\\fP\n" . roff($_->[1]) . "\n" } @{ $command->{options} }),
	  ".PP\nExample:\n.IP\n\\fB@{[ roff($command->{example}) ]}\\fP\n";
}

sub replace_between_markers
{
	my ($path, $content) = @_;
	open my $old, '<', $path or die "$path: $!\n";
	my $page = do { local $/ = undef; <$old> };
	close $old or die "$path: $!\n";
	$page =~ s/^[^\n]*from here on, scripts\/copy-help[.]pl[^\n]*\n\K.*?(?=^[^\n]*end of the copied help)/$content/ms or die "$path has no markers\n";
	open my $new, '>', $path or die "$path: $!\n";
	print {$new} $page;
	close $new or die "$path: $!\n";
	return;
}

my @commands = map { parsed($_) } help_of() =~ /^  ([\w-]+) /mg;
replace_between_markers('docs/reference/command.md', join '', "\n", map { as_markdown($_) } @commands);
replace_between_markers('src/cli/ue.1', join '', map { as_roff($_) } @commands);
