# Searchable keys, tags and labels, without a database.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use JSON::PP qw(decode_json);
use MIME::Base64 qw(decode_base64);

sub facts
{
	my ($text) = @_;
	return decode_json(ue_ok('inspect --json', $text));
}

sub steps
{
	my ($file) = @_;
	return join ',', map { $_->{tag_steps} // '-' } @{ facts(slurp_file($file))->{keys} };
}

ue_ok($_) for 'keygen -k plain.key', 'next -k plain.key';
is(join(',', map { facts($_)->{format} } slurp_file('plain.key'), ue_ok('token -k plain.key'), ue_ok('encrypt -k plain.key', 'x')),
	'1,1,1', 'whoever does not opt in meets no version 2');
ue_fails($_, 'x', qr/no key in plain.key is searchable/, "$_ needs a searchable key")
  for 'encrypt -k plain.key --search a', 'tag -k plain.key --search a', 'next -k plain.key --new-tags';
like(ue('next -k plain.key --search --staged')->{err}, qr/Upgrade every reader, standby and subscriber/, 'opting in warns of old readers');
ue_fails('encrypt -k plain.key --search a', 'x', qr/epoch 1, which is not searchable/, 'no writer tags with a staged key');

ue_ok("$_ -k pii.key") for 'keygen --search', 'next', 'next --search', 'next --new-tags';
is(steps('plain.key') . ' ' . steps('pii.key'), '-,-,0 0,0,0,1', 'only --new-tags takes a step');
write_file('copy.key', slurp_file('pii.key'));
ue_ok("next --new-tags -k $_") for qw(pii.key copy.key);
write_file('merged.key', slurp_file('pii.key') . slurp_file('copy.key'));
like(ue('next -k merged.key')->{err}, qr/tags diverge/, 'merged copies take a step, and say so');
is(steps('merged.key'), '0,0,0,1,2,2,3', 'past both');

my $tags = ue_ok('tag -k merged.key --search users.email:casefold', 'ada@example.com');
like($tags, qr/\A\{ue-tag:[0-9a-f]{32}(,ue-tag:[0-9a-f]{32}){4}\}\n\z/, 'a tag for each chain');
my $value = ue_ok('encrypt -k pii.key --search users.email:casefold --context 7', 'Ada@Example.com');
ok(index($tags, facts($value)->{tag}) > 0, "among them the value's");
is(ue_ok('decrypt -k pii.key --context 7', $value), 'Ada@Example.com', 'which keeps its case');
like(ue_ok('inspect', $value), qr/label +users.email:casefold\n +tag +ue-tag:/, 'inspect shows label and tag');
like(ue("$_ -k pii.key --search a", "x\n")->{err}, qr/ends in a line break/, "$_ warns of echo") for qw(tag encrypt);
for my $command ('tag -k pii.key --search a', 'encrypt -k pii.key --search a:casefold')
{
	like(ue($command, $_)->{err}, qr/\A(?!.*Ada).*warning: the input starts or ends with a space/s, "$command warns of a blank")
	  for 'Ada ', ' Ada', "Ada\t", "Ada\r", "Ada\xC2\xA0", "\xEF\xBB\xBFAda";
	ue_is_calm($command, 'but not within the value, or of none', $_) for 'Ada L', 'voilà', '';
}
ue_is_calm('encrypt -k pii.key', 'nor without a tag', 'Ada ');
my $blanks = ue('encrypt -k pii.key --csv a,b,c --search a=a --search b=b:casefold', qq{a,b,c,d\nAda L,"",Ada ,Ada \nAda ,Ada,,\nAda ,"\xC2\xA0Ada",,\n});
is(join('|', $blanks->{status}, $blanks->{err} =~ /warning: (.*?): the value starts or ends with a space/g, $blanks->{err} =~ /Ada/g),
	'0|line 3, column "a"|line 4, column "b"', 'each searched column of a CSV file gets that warning once');

ue_ok('token -k pii.key --from 0 -o token');
my $steps = substr decode_base64(slurp_file('token') =~ s/.*://r), -32_000, 64;
my $shown = join '', map { ue_ok("inspect $_") . ue_ok("inspect --json $_") } qw(token pii.key);
like($shown, qr/tags +moved/, 'inspect says that a token moves tags');
ok(index(decode_base64((split /:/, slurp_file('pii.key'))[-1]), $steps) > 0 && index($shown, unpack 'H16', $steps) < 0, 'and shows no step');

ue_ok('pubkey -k pii.key -o pii.pub');
my $csv = qq{id,a=b,E-Mail,note\n1,x,Ada,n\n2,,"",\n};
my @sealed = map { [ split /,/, s/"//gr, -1 ] } split /\n/,
  ue_ok([ qw(encrypt -k pii.key --csv), 'a=b,e-mail,note', '--search', '"a=b"=c=d', '--search', 'e-mail=mail:casefold' ], $csv);
is(join('|', map { $_ eq '' ? 'NULL' : facts($_)->{label} // 'none' } map { @{$_}[ 1 .. 3 ] } @sealed[ 1, 2 ]),
	'c=d|mail:casefold|none|NULL|mail:casefold|NULL', 'each column gets its own label, and NULL no tag');

my %usage = (
	'encrypt -p pii.pub --search a' => qr/needs the secret key/,
	'encrypt -k pii.key --search a --search b' => qr/given twice/,
	'encrypt -k pii.key --search a:b' => qr/no colon/,
	'encrypt -k pii.key --csv note --search notes' => qr/needs the column too/,
	'encrypt -k pii.key --csv note --search note=' => qr/a label has/,
	'encrypt -k pii.key --csv note --search id=a' => qr/"id", and --csv does not/,
	'encrypt -k pii.key --csv note --search note=a --search NOTE=b' => qr/twice/,
	'tag -k pii.key' => qr/--search is missing/);
ue_fails($_, $csv, $usage{$_}, "wrong usage: $_", 2) for sort keys %usage;
ue_fails('encrypt -k pii.key --csv a --search a=a:casefold', "a\nfine\nhush\xef\xb7\x90\n", qr/\A(?!.*hush).*line 3, column "a".*not assigned/s,
	'a value that cannot be folded is placed, and not repeated');

done_testing();
