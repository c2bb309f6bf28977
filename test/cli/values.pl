# Single values, tokens and inspect.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use JSON::PP qw(decode_json);

ue_ok('keygen -k k');
ue_ok('pubkey -k k -o p');
my $bytes = join '', map { chr } 0 .. 255;
for my $value ('', "a line\n", $bytes)
{
	is(ue_ok('decrypt -k k --context 7', ue_ok('encrypt -p p --context 7', $value)), $value,
		length($value) . ' bytes come back exactly');
}
my ($one, $two, $broken) = map { ue_ok('encrypt -k k', $_) } 'one', 'two', "two\nlines";
is(ue_ok('decrypt -k k', "\n$one\\N\n$two\n"), "\none\n\ntwo\n\n", 'several values and NULLs give a line each');
is(ue_ok('decrypt -k k --lines', $_->[0]), $_->[1], '--lines gives a line for each of ' . $_->[0] =~ tr/\n//)
  for [ "\n$one\n", "\none\n\n" ], [ "\n\\N\n", "\n\n" ], [ $one, "one\n" ], [ '', '' ];
like(ue('decrypt -k k', "\n$one")->{err}, qr/give --lines/, 'without it, dropped NULLs get a warning');
is(ue('decrypt -k k', $one)->{err}, '', 'and a lone value none');
ue_fails('decrypt -k k', "$one$broken", qr/line 2: the value has a line break/, 'unless that is ambiguous');
ue_fails('decrypt -k k', '', qr/no ciphertext/, 'no input is not an empty value');
ue_fails('decrypt -k k', "${one}123-45-6789\n", qr/\A(?!.*6789).*line 2: this is not a ue ciphertext/s, 'plain text');
ue_fails('decrypt -k k --context 7', $one, qr/wrong context/, 'a wrong context');

my $large = 'x' x (2**20 + 1);
ue_fails('encrypt -p p', $large, qr/over the limit.*--envelope/s, 'a value over the limit');
ok(ue_ok('decrypt -k k', ue_ok('encrypt -p p --envelope', $large)) eq $large, 'fits in an envelope');
for my $endless ('encrypt -p p', 'encrypt -p p --envelope', 'encrypt -p p --csv a', 'decrypt -k k', 'inspect')
{
	my $job = capture([ 'sh', '-c', "ulimit -v 2500000; ulimit -t 60; perl -e '1 while print q{x} x 65536' | ue $endless" ]);
	like($job->{err}, qr/limit/, "endless input to $endless is refused under a cap on memory and time");
}
like(capture([ 'sh', '-c', 'ue pubkey -k k >/dev/full' ])->{err}, qr/could not write the output/, 'a full disk');

my $slowly = 'perl -MFcntl -e "fcntl \$_, F_SETFL, O_NONBLOCK for STDIN, STDOUT; exec @ARGV"';
is(capture([ 'bash', '-c', "$slowly ue pubkey -k k | (sleep 0.5; cmp - p)" ])->{status}, 0, 'a non-blocking output');
is(capture([ 'bash', '-c', "(sleep 0.5; printf late) | $slowly ue encrypt -k k | (sleep 0.2; cat) | $slowly ue decrypt -k k" ])->{out}, 'late', 'and input');
is(capture([ 'sh', '-c', "ue $_" ])->{status}, 1, "ue $_ fails") for 'pubkey -k k >&-', 'encrypt -k k <&-';

ue_fails('token -k k', '', qr/has one key.*ue next/s, 'a token needs two keys');
ue_ok("next -k k --suite $_") for qw(ue128-shake ue192-aes);
ue_ok('token -k k -o t12');
ue_ok('token -k k --from 0 -o t02');
ue_fails('token -k k --from 5', '', qr/no key of epoch 5/, 'an epoch that the file lacks');
ue_fails('update -t t12', "\n$one", qr/line 2: wrong token/, 'a token that skips the value');
my $updated = ue_ok('update -t t02', "$one\n" x 100 . "\\N\n");
is(ue_ok('decrypt -k k', $updated), "one\n\n" x 100 . "\n", 'update keeps order and NULLs');
ok(ue_ok('update -t t02', $updated) eq $updated, 'and can be run twice');

my $facts = decode_json(ue_ok('inspect t02 --json'));
is("@{$facts}{qw(kind old_epoch epoch suite)}", 'token 0 2 ue192-aes', 'inspect --json');
like(ue_ok('inspect', "$one$two"), qr/(?:updates left +1006.*){2}/s, 'inspect takes several values');
unlike(ue_ok('inspect k') . ue_ok('inspect k --json'), qr{[\w+/]{33}}, 'and shows no secret');

ue_ok('keygen -k theirs');
ue_ok('pubkey -k theirs -o theirs.pub');
my $id = decode_json(ue_ok('inspect theirs.pub --json'))->{key_id};
ue_fails('token -k k --to theirs.pub --expect ' . '0' x 32 . ' -o handover', '', qr/not the key that --expect names/, 'a substituted key');
ok(!-e 'handover', 'leaves no file');
ue_ok("token -k k --from 0 --to theirs.pub --expect $id -o handover");
is(ue_ok('decrypt -k theirs', ue_ok('update -t handover', $one)), 'one', 'a hand-over');
ue_ok('next -k k --staged');
like(ue("token -k k --to theirs.pub --expect $id -o handover")->{err}, qr/which is staged.*--from/s, 'one from a staged key gets a warning');

done_testing();
