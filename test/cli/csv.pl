# CSV as COPY and as spreadsheets write it.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use Encode qw(decode encode);

ue_ok('keygen -k k');
ue_ok('pubkey -k k -o p');
my $encrypt = 'encrypt -p p --csv ssn,notes --context-column id';
my $decrypt = 'decrypt -k k --csv ssn,notes --context-column id';
my $clean = qq{id,name,ssn,notes\n1,Zoë,123-45-6789,"two\nlines, ""quoted"""\n2,"",,""\n3,, padded ,"\\."\n};

my $sealed = ue_ok($encrypt, $clean);
is($sealed =~ s/ue-ciphertext:[^,\n]+/C/gr, qq{id,name,ssn,notes\n1,Zoë,C,C\n2,"",,C\n3,,C,C\n}, 'NULL stays NULL');
is(ue_ok($decrypt, $sealed), $clean, 'the round trip is exact');

my $crlf = $clean =~ s/(?<!two)\n/\r\n/gr;
my $semicolons = $clean =~ s/(?<!lines),/;/gr;
my %saved = (
	'a BOM' => "\xEF\xBB\xBF$clean",
	'CRLF' => $crlf,
	'CR' => $clean =~ s/(?<!two)\n/\r/gr,
	'no final newline' => $clean =~ s/\n\z//r,
	'semicolons' => $semicolons,
	'a sep= line' => "sep=;\n$semicolons",
	'UTF-16 and tabs' => "\xFF\xFE" . encode('UTF-16LE', decode('UTF-8', $crlf =~ s/(?<!lines),/\t/gr)),
	'blank lines' => "\n" . $clean =~ s/^2/\n  \n2/mr . "\n\n",
	'another case and spaces in the header' => $clean =~ s/.*/ ID , name , "SSN",Notes /r,
	'an empty last column' => $clean =~ s/(?<!two)\n/,\n/gr,
	'rows of delimiters alone' => "$clean,,,\n,,,\n",
	'a title' => qq{People, "Q3"\n,,,\n\n$clean},);
is(ue_ok($decrypt, ue_ok($encrypt, $saved{$_})), $clean, "saved with $_") for sort keys %saved;

# Each refusal names the line and the option that settles it.
my @ambiguous = (
	[ 'a legacy code page', $clean =~ s/ë/\xEB/r, qr/line 2 is not UTF-8.*--encoding/s, '--encoding windows-1252' ],
	[ 'an extra empty cell', $clean =~ s/^(2.*)/$1,/mr, qr/line 4 has 5 cells.*--ragged/s, '--ragged' ],
	[ 'a wide line above', "a,b,c,d\n$clean", qr/line 2 has the named columns.*--skip 1/s, '--skip 1' ],
	[ 'another delimiter', $clean =~ s/(?<!lines),/|/gr, qr/no column "ssn".*--delimiter/s, '--delimiter |' ],);
for my $case (@ambiguous)
{
	my ($name, $input, $message, $option) = @{$case};
	ue_fails($encrypt, $input, $message, $name);
	is(ue_ok($decrypt, ue_ok("$encrypt $option", $input)), $clean, "$option settles it");
}
ue_fails('encrypt -p p --csv a', "a,b,A\n1,2,3\n", qr/line 1: .* "a" 2 times.*--csv a\@1/s, 'a column named twice');
like(ue_ok('encrypt -p p --csv a@2', "a,b,A\n1,2,3\n"), qr/^1,2,ue-ciphertext:/m, 'a@2 settles it');
like(ue_ok('encrypt -p p --csv a --ragged', "a,b\n1\n"), qr/^ue-ciphertext:[^,]+,$/m, '--ragged fills a short row');

my %refused = (
	'a missing column' => [ "id,ssn\n1,123-45-6789\n", qr/line 1: the header has no column "notes"/ ],
	'no header' => [ "1,123-45-6789,x\n", qr/\A(?!.*6789).*no column "ssn"/s ],
	'an empty file' => [ '', qr/no header/ ],
	'a NULL context' => [ "id,ssn,notes\n,x,y\n", qr/line 2, column "id": the context is NULL/ ],
	'a cell too many' => [ "id,ssn,notes\n1,x,y,z\n", qr/line 2 has 4 cells/ ],
	'data in a nameless column' => [ "id,ssn,notes,\n1,x,y,z\n", qr/line 2 has 4 cells, and the header names 3/ ],
	'a zero byte' => [ "id,ssn,notes\n1,x,y\0\n", qr/line 2 has a zero byte/ ],
	'a stray quote' => [ qq{id,ssn,notes\n1,x,5" nail\n}, qr/line 2 has a quote/ ],
	'a file cut off in a cell' => [ qq{id,ssn,notes\n1,x,"cut\n}, qr/line 2 never ends/ ],
	'a cell over the limit' => [ "id,ssn,notes\n1,x," . 'y' x (2**20 + 1), qr/line 2, column "notes".*limit/ ],);
ue_fails("$encrypt --ragged", @{ $refused{$_} }, $_) for sort keys %refused;
ue_fails($decrypt, $sealed =~ s/^1,/9,/mr, qr/line 2, column "ssn": wrong context/, 'a value moved to another row');
ue_fails('decrypt -k k --csv a', "a\n" . ue_ok('encrypt -p p', "\xFF"), qr/not text/, 'a value that is not text');
like(ue($encrypt, "id, ssn, notes\n1, x, y\n")->{err}, qr/line 2 has spaces/, 'spaces after the delimiters');
is(ue_ok('encrypt -p p --csv a', "a,b\n,\n"), "a,b\n,\n", 'without a context column, a row of NULLs stays');
like(ue($encrypt, "id,ssn,notes\n007,x,y\n")->{err}, qr/leading zero/, 'a context that a number column would change');

is(ue_ok('decrypt -k k --csv a', ue_ok('encrypt -p p --csv a', qq{a\nx\n\n""\n\n})), qq{a\nx\n\n""\n\n},
	'with one column, an empty line is NULL');
my $formulas = "a,b\n=1+1,\@x\n-5,+A1\n";
my $hidden = ue_ok('encrypt -p p --csv a', $formulas);
is(ue_ok('decrypt -k k --csv a', $hidden), $formulas, 'formulas stay exact');
is(ue_ok('decrypt -k k --csv a --quote-formulas', $hidden), "a,b\n'=1+1,'\@x\n-5,'+A1\n", 'or stay text');

my $long = capture([ 'sh', '-c', "ulimit -v 150000; (echo a; seq 100000) | ue encrypt -p p --csv a | ue decrypt -k k --csv a | tail -1" ]);
is($long->{out}, "100000\n", '400 MB pass through 150 MB of address space');
write_file('long.csv', join "\n", 'a', 1 .. 100_000);
my $terminal = capture([ 'script', '-qec', 'ue encrypt -p p --csv a <long.csv >/dev/null', '/dev/null' ]);
like($terminal->{out}, qr/\[[#.]+\] \d+ of \d+ bytes/, 'a terminal gets a progress bar');

done_testing();
