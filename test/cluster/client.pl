# With the command and libue, the server never sees a secret key or a plaintext.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeIntruder qw(mac_key_of);
use UeTest qw(:all);

use File::Find;
use MIME::Base64 qw(decode_base64 encode_base64);

my $node = new_node('main', 'log_statement = all', "shared_preload_libraries = 'pg_stat_statements'");

sub shell
{
	my ($script) = @_;
	return capture([ 'bash', '-o', 'pipefail', '-ec', $script ]);
}

sub files_holding
{
	my (@secrets) = @_;
	my @found;
	$node->safe_psql('postgres', 'CHECKPOINT');
	my $search = sub {
		return if !-f;
		my $content = slurp_file($_);
		push @found, $_ if grep { index($content, $_) >= 0 } @secrets;
	};
	find($search, $node->data_dir, $node->logfile);
	return "@found";
}

my $people = join '', "id,ssn,notes\n", map { "$_,900-00-$_,\"diagnosis, é $_\"\n" } 1000 .. 1299;
write_file('people.csv', $people . qq{1300,,""\n});
$node->safe_psql('postgres', 'CREATE TABLE people (id int, ssn ue_ciphertext, notes ue_ciphertext)');
my $load = q{ue encrypt -p pii.pub --csv ssn,notes --context-column id <people.csv | psql -Xc '\copy people FROM pstdin CSV HEADER'};
my $cycle = shell(<<"END");
	ue keygen -k pii.key; ue pubkey -k pii.key -o pii.pub
	$load
	ue next -k pii.key; ue token -k pii.key -o token
	printf '%s\\n' '\\set t `cat token`' "UPDATE people SET ssn = ue_update(:'t', ssn), notes = ue_update(:'t', notes)" | psql -X
	psql -Xc '\\copy (TABLE people ORDER BY id) TO pstdout CSV HEADER' |
		ue decrypt -k pii.key --csv ssn,notes --context-column id | cmp - people.csv
END
is($cycle->{status}, 0, 'a whole cycle gives the file back') or diag($cycle->{err});
is(epochs($node), '1', 'under the new key');

ue_ok('rotate pii -k pii.key --resume');
ue_ok("$_ -k pii.key") for 'rotate pii', 'verify', 'retire pii';
my $token = ue_ok('token -k pii.key');
my $token_rows = substr decode_base64(substr $token, 9), -64;
is(files_holding($token_rows, unpack('H*', $token_rows), substr $token, -80, 64), '',
	'the token of ue rotate is in no log, WAL or data file');

my @mac_keys;
for my $options ('--authenticate', '--new')
{
	ue_ok("rotate pii -k pii.key $options");
	push @mac_keys, mac_key_of('pii.key');
}
ue_ok("$_ -k pii.key") for 'reencrypt pii --table people --column ssn', 'publish pii', 'verify', 'retire pii';
# Whatever the key's place in its object, one of these is in the text form.
my @spellings = map { ($_, unpack('H*', $_), map { encode_base64($_, q{}) } unpack 'a30 @1 a30 @2 a30', $_) } @mac_keys;
is(files_holding(@spellings), '', 'nor is any MAC key');

$node->safe_psql('postgres', 'CREATE TABLE notes (body ue_searchable)');
ue_ok($_) for 'keygen -k notes.key --search', 'publish notes -k notes.key';
my $libdir = capture([qw(pkg-config --variable=libdir libue)])->{out} =~ s/\n//r;
for my $linking ("\$(pkg-config --libs libue) -Wl,-rpath,$libdir", "$libdir/libue.a -lcrypto")
{
	# After each step, the one process stores the note once more, and must find every copy.
	my $example = shell(<<"END" . <<'END');
		cc -Wall -Werror -o example $source/examples/libpq.c \$(pkg-config --cflags libue libpq) $linking -lpq
END
		psql -Xqc 'TRUNCATE notes'
		coproc ./example notes notes.key
		for step in inspect 'next --staged --new-tags' 'rotate notes --resume' 'retire notes --archive notes.old'; do
			[ "$step" = inspect ] || ue $step -k notes.key >/dev/null 2>&1
			echo 'meet at noon' >&"${COPROC[1]}"
			copies=$((copies + 1))
			for _ in $(seq $copies); do read -r -t 60 line <&"${COPROC[0]}"; echo "$line"; done
			psql -XAtc "SELECT count(*) FROM notes WHERE ue_epoch(body) <> (SELECT max(epoch) FROM ue_keys WHERE name = 'notes')"
		done
END
	is($example->{out} . $example->{err}, join('', map { "meet at noon\n" x $_ . "0\n" } 1 .. 4),
		'the libpq example follows a rotation, with the installed library');
}

my @keys = slurp_file('pii.key') =~ /^UE-SECRET-KEY:(\S+)/mg;
my @seeds = map { substr decode_base64($_), 33, 32 } @keys;
my @secrets = (@spellings, @keys, @seeds, (map { unpack 'H*', $_ } @seeds), '900-00-1', 'diagnosis', 'meet at noon');
is(files_holding(@secrets), '', 'no key and no plaintext is in the log, the WAL or the data files');

$node->psql('postgres', "SET log_statement = none;\nSELECT ue_decrypt('UE-SECRET-KEY:$keys[0]', ssn) FROM people", stderr => \my $error);
like($error, qr/wrong key/, 'a failing statement with a key in it');
is(files_holding(@secrets), '', 'stays out of the log too');

is($node->safe_psql('postgres', "SELECT ue_decrypt('@{[ slurp_file('pii.key') ]}', ssn, '1000') FROM people WHERE id = 1000"),
	'900-00-1000', 'SQL reads the key file and the values');
isnt(files_holding(@secrets), '', 'and then the search does find the key');
$node->safe_psql('postgres', "SELECT ue_describe('@{[ ue_ok('pubkey -k pii.key --writer') ]}')");
isnt(files_holding(@spellings), '', "as it finds a writer's key that was spelt out");
write_file('sql.key', $node->safe_psql('postgres', 'SELECT ue_keygen()'));
is(ue_ok('decrypt -k sql.key --context é', $node->safe_psql('postgres',
	"SELECT ue_encrypt(ue_pubkey('@{[ slurp_file('sql.key') ]}'), 'from SQL', 'é')")), 'from SQL', 'the command reads what SQL writes');

$node->safe_psql('postgres', 'TRUNCATE people');
ue_ok('pubkey -k pii.key --writer -o pii.pub');
write_file('people.csv', "${people}1300,ragged\n");
like(shell($load)->{err}, qr/unterminated CSV quoted field/, 'a late error in the file fails the COPY');
is($node->safe_psql('postgres', 'SELECT count(*) FROM people'), '0', 'so that no part of it is loaded');

done_testing();
