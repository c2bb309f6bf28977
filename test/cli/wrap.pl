# Key files that another program encrypts.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

system_or_bail('sh', '-c', 'age-keygen -o identity 2>/dev/null && age-keygen -o other 2>/dev/null');
my %age = (UE_WRAP => 'age -e -i identity', UE_UNWRAP => 'age -d -i identity');
ue_ok('keygen -k clear');
my $value;
{
	local @ENV{ keys %age } = values %age;
	ue_ok('keygen -k k');
	$value = ue_ok('encrypt -k k', 'kept');
	ue_ok('next -k k --staged');
	like(slurp_file('k'), qr/\Aage-encryption(?!.*UE-SECRET)/s, 'a new file is wrapped, and stays so');
	is(key_count('k') . ue_ok('decrypt -k k', $value), '2kept', 'and opens');
	like(ue_ok('inspect', ue_ok('pubkey -k k')), qr/epoch 0/, 'with its marks');
	like(ue('next -k clear')->{err}, qr/clear is not wrapped/, 'a clear file gets a warning');
	like(slurp_file('clear'), qr/\Aage-encryption/, 'and is wrapped by a change');
	ue_fails('pubkey -k k -o clear', '', qr/never overwrites a key file/, '-o spares a wrapped file');

	my @events = events_of('next -k clear');
	my @broken = grep {
		with_faults("FAULT_KILL=$_", 'next -k clear');
		key_count('clear') < 3 || grep { slurp_file($_) =~ /UE-SECRET/ } glob '* .*new'
	} 1 .. @events;
	is(@events > 3 ? "@broken" : 'no events', '', 'killed anywhere, it leaves a whole file and no clear key');
}

my $before = slurp_file('k');
my %refused = (
	'no command' => [ [], qr/encrypted with age.*UE_UNWRAP/s ],
	'no wrapping' => [ [ '--unwrap', $age{UE_UNWRAP} ], qr/never written clear/ ],
	'no unwrapping' => [ [ '--wrap', $age{UE_WRAP} ], qr/never written clear/ ],
	'the wrong identity' => [ [ '--wrap', $age{UE_WRAP}, '--unwrap', 'age -d -i other' ], qr/could not unwrap k.*status 1(?!.*limit)/s ],
	map { $_->[0] => [ [ '--unwrap', $age{UE_UNWRAP}, '--wrap', $_->[1] ], $_->[2] ] } (
		[ 'wrapping for another', 'age -e -i other', qr/could not unwrap k, which is unchanged/ ],
		[ 'wrapping that fails late', "$age{UE_WRAP}; false # S3cret", qr/\A(?!.*S3cret).*status 1/s ],
		[ 'wrapping with a limit', 'false', qr/hint: .* given \d{3} bytes, and a key management service may have a limit/ ],
		[ 'wrapping that hides nothing', 'cat', qr/left the keys readable/ ],
		[ 'wrapping that drops a line', "head -n -1 | $age{UE_WRAP}", qr/gave something else/ ],
		[ 'wrapping that ignores its input', 'cat k', qr/gave something else/ ],
		[ 'wrapping into nothing', 'true', qr/wrote nothing/ ],
		[ 'wrapping without end', 'yes', qr/more than the limit/ ]));
ue_fails([ qw(next -k k), @{ $refused{$_}[0] } ], '', $refused{$_}[1], "refused: $_") for sort keys %refused;
ok(slurp_file('k') eq $before, 'none of these changed the file');
ue_fails([ qw(keygen -k new --unwrap), $age{UE_UNWRAP} ], '', qr/never written clear/, 'nor is a new file made clear');
ue_fails('inspect k', '', qr/encrypted with age/, 'inspect says what the file is');
is(ue_ok([ qw(decrypt -k k --unwrap), $age{UE_UNWRAP} ], $value), 'kept', 'reading needs only one command');

ue_ok('keygen -k third');
my $third = ue_ok('encrypt -k third', 'too');
chmod 0644, 'third';
my @both = (qw(-k third -k k --wrap), $age{UE_WRAP}, '--unwrap', $age{UE_UNWRAP});
my $job = ue([ 'decrypt', @both ], $value . $third);
is($job->{out}, "kept\ntoo\n", 'several -k are read together, wrapped or clear');
like($job->{err}, qr/other users can read the key file third/, 'and each is checked for its mode');
write_file('unended', slurp_file('third') . '# no line break');
write_file('bare', capture([ 'sh', '-c', "$age{UE_UNWRAP} <k | grep -m1 ^UE-" ])->{out});
is(ue('decrypt -k unended -k bare', $value . $third)->{out}, "kept\ntoo\n", "one file's last comment does not swallow the next file's key");
ue_fails([ 'decrypt', @both, qw(-k other) ], $value, qr/could not unwrap other,/, 'the file that is at fault is named');
like(ue_ok('inspect', ue_ok([ qw(pubkey -k k -k k --unwrap), $age{UE_UNWRAP} ])), qr/epoch 0/, 'a staged key stays staged');
ue_fails([ $_, @both ], '', qr/changes no key file when -k is given more than once/, "ue $_ refuses several files") for qw(next keygen);
ok(slurp_file('k') eq $before && key_count('third') == 1, 'and changes neither');

local $ENV{UE_KEY} = capture([ 'sh', '-c', "$age{UE_UNWRAP} <k | $age{UE_WRAP} -a" ])->{out};
is(ue_ok([ 'decrypt', '--unwrap', $age{UE_UNWRAP} ], $value), 'kept', 'UE_KEY may be wrapped too');

done_testing();
