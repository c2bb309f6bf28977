# The key file is the only way to the data.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use Encode qw(encode);

ue_ok('keygen -k k');
is((stat 'k')[2] & oct 777, oct 600, 'a new key file is private');
my $first = slurp_file('k');
ue_fails('keygen -k k', '', qr/never overwrites/, 'keygen does not overwrite');
ue_ok('next -k k');
my $both = slurp_file('k');
my @keys = $both =~ /^(UE-\S+)/mg;
my $public = ue_ok('pubkey -k k');

my @events = events_of('keygen -k traced');
is("@events", 'write write sync file rename sync folder', 'the file and its folder are flushed');
for my $event (1 .. @events)
{
	for my $fault ("FAULT_KILL=$event", "FAULT_FULL=$event")
	{
		write_file('k', $first);
		my $job = with_faults($fault, 'next -k k');
		ok($job->{status} != 0 && index(slurp_file('k'), $first) == 0 && key_count('k') <= 2,
			"$fault leaves the old file or the new one");
		unlink 'new';
		ok(with_faults($fault, 'keygen -k new')->{status} != 0 && (!-e 'new' || key_count('new') == 1),
			"$fault leaves no file or a whole one");
	}
}
is(join(' ', glob '.*.ue-new'), '', 'no temporary file stays behind');

write_file('k', $first);
finish($_) for map { start([qw(ue next -k k)]) } 1 .. 8;
like(ue_ok('inspect k'), qr/epoch 8\)/, 'eight commands at once add eight epochs');
is(key_count('k'), 9, 'and lose no key');

mkdir 'vault';
write_file('vault/real', $first);
chmod oct 640, 'vault/real';
symlink 'vault/real', 'link';
like(ue('next -k link')->{err}, qr/other users can read/, 'an exposed file gets a warning');
ok(-l 'link' && key_count('vault/real') == 2, 'a symbolic link stays one');
is((stat 'link')[2] & oct 777, oct 640, 'and the permissions stay');

write_file('k', $both);
write_file('wide', encode('UTF-16', $both));
write_file('damaged', substr $both, 0, -5);
ue_fails("$_->[0] -k k -o $_->[1]", '', qr/never overwrites a key file/, "$_->[0] -o spares $_->[1]")
  for ([qw(pubkey k)], [qw(token link)], [qw(token wide)], [qw(pubkey damaged)]);
write_file('token', 'an older token');
ue_ok('token -k k -o token');
is((stat 'token')[2] & oct 77, 0, 'a token is private');

my %saved = (
	'CRLF' => sub { $_[0] =~ s/\n/\r\n/gr },
	'no final newline' => sub { $_[0] =~ s/\n\z//r },
	'a BOM' => sub { "\xEF\xBB\xBF$_[0]" },
	'UTF-16 from PowerShell' => sub { "\xFF\xFE" . encode('UTF-16LE', $_[0] =~ s/\n/\r\n/gr) },
	'UTF-16BE without a BOM' => sub { encode('UTF-16BE', $_[0]) },
	'stray spaces' => sub { "\n" . $_[0] =~ s/^(.+)$/ \t$1  /mgr . "\n" },);
my $value = ue_ok('encrypt -k k', 'kept');
for my $form (sort keys %saved)
{
	write_file('k', $saved{$form}->($both));
	write_file('p', $saved{$form}->($public));
	write_file('t', $saved{$form}->(slurp_file('token')));
	ue_ok('next -k k');
	my $through_all = ue_ok('update -t t', $saved{$form}->(ue_ok('encrypt -p p', 'kept')));
	is(ue_ok('decrypt -k k', $through_all) . key_count('k'), 'kept3', "files saved with $form");
}
write_file('k', "$keys[1]\n$keys[0]\n$keys[1]\n");
ok(ue_ok('pubkey -k k') eq $public, 'keys out of order and listed twice');

for my $broken (substr($keys[1], 0, -1), $keys[1] =~ s/(.{80})(.)/$1 . ($2 eq 'A' ? 'B' : 'A')/er)
{
	write_file('k', "# comment\n$keys[0]\n$broken\n");
	ue_fails('next -k k', '', qr/\A(?!.*[\w+\/]{30}).*line 3: the secret key is mistyped/s,
		'a bad key is reported by its line, and not repeated');
}
ue_fails('decrypt -k p', '', qr/this is a public key, not a secret key/, 'the wrong kind of file');
ue_fails('decrypt -k /dev/zero', '', qr/too large/, 'an endless file');

ue_ok('keygen -k strong --suite ue256-aes');
ue_is_calm('next -k strong --suite ue256-shake', 'another suite of the same level is fine');
like(ue('next -k strong --suite ue128-aes')->{err}, qr/warning: ue128-aes is a lower security level/, 'a lower one gets a warning');
for my $change ([ 'ue128-module', 1 ], [ 'ue128-aes', 0 ], [ 'ue192-aes', 0 ], [ 'ue192-module', 0 ], [ 'ue192-shake', 1 ], [ 'ue256-aes', 0 ], [ 'ue192-module', 1 ])
{
	my ($suite, $is_weaker) = @{$change};
	my $next = ue("next -k strong --suite $suite");
	is($next->{status} . ($next->{err} =~ /lower security level/ ? 1 : 0), "0$is_weaker", "the estimates decide whether $suite is weaker");
}

write_file('k', $both);
ue_ok('next -k k --staged');
ok(ue_ok('pubkey -k k') eq $public, 'pubkey passes over a staged key');
like(ue_ok('inspect', ue_ok('encrypt -k k', 'x')), qr/epoch 1\)/, 'as does encrypt');
like(ue_ok('inspect k'), qr/holds staged .*epoch 2/, 'inspect shows it');
is(ue_ok('decrypt -k k', ue_ok([ qw(update -t), 'token' ], $value)), 'kept', 'readers go on');
is(scalar(grep { !/^(?:#|UE-SECRET-KEY:\S+$)/ } split /\n/, slurp_file('k')), 0, 'its mark is a comment, for earlier readers');

SKIP:
{
	my $mounted = capture([ qw(unshare -rm sh -c), 'touch bound && mount --bind k bound && echo mounted && ue next -k bound' ]);
	skip 'a mount needs a user namespace', 1 if $mounted->{out} !~ /mounted/;
	like($mounted->{err}, qr/mounted on its own.*mount its folder/s, 'a file that is mounted alone');
}

my $node = new_node('main');
for my $ending ("\n", "\r\n")
{
	my $name = 'marks' . length $ending;
	ue_ok("$_ -k $name") for 'keygen --search', ('next --new-tags') x 4;
	my @lines = slurp_file($name) =~ /^(UE-\S+)/mg;
	my @ids = ue_ok("inspect $name") =~ /key (\w{32})/g;
	my @marks = map { "# staged: $_\n# awaits its backup: $_\n" } @ids;
	my $file = sub { join('', @_) =~ s/\n/$ending/gr };
	write_file($name, $file->("# ours\n$lines[0] # first\n$marks[1]$lines[1]\n$lines[2]\n# staged: $ids[2] by Ada\n$marks[1]"));
	ue_ok("publish $name -k $name");
	is(slurp_file($name), $file->("# ours\n$lines[0] # first\n$lines[1]\n$lines[2]\n# by Ada\n"), "publishing removes every mark, and keeps the user's words");

	write_file($name, $file->("$lines[3]\n"));
	ue_ok("publish $name -k $name");
	write_file($name, $file->("# ours\n$lines[2]\n$marks[1]$lines[1]\n$lines[3]\n# was $lines[0]\n$lines[0]\n# like ",
		substr($lines[2], 0, 70), "\n$marks[4]$lines[4]\n$lines[1]"));
	write_file("$name.old", $file->("$lines[0]\n"));
	ue_ok("retire $name -k $name --archive $name.old");
	ok(slurp_file($name) eq $file->("# ours\n$lines[3]\n# was \n# like \n$marks[4]$lines[4]\n"), 'archiving removes every copy of an old key, with its marks, and no more');
	ok(slurp_file("$name.old") eq $file->(map { "$_\n" } @lines[ 0 .. 2 ]), 'and the archive has each once, with its own line endings');

	write_file($name, "$marks[4]$lines[4]\n");
	ue_fails("encrypt -k $name", 'x', qr/only staged keys.*copy the key file again/s, 'staged keys alone encrypt nothing');
}

local $ENV{UE_KEY} = $both;
is(ue_ok('decrypt', $value), 'kept', 'keys from UE_KEY');
ue_fails('next', '', qr/cannot change/, 'which cannot get an epoch');

done_testing();
