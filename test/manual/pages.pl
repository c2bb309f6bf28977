# The manual's pages agree with --help and with each other, and stay short.
use strict;
use warnings;

use File::Basename qw(dirname);
use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my %pages = map { substr($_, length "$source/") => slurp_file($_) } glob "$source/{*,docs/*,docs/*/*}.md";
my $reference = $pages{'docs/reference/command.md'};

system_or_bail('sh', '-c', 'tar -C "$0" -cf - docs/reference/command.md src/cli/ue.1 | tar -xf - && perl "$0/scripts/copy-help.pl" ue', $source);
ok(slurp_file($_) eq slurp_file("$source/$_"), "$_ says what --help says; if not, run scripts/copy-help.pl")
  for 'docs/reference/command.md', 'src/cli/ue.1';

my $man = capture([ qw(env MANWIDTH=300 man --warnings -l), "$source/src/cli/ue.1" ]);
is($man->{err}, '', 'the man page renders cleanly');

# Without the script's parser, and with the options that the pages describe once for all commands.
my ($common_in_man) = $man->{out} =~ /^COMMON OPTIONS$(.*?)^COMMANDS$/ms;
my ($common_in_reference) = $reference =~ /\A(.*?)^## /ms;
for my $command (ue_ok('--help') =~ /^  ([\w-]+) /mg)
{
	my ($in_man) = $man->{out} =~ /^   ue $command$(.*?)^ *Example:/ms;
	my ($in_reference) = $reference =~ /^### ue $command$(.*?)^Example:/ms;
	my @options = ue_ok("$command --help") =~ /^  (?:-\w,|   ) (--[a-z-]+)/mg;
	my @missing = grep { "$common_in_man$in_man" !~ /^ +(?:-\w, )?$_\s/m || "$common_in_reference$in_reference" !~ /^\| `(?:-\w, )?$_[ `]/m } @options;
	ok(@options > 1 && !@missing, "both pages have every option of $command") or diag("@missing");
}
my %variables = map { $_ => 1 } map { slurp_file($_) =~ /"(UE_[A-Z_]+)"/g } glob "$source/src/cli/{*,*/*}.c";
my @undescribed = grep { $man->{out} !~ /^ENVIRONMENT$ .* \b$_\b/msx || $reference !~ /^\| [^|]*`$_`/m } sort keys %variables;
ok(keys %variables > 3 && !@undescribed, 'and every variable') or diag("@undescribed");

my %installed = map { $_ => 1 } map { slurp_file($_) =~ /^CREATE (?:OR REPLACE )?(?:FUNCTION|PROCEDURE|TYPE|DOMAIN|TABLE|VIEW) (ue_\w+)/mg } glob "$source/ue--*.sql";
my @unlisted = grep { "@pages{qw(docs/reference/sql.md docs/reference/search.md)}" !~ /\b$_\b/ }
  grep { !/^ue_guard_|_(?:in|out|recv|send|eq|ne|lt|le|gt|ge|cmp|hash|hash_extended|support|from_bytea|from_text)\z/ } sort keys %installed;
ok(keys %installed > 50 && !@unlisted, 'the reference names every SQL object') or diag("@unlisted");

sub anchors_of
{
	my ($page) = @_;
	return map { lc($_) =~ s/[^\w -]//gr =~ tr/ /-/r } $page =~ s/^```.*?^```//msgr =~ /^#+ (.*)/mg;
}

sub is_broken
{
	my ($from, $link) = @_;
	my ($file, $anchor) = split /#/, $link;
	my $target = $file eq '' ? "$source/$from" : dirname("$source/$from") . "/$file";
	return !-f $target || (defined $anchor && !grep { $_ eq $anchor } anchors_of(slurp_file($target)));
}

for my $path (sort keys %pages)
{
	is(join(' ', grep { !/^https:/ && is_broken($path, $_) } $pages{$path} =~ /\]\(([^)]+)\)/g), '', "the links of $path lead somewhere");
}
is(join(' ', grep { $_ ne 'README.md' && index($pages{'README.md'}, "($_)") < 0 } sort keys %pages), '', 'the README lists every page');

sub words_in
{
	my (@texts) = @_;
	return scalar grep { /\w/ } split q{ }, "@texts";
}

cmp_ok(words_in(@pages{ 'README.md', 'docs/concepts.md', $_ }), '<', 2000, "the README, the concepts and $_ take ten minutes")
  for grep { /guides/ } sort keys %pages;

done_testing();
