# Help, wrong usage and completion.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my @commands = ue_ok('--help') =~ /^  ([\w-]+) /mg;
is(scalar @commands, 17, 'the overview lists every command');
for my $command (@commands)
{
	my $help = ue_ok("$command --help");
	like($help, qr/^Usage: ue $command .*^Example:\n.*ue $command /ms, "$command has help with an example");
	is(join('', grep { length > 80 } split /^/, $help =~ s/^Example:.*//msr), '', 'and that fits a terminal');
}
my $version = capture(["$source/scripts/version"])->{out} =~ s/\n//r;
like(ue_ok('--version'), qr/^ue \Q$version\E \(kernel \S+\)$/, 'the version');
like(capture([qw(env UE_KERNEL=portable ue --version)])->{out}, qr/kernel portable/, 'a forced kernel');

sub completions
{
	my ($words) = @_;
	my $script = '. "$0"; COMP_WORDS=($1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _ue ue; echo "${COMPREPLY[*]}"';
	return capture([ 'bash', '-c', $script, "$source/src/cli/completion.bash", $words ])->{out};
}
is(completions('ue r'), "rotate reencrypt retire\n", 'completing a command');
is(completions('ue enc'), "encrypt encrypt-column\n", 'also one with a hyphen');
is(completions('ue rotate --d'), "--dbname --dry-run\n", 'completing an option');
is(completions('ue keygen --suite ue256'), "ue256-aes ue256-shake\n", 'completing a suite');

ue_ok('keygen -k k');
ue_fails('encrypt -k missing', 'x' x 1_000_000, qr/missing/, 'a missing key is reported with the input unread');
my %wrong = (
	'' => qr/Usage/,
	'frobnicate' => qr/unknown command/,
	'keygen' => qr/no key is given/,
	'keygen -k' => qr/-k needs an argument/,
	'keygen -k new --suite rot13' => qr/unknown suite/,
	'keygen -k new --json' => qr/takes no --json/,
	'keygen -k new --password=hunter2' => qr/unknown option --password\n/,
	'pubkey -k k extra' => qr/too many/,
	'encrypt -k k -p k' => qr/not both/,
	'encrypt -k k --csv a --csv b' => qr/given twice/,
	'encrypt -k k --context-column id' => qr/needs --csv/,
	'token -k k --to k' => qr/needs --expect/,
	'keygen -k -' => qr/needs a file's name/,
	'retire pii -k k --archive -' => qr/needs a file's name/,
	'rotate pii -k k -h db1' => qr/-h is not for naming a server.*-d 'host=/s,
	'rotate pii -hdb1 -k k' => qr/-h is not for naming a server/,
	'status -U app' => qr/-U is not for naming a server/,
	'rotate pii -k k --new --resume' => qr/not both/,
	'encrypt-column pii -k k --column c' => qr/--table is missing/,
	'reencrypt pii -k k --table t --column c -d a -d b' => qr/takes one -d/,
	'update' => qr/no token/,
	'rotate -k k' => qr/NAME is missing/,
	'rotate pii -k k -j 0' => qr/whole number/,);
ue_fails($_, '', $wrong{$_}, "wrong usage: ue $_", 2) for sort keys %wrong;

like(ue_ok('rotate pii -k k -h'), qr/^Usage/, '-h alone is help');
ok(!-e '-', 'no file is named "-"');

for my $secret ('postgresql://app:S3cret@[::1/app', 'postgresql://app:S3@S3cret@/app', 'postgres://app:S3/S3cret@/app',
	'password=two S3cret', 'postgresql+psycopg://app:S3cret@/app')
{
	ue_fails([ qw(status -d), $secret ], '', qr/\A(?!.*S3).*not a valid connection string/s, "-d $secret is not repeated");
}
ue_fails([ qw(pubkey -k), $_ ], '', qr/\A(?!.*S3).*could not open/s, "nor is $_ elsewhere") for 'postgresql://app:S3cret@h/app', 'password=S3cret';

my ($key) = slurp_file('k') =~ /^(UE-\S+)/m;
ue_fails([ 'pubkey', '-k', $key ], '', qr/\A(?!.*UE-SECRET).*secret key on the command line/s,
	'a key in place of its file is refused, and not repeated', 2);

done_testing();
