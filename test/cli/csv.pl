# CSV as COPY and as spreadsheets write it.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use Encode qw(decode encode);

ue_ok([ qw(keygen -k k --suite), $ENV{UE_TEST_SUITE} // 'ue128-module' ]);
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
	'a stray quote' => [ qq{id,ssn,notes\n1,x,"5" nail"\n}, qr/line 2 has a quote in the middle of a quoted cell.*double/s ],
	'a space after a quoted cell' => [ qq{id,ssn,notes\n1,"x" ,y\n}, qr/line 2 has a quote.*not even a space/s ],
	'a space before a quoted cell' => [ qq{id,ssn,notes\n1, "Main St, Springfield"\n}, qr/\A(?!.*Main).*line 2 has a space before.*remove the space/s ],
	'other blanks there' => [ qq{id;ssn;notes\n1;\t\xC2\xA0"Main St; Springfield"\n}, qr/line 2 has a space before/ ],
	'a space before a quoted first cell' => [ qq{id,ssn,notes\n "1,2",x\n}, qr/line 2 has a space before/ ],
	'a file cut off in a cell' => [ qq{id,ssn,notes\n1,x,"cut\n}, qr/line 2 never ends/ ],
	'a cell over the limit' => [ "id,ssn,notes\n1,x," . 'y' x (2**20 + 1), qr/line 2, column "notes".*limit/ ],);
ue_fails("$encrypt --ragged", @{ $refused{$_} }, $_) for sort keys %refused;
ue_fails($decrypt, $sealed =~ s/^1,/9,/mr, qr/line 2, column "ssn": wrong context/, 'a value moved to another row');
ue_fails('decrypt -k k --csv a', "a\n" . ue_ok('encrypt -p p', "\xFF"), qr/not text/, 'a value that is not text');
like(ue($encrypt, "id, ssn, notes\n1, x, y\n")->{err}, qr/line 2 has spaces/, 'spaces after the delimiters');
is(join(' ', ue($encrypt, "id,ssn,notes\n1,,\n2, x, y\n3, x, y\n")->{err} =~ /line (\d) has spaces/g), '3', 'once, in whichever row they first come');
is(ue_ok('encrypt -p p --csv a', "a,b\n,\n"), "a,b\n,\n", 'without a context column, a row of NULLs stays');
like(ue($encrypt, "id,ssn,notes\n007,x,y\n")->{err}, qr/leading zero/, 'a context that a number column would change');

like(ue($encrypt, "id,ssn,notes\n$_,x,y\n")->{err}, qr/warning: line 2, column "id": the context/, "as would a column of $_")
  for qw(6F9619FF-8B86-D011-B42D-00C04FC964FF 6f9619ff8b86d011b42d00c04fc964ff {6f9619ff-8b86-d011-b42d-00c04fc964ff} -007 7.0 1.2E+11 31/01/2020);
is(ue($encrypt, "id,ssn,notes\n$_,x,y\n")->{err}, '', "but not $_") for qw(0 -7 0.5 6f9619ff-8b86-d011-b42d-00c04fc964ff 2020-01-31 A-007);
ue_fails($encrypt, $sealed, qr/line 2, column "ssn": the value is a ciphertext already/, 'a second encryption');

sub round_trip
{
	my ($columns, $input, @options) = @_;
	return ue_ok([ qw(decrypt -k k --csv), $columns ], ue_ok([ qw(encrypt -p p --csv), $columns, @options ], $input));
}
is(round_trip('a', "\xEF\xBB\xBFa\nJosé\n", qw(--encoding windows-1252)), "a\nJosé\n", 'a BOM overrides --encoding');
is(round_trip('a', encode($_, "a\nJos\xe9\n"), qw(--encoding latin1)), "a\nJosé\n", "as does that of $_") for qw(UTF-16 UTF-32);
like(ue('encrypt -p p --csv a --encoding windows-1252', "a\nJosé\n")->{err}, qr/looks like UTF-8/, 'without one, UTF-8 gets a warning');
like(ue('encrypt -p p --csv a', "a,b\n$_,1\n")->{err}, qr/line 2, column "a": an unquoted.*--null/s, "as does $_") for '\N', 'NULL';
is(round_trip('a', qq{a,b\n\\N,\n"\\N",\\N\n}, '--null', '\N'), qq{a,b\n,""\n\\N,\n}, '--null works as for COPY');
is(round_trip('a', qq{a\tb\n5'11"\t"x\t""y"""\n}), qq{a,b\n"5'11""","x\t""y"""\n}, 'with tabs, a quote within a cell is text');
is(round_trip('a', qq{a\tb\n "x"\t1\n}), qq{a,b\n" ""x""",1\n}, 'even after a space');
ue_fails($encrypt, qq{id,ssn,notes\n1,x,at "Main St, Springfield"\n}, qr/line 2 has 4 cells/, 'a quote within a cell protects no delimiter');

my $node = new_node('main');
my @heights = ('5ft 11"', 'a "b" c', 'a""b', '="007"', 'x\"');
$node->safe_psql('postgres', 'CREATE TABLE heights (id serial, a text, b text)');
for my $delimiter (',', ';')
{
	my $input = join '', "a${delimiter}b\n", (map { "$_$delimiter$_\n" } @heights), qq{"1,\n ""2"""${delimiter}3"};
	my $output = ue_ok('encrypt -p p --csv a', $input);
	my $copied = sub {
		return capture([ qw(psql -XAtq -c), 'TRUNCATE heights', '-c', '\copy heights (a, b) FROM pstdin CSV HEADER',
			'-c', "SELECT $_[1] FROM heights ORDER BY id" ], $_[0])->{out};
	};
	is($copied->($output, 'b'), join('', map { "$_\n" } @heights, '3"'), "with \"$delimiter\", COPY reads a quote within a plain cell as it was written");
	is($copied->(ue_ok('decrypt -k k --csv a', $output), 'a'), join('', map { "$_\n" } @heights, qq{1,\n "2"}), 'and within a decrypted one');
}
is(round_trip('"name, full",b,"""q"""@1', qq{"name, full",b,"""q"""\n1,2,3\n}), qq{"name, full",b,"""q"""\n1,2,3\n}, 'names with commas and quotes');
like(ue_ok([ qw(encrypt -p p --csv), '"name, full"' ], qq{"name, full"\nAda\n}), qr/^ue-ciphertext/m, 'are encrypted');
ue_fails($encrypt, capture(['gzip'], $clean)->{out}, qr/is a gzip file/, 'a compressed file');
ue_fails($encrypt, "PK\3\4\x14\0\6\0", qr/xlsx/, 'a spreadsheet');
like(capture([ 'sh', '-c', q{ulimit -v 150000; (echo 'a,b'; echo '1,"open'; yes 2,text) | ue encrypt -p p --csv a} ])->{err},
	qr/line 2 has not ended.*--long-rows/s, 'a quote that stays open is refused early');
my $long_cell = qq{a,b\n1,"} . "line\n" x 2_000_000 . qq{"\n};
ok(ue_ok('decrypt -k k --csv a --long-rows', ue_ok('encrypt -p p --csv a --long-rows', $long_cell)) eq $long_cell, 'and --long-rows allows it');

# The reader stops at some point, the command is killed, and the reader takes the rest.
sub killed_after
{
	my ($bytes, $command) = @_;
	my $process = open my $output, '-|', "exec $command" or die "$command: $!";
	read $output, my ($read), $bytes;
	kill 'KILL', $process;
	$read .= do { local $/ = undef; <$output> };
	close $output;
	return $read;
}
write_file('short.csv', join '', "a,b\n", map { qq{$_,"say ""$_"""\n} } 1 .. 5000);
write_file('sparse.csv', join '', "a,b\n", map { ",$_\n" } 1 .. 2_000_000);
write_file('wide.csv', join '', "a,b\n", map { 'x' x 200_000 . ",$_\n" } 1 .. 9);
for my $file (qw(short sparse wide))
{
	my @closed = grep { (killed_after($_, "ue encrypt -p p --csv a <$file.csv") =~ tr/"//) % 2 == 0 } map { 1 + $_ * 299_993 } 0 .. 9;
	is("@closed", '', "killed anywhere in $file rows, the output ends inside a quote");
}
write_file('sealed.csv', "c,a\n" . "x,\n" x 2_000_000);
like(killed_after(100_000, 'ue decrypt -k k --csv a <sealed.csv'), qr/\nx\z/, 'and that of decrypt in a row that lacks cells');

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
