# Making a column searchable, and finding its rows in every state that a keyring can be in.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

my $node = new_node('main', 'log_statement = all', 'log_parameter_max_length = -1');
my $label = q{it's @ == \ mail:casefold};
my $literal = q{'it''s @ == \ mail:casefold'};
my $rows = 60;

sub sql
{
	my ($statement, $database) = @_;
	return $node->safe_psql($database // 'postgres', $statement);
}

sub failure
{
	my ($statement) = @_;
	return ($node->psql('postgres', $statement))[2];
}

sub tags
{
	my ($term, $key_file) = @_;
	return ue_ok([ 'tag', '-k', $key_file // 'pii.key', '--search', $label ], $term) =~ s/\n//r;
}

sub sealed
{
	my ($term, $context, $key_file) = @_;
	return ue_ok([ 'encrypt', '-k', $key_file // 'pii.key', '--search', $label, '--context', $context ], $term) =~ s/\n//r;
}

sub all_found
{
	my ($name, $table, $database) = @_;
	local $Test::Builder::Level = $Test::Builder::Level + 1;
	my $terms = join ',', map { "($_, '" . tags("SECRET $_") . q{'::ue_tag[])} } 1, 7, $rows;
	return is(sql("SELECT string_agg(id::text, ',' ORDER BY n) FROM (VALUES $terms) v (n, tags) JOIN @{[ $table // 'people' ]} ON ue_tag(c) = ANY (tags)",
		$database) . ' ' . ue([ qw(verify -k pii.key -d), $database // 'postgres' ])->{status}, "1,7,$rows 0", $name);
}

# An encrypted column.
load_people($node, $rows);
my @reencrypt = (qw(reencrypt pii -k pii.key --table people --column c --search), $label);
ue_fails('rotate pii -k pii.key --new-tags', '', qr/no tags to change/, '--new-tags opts nobody in');
ue_ok('next -k pii.key --search');
ue_fails(\@reencrypt, '', qr/not searchable.*ue rotate --resume/s, 'tagging waits for the rotation');
ue_ok('rotate pii -k pii.key');
ue_fails([ qw(encrypt-column pii -k pii.key --table people --column c --search), $label ], '', qr/not with that label.*ue reencrypt/s,
	'encrypt-column does not call an untagged column done');
sql("UPDATE people SET c = '@{[ sealed('secret 1', 1) ]}' WHERE id = 1");
like(ue('verify -k pii.key')->{out}, qr/people, column c: its values are mixed: 59 with no tag, 1 with label/, 'verify reports a half-tagged column');
ue_ok([ @reencrypt, '--resume' ]);
sql('ALTER TABLE people ALTER c TYPE ue_searchable; CREATE UNIQUE INDEX ON people (ue_tag(c))');
all_found('an encrypted column becomes searchable');
ue_ok('reencrypt pii -k pii.key --table people --column c');
all_found('encrypting anew keeps the tags');

# A plain one, in partitions and envelopes.
sql(qq{CREATE TABLE parts (id int, c text NOT NULL) PARTITION BY RANGE (id);
	CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (30);
	CREATE TABLE high PARTITION OF parts DEFAULT;
	INSERT INTO parts SELECT i, 'Sec' || 'ret ' || i FROM generate_series(1, $rows) i;
	INSERT INTO parts VALUES (99, repeat('x', 1025))});
my @encrypt = (qw(encrypt-column pii -k pii.key --table parts --column c --envelope --search), $label);
ue_fails(\@encrypt, '', qr/1 value over the limit of 1024/, 'a value too long to fold is refused up front');
sql('DELETE FROM parts WHERE id = 99');
ue_ok(\@encrypt);
ue_fails([ @encrypt[ 0 .. $#encrypt - 2 ], '--finish' ], '', qr/other options has begun/, 'the job keeps its label');
ue_ok([ @encrypt, '--finish' ]) for 1, 2;
all_found('a plain column becomes searchable', 'parts');
like(failure("INSERT INTO parts VALUES (5, '@{[ ue_ok($_, 'x') ]}')"), qr/violates check constraint "ue_label_c"/, "and refuses $_")
  for 'encrypt -k pii.key', 'encrypt -k pii.key --search other';
is(sql(q{SELECT bool_and(convalidated) FROM pg_constraint WHERE conname = 'ue_label_c'}), 't', 'the pin is valid');
ue_fails([ $_, qw(pii -k pii.key --table parts --column c --search other) ], '', qr/demands another label.*DROP CONSTRAINT ue_label_c/s, "$_ names the pin")
  for qw(encrypt-column reencrypt);
like(ue('reencrypt pii -k pii.key --table people --column c --search other --dry-run')->{err}, qr/replaces another label in 60 rows/, 'relabelling is announced');

# Types with a looser equality than their bytes', and the form of --search that is for CSV.
sql(q{CREATE EXTENSION citext; CREATE TABLE loose (padded char(9), caseless citext, number numeric, scaled numeric(9, 2))});
my $loose = 'encrypt-column pii -k pii.key --table loose --dry-run --column';
ue_fails("$loose padded --search a", '', qr/pads its values/, 'char(n) is refused');
ue_fails("$loose caseless --search a", '', qr/end the label in :casefold/, 'and citext, without folding');
ue_ok("$loose caseless --search a:casefold");
like(ue("$loose scaled --search a")->{err}, qr/exactly as PostgreSQL writes/, 'other types get a warning');
like(ue("$loose number --search a")->{err}, qr/1\.5 and 1\.50.*ALTER the column/s, 'and numeric without a scale gets its own');
is(ue_ok("$loose number --search number=a"), ue_ok("$loose number --search a"), 'one column takes COLUMN=LABEL too');
sql('INSERT INTO loose (number) VALUES (1)');
for my $command ('encrypt-column --finish', 'reencrypt')
{
	my $status = ue("$command pii -k pii.key --table loose --column number --search number=a")->{status};
	is("$status " . sql('SELECT ue_tag_label(number) FROM loose'), '0 a', "$command takes the label out of COLUMN=LABEL");
}
sql('DROP TABLE loose; CREATE TABLE loose (number numeric)');
like(ue("$loose number --search other=a")->{err}, qr/the label includes the "="/, 'and another name gets a warning');

# Wrong tags, and labels that differ between partitions.
sql('CREATE TABLE odd (c ue_ciphertext, n int) PARTITION BY LIST (n); CREATE TABLE odd1 PARTITION OF odd FOR VALUES IN (1); CREATE TABLE odd2 PARTITION OF odd DEFAULT');
my $under_tag_of_7 = sub {
	my ($bytes) = @_;
	my $untagged = ue_ok('encrypt -k pii.key --context 7', $bytes);
	return "(SELECT (substr(c::bytea, 1, 67 + length(ue_tag_label(c))) || substr('$untagged'::ue_ciphertext::bytea, 49))::ue_ciphertext "
	  . "FROM (SELECT '@{[ sealed('secret 7', 7) ]}'::ue_ciphertext) v (c))";
};
sql('INSERT INTO odd VALUES (' . $under_tag_of_7->("\xf2\x90\x80\x80") . ', 1)');
my $job = ue('verify -k pii.key');
ok($job->{status} == 0 && $job->{out} =~ /odd1, column c, ctid \(0,1\): its tag is unchecked/, 'a character that is too new is unchecked');
sql('UPDATE odd SET c = ' . $under_tag_of_7->('a guess') . "; INSERT INTO odd VALUES ('@{[ ue_ok('encrypt -k pii.key --search other', 'x') ]}', 2)");
$job = ue('verify -k pii.key');
ok($job->{status} == 1 && $job->{out} =~ /odd1.*tag is wrong\n.*wrong tag: 1 value\n.*public.odd, column c: its values are mixed/, 'a wrong tag and a mixed column are reported');
ue_ok([ qw(reencrypt pii -k pii.key --table odd --column c --search), $label ]);
all_found('and mended');
ue_ok('keygen -k tenant.key --search');
sql("INSERT INTO odd VALUES ('@{[ sealed('x', 7, 'tenant.key') ]}', 1)");
like(ue('verify -k pii.key')->{err}, qr/odd1 has 1 value of other keyrings/, 'another keyring among the tags is mentioned');
sql('DROP TABLE odd');

# Spent values, a change of suite, and a backup from before.
sql('CREATE DATABASE restored TEMPLATE postgres');
my ($spent) = slurp_file("$source/sql/setup.sql") =~ /(CREATE FUNCTION spent.*?END \$\$;)/s;
sql("$spent UPDATE people SET c = spent(c) WHERE id IN (7, 8)");
like(ue('rotate pii -k pii.key --new --dry-run')->{out}, qr/\A(?!.*new tags)/s, 'an ordinary rotation plans no new tags');
write_file('stale.key', slurp_file('pii.key'));
like(ue('rotate pii -k pii.key --new-tags --suite ue192-shake')->{err}, qr/Encrypted 2 values anew/, 'spent values are encrypted anew');
all_found("new tags in another suite: $_", $_) for qw(people parts);
ue_ok('retire pii -k pii.key --archive old.key');
is(sql("SELECT count(*) FROM people WHERE ue_tag(c) = ANY ('@{[ tags('secret 7', 'stale.key') ]}')"), 0, 'the old keys find nothing');
like(failure("SELECT id FROM people WHERE ue_tag(c) = ANY (ue_lookup('pii', '@{[ tags('secret 7', 'stale.key') ]}', '[0,1]'))"),
	qr/could miss rows/, 'and ue_lookup says so');
like(($node->psql('restored', "SELECT id FROM people WHERE ue_tag(c) = ANY (ue_lookup('pii', '@{[ tags('secret 7') ]}', '[2,2]'))"))[2],
	qr/could miss rows/, 'as it does in a restored backup');
system_or_bail(qw(bash -c), 'ue rotate pii -k <(cat pii.key old.key) -d restored --resume');
all_found('whose rotation brings the tags up to date', 'people', 'restored');
ue_ok('rotate pii -k pii.key --suite ue128-aes');

# Two copies of the key file each take a step, and each has been written with.
write_file('copy.key', slurp_file('pii.key'));
ue_ok('rotate pii -k pii.key --new-tags');
ue_ok('next -k copy.key --new-tags');
sql("UPDATE people SET c = '@{[ sealed('secret 1', 1, 'copy.key') ]}' WHERE id = 1;
	INSERT INTO people VALUES (100, '@{[ sealed('secret 2', 100, 'copy.key') ]}');
	INSERT INTO parts VALUES (100, '@{[ sealed('secret 2', 100, 'copy.key') ]}')");
write_file('pii.key', slurp_file('pii.key') . slurp_file('copy.key'));
all_found('merged key files find the rows of both');
$job = ue('rotate pii -k pii.key');
ok($job->{status} == 1 && $job->{err} =~ /duplicate key/ && $job->{err} =~ /(ctid|row) \(\d+,\d+\) of public.people/, 'the duplicate is named')
  or diag($job->{err});
is(sql('SELECT sum(n_values) FROM ue_status() WHERE epoch < 5'), 1, 'and all the others are done');
ue_fails('retire pii -k pii.key', '', qr/people/, 'retiring fails until it is mended');
sql('DELETE FROM people WHERE id = 100; DELETE FROM parts WHERE id = 100');
ue_ok($_) for 'rotate pii -k pii.key --resume', 'retire pii -k pii.key --archive old.key';
all_found("diverging chains are united: $_", $_) for qw(people parts);

# A copy that has gone further, with a shorter chain.
write_file('copy.key', slurp_file('pii.key'));
ue_ok($_) for 'rotate pii -k pii.key --new-tags', 'next -k copy.key', 'next -k copy.key';
my $before = sql('SELECT ue_tag(c) FROM people WHERE id = 7');
write_file('pii.key', slurp_file('pii.key') . slurp_file('copy.key'));
ue_fails('rotate pii -k pii.key --resume', '', qr/older tags/, 'no rotation takes the tags back');
ue_ok('rotate pii -k pii.key');
is(sql('SELECT ue_epoch(c), ue_tag(c) FROM people WHERE id = 7'), "8|$before", 'it goes on with the longest chain');
ue_ok('next -k pii.key --staged');
ue_fails('rotate pii -k pii.key --resume --new-tags', '', qr/has no new tags/, '--new-tags is never dropped');
ue_ok($_) for 'rotate pii -k pii.key --new-tags', 'next -k pii.key --staged --new-tags', 'rotate pii -k pii.key --new-tags';
is(epochs($node), 11, 'and goes to a waiting key only if that has them');
like(ue('rotate pii -k pii.key --new')->{err}, qr/the tags stay/, '--new alone warns');
all_intact($node, $rows, 'every value is intact');

# A dump, and a shard.
my $shard = new_node('shard');
system_or_bail(qw(sh -c), 'pg_dump -t people | psql -Xq -v ON_ERROR_STOP=1 -d "$0"', $shard->connstr('postgres'));
sql(qq{CREATE EXTENSION postgres_fdw;
	CREATE SERVER shard FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '@{[ $shard->host ]}', port '@{[ $shard->port ]}', dbname 'postgres', extensions 'ue');
	CREATE USER MAPPING FOR CURRENT_USER SERVER shard;
	CREATE FOREIGN TABLE remote (id int, c ue_searchable) SERVER shard OPTIONS (table_name 'people')});
for my $tags ("'@{[ tags('secret 7') ]}'", "(SELECT ue_lookup('pii', '@{[ tags('secret 7') ]}', '[0,12]'))::ue_tag[]")
{
	my $query = "SELECT id FROM remote WHERE ue_tag(c) = ANY ($tags)";
	like(sql("EXPLAIN VERBOSE $query; $query"), qr/Remote SQL: SELECT id FROM public.people WHERE .*ue_tag\(c\).*ANY.*\n7\z/s, 'a lookup runs on the shard');
}
sql('DROP FOREIGN TABLE remote');

unlike(slurp_file($node->logfile), qr/UE-SECRET|secret \d/i, 'no key and no term has reached the server');
ue_ok('decrypt-column pii -k pii.key --table parts --column c --finish');
is(sql('SELECT c FROM parts WHERE id = 7'), 'Secret 7', 'the pinned label does not bar the way out');

done_testing();
