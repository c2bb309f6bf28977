# The quick start and every guide, as printed, and what each promises beyond its output.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeManual;
use UeTest qw(:all);

my $node = new_node('main', 'log_statement = all', 'log_parameter_max_length = 0');
my $ada = "id,name,ssn\n1,Ada,900-00-0001\n";
my $tag_ssn = 'ue next -k pii.key --search; ue rotate pii -k pii.key; ue reencrypt pii -k pii.key --table people --column ssn --search ssn';
my %followed;

sub guide
{
	my ($name) = @_;
	$node->safe_psql('postgres', q{SELECT 'ALTER DATABASE demo RENAME TO demo' || oid FROM pg_database WHERE datname = 'demo' \gexec});
	$followed{"$name.md"} = 1;
	return UeManual->new("docs/guides/$name.md");
}

sub opened_by
{
	my ($page, $key_file) = @_;
	return $page->shell("psql -c '\\copy people TO pstdout CSV HEADER' | ue decrypt -k $key_file --csv ssn --context-column id")->{out};
}

sub rows_found
{
	my ($page, $key_file, $label) = @_;
	return $page->output_of(qq{psql -At -v tags="\$(printf 900-00-0001 | ue tag -k $key_file --search $label)" }
		  . q{<<<"SELECT count(*) FROM people WHERE ue_tag(ssn) = ANY (:'tags')"}) + 0;
}

sub files_with
{
	my ($pattern, @folders) = @_;
	$node->safe_psql('postgres', 'CHECKPOINT');
	return capture([ qw(env LC_ALL=C grep -arlP), $pattern, $node->logfile, map { $node->data_dir . "/$_" } @folders ])->{out};
}

# Its files, and the tables that hold one.
sub tokens_left
{
	my ($page) = @_;
	return $page->output_of(q{find . -name '*.token'; psql -Atc "SELECT attrelid::regclass FROM pg_attribute WHERE atttypid = 'ue_token'::regtype"});
}

is(opened_by(UeManual->new('README.md'), 'pii.key'), $ada, 'the quick start leaves its row readable');

my $page = guide('django');
$page->follow_until('manage.py test')->{output} = "...\nRan 1 test in TIME\n\nOK\n...\n";
write_file("$page->{home}/shop/accounts/tests.py", <<'END');
from django.test import TestCase
from .models import User
class Users(TestCase):
    def test_lookup(self):
        self.assertEqual(User.objects.create(email="A@b.c"), User.objects.get(email="a@b.c"))
END
$page->follow;
guide('sqlalchemy')->follow;

# The tests have no registry.  checks/node.sh packs the archive and installs it.
$page = guide('node');
$page->follow_until('npm install')->{script} = "mkdir -p ~/forum/node_modules/ue; cd ~/forum; npm init -y; export PGUSER=\$(id -un)
	cp -R $source/node/{package.json,dist} node_modules/ue; ln -s $source/node/node_modules ~";
is($page->follow->output_of(q{npx drizzle-kit push >/dev/null 2>&1; psql -Atc 'SELECT DISTINCT fenced FROM ue_status()'}), "t\n", 'a later push keeps the fences');

is(rows_found(guide('search')->follow, 'pii.key', 'people.ssn'), 1, 'the column that got its tags later is searchable');

$page = guide('authenticating')->follow;
like($page->output_of(q{psql -Atc 'SELECT name FROM people' | tee value | ue decrypt -k pii.key; ue inspect value; stat -c %a writer.key}),
	qr/\AAdaciphertext.*authenticated.*\n600\n\z/s, "the value has a MAC, the reader has no warning, and the writer's key is private");

$page = guide('rotating');
my $nightly = $page->follow_until('--if-older-than')->{script};
$page->follow->output_of(q{psql -c "UPDATE ue_keys SET published_at = published_at - interval '93 days'"});
is($page->shell('ue status --max-age 92d')->{status} . $page->output_of("$nightly cmp <(grep -v ^# pii.key) <(grep -v ^# ~/vault/pii.key)"),
	'1', 'once the check fails, the job rotates in silence, and the vault has the new key');
is($page->shell('ue status --max-age 92d')->{status} . opened_by($page, '~/vault/pii.key'), "0$ada", 'and the check passes again');

$page = guide('several-machines');
my $written_epoch = 'printf x | ue encrypt -k pii.key | ue inspect';
$page->follow_until('--resume');
$page->output_of('cp -p pii.key reader.key');
like($page->output_of($written_epoch), qr/epoch 1\)/, 'no writer uses the staged key');
$page->follow;
is(opened_by($page, 'reader.key'), $ada, "a reader's copy opens what the rotation wrote");
like($page->output_of($written_epoch), qr/epoch 2\)/, 'and writers have moved on');
is(tokens_left(guide('own-update')->follow), '', 'no token is left behind');

$page = guide('suites')->follow;
is($page->output_of('psql -Atc "SELECT ue_suite(ssn) FROM people"') . opened_by($page, 'pii.key'), "ue128-module\n$ada", 'the value has changed its family');
my @choices = slurp_file("$source/docs/guides/suites.md") =~ /^\| `(ue\S+)` .*2\^.*?\| ([\d,]+)[^|]*\| ([\d.]+) times[^|]*\| ([\d,]+) /mg;
is(scalar @choices, 20, 'its table has five suites');
while (my ($suite, @figures) = map { tr/,//dr } splice @choices, 0, 4)
{
	is($node->safe_psql('postgres', qq{SELECT length(c::bytea), trim_scale(round(length(ue_encrypt(key, repeat('x', 102400))::bytea) / 102400.0, 1)), ue_updates_left(c)
		FROM ue_keygen('$suite') secret, ue_pubkey(secret) key, ue_encrypt(key, repeat('x', 11)) c}), join('|', @figures), "with the figures of $suite");
}

$page = guide('leak');
$page->output_of(q{psql -c 'TRUNCATE people'; printf 'id,name,ssn\n1,Ada,900-00-0001\n' |
	ue encrypt -k pii.key --csv ssn --context-column id --envelope | psql -c '\copy people FROM pstdin CSV HEADER'
	ue next -k pii.key --staged; cp -p pii.key leaked.key});
my $tail = pack 'H96', $page->output_of(q{psql -Atc "SELECT right(encode(ssn::bytea, 'hex'), 96) FROM people"});
# grep matches nothing across a line break.
my $under_data_key = unpack('H*', ($tail =~ /(.{12})/)[0]) =~ s/(..)/\\x$1/gr;
isnt(files_with($under_data_key, 'base'), '', "an envelope's last bytes are on disk");
$page->follow;
is(files_with($under_data_key, 'base'), '', 'after a leak, nothing on disk is under its data key');
like(opened_by($page, 'leaked.key') . opened_by($page, 'pii.key'), qr/\Aue: error.*\n\Q$ada\E\z/s, 'and no key of the leaked file opens a value');

$page = guide('leak');
$page->output_of("$tag_ssn; cp -p pii.key leaked.key");
my $found_before = rows_found($page, 'leaked.key', 'ssn');
$page->follow_until('--new')->{script} =~ s/--new/--new --new-tags/;
is($found_before . rows_found($page->follow, 'leaked.key', 'ssn'), '10', 'with --new-tags, the leaked keys can test no guess any more');

$page = guide('backups');
my $back_up = $page->follow_until('vault')->{script};
$page->follow_until('pg_restore');
my $keys = $page->output_of('ue next -k pii.key --staged >/dev/null 2>&1; cat pii.key pii-old.key');
is($page->follow->output_of('cat pii.key pii-old.key'), $keys, "restoring leaves production's key files alone");
is(opened_by($page, 'pii.key'), $ada, 'and the restored row opens');
my $archive = $page->output_of('cat ~/vault/pii-old.key');
like($page->output_of("rm pii-old.key; $back_up cat ~/vault/*"), qr/\Q$archive/, 'a new archive does not replace the one in the vault');

$page = guide('key-file');
$page->output_of('cp -p pii.key clear.key');
unlike($page->follow->output_of('cat pii.key pii-old.key'), qr/UE-SECRET/, 'the key file and its archive are wrapped');
like(opened_by($page, 'clear.key') . opened_by($page, 'pii.key'), qr/ue: error.*\n\Q$ada\E\z/s, 'and only the wrapped file has the new key');

$page = guide('new-owner');
$page->output_of($tag_ssn);
my $hand_over = $page->follow_until('ue token')->{script};
$page->output_of(q{export THEIR_KEY_ID=$(ue inspect theirs.key | grep -oE '[0-9a-f]{32}')
	psql -c 'ALTER TABLE people ADD CONSTRAINT frozen CHECK (false) NOT VALID'});
like($page->shell($hand_over)->{out}, qr/ERROR: +some values are not handed over/, 'a hand-over that leaves a value says so');
$page->output_of(q{psql -c 'ALTER TABLE people DROP CONSTRAINT frozen'});
is(opened_by($page->follow, 'theirs.key') . tokens_left($page), $ada, "the new owner's key opens the value, and no token is left behind");

# One shard stands in for a Citus coordinator.  cluster/citus.pl takes the same step with a real one.
$page = guide('shards');
$page->follow_until('-j 4');
$page->output_of('export PGDATABASE=shard0');
$page->follow;

is(files_with('900-00-000|[Aa]da@example|ue-token:|UE-SECRET|UE-WRITER', qw(base pg_wal)), '', 'so far no plaintext, token or key is in the log, the data files or the WAL');

$page = guide('existing-columns')->follow;
like($page->output_of(q{psql -c '\copy (SELECT id, email, ssn FROM people ORDER BY id) TO pstdout CSV HEADER' | ue decrypt -k pii.key --csv email,ssn}),
	qr/\Aid,email,ssn\n(?:(\d+),\1\@example.com,900-00-\1\n){1000}\z/, 'every existing value is encrypted');
is(files_with('900-00-1[0-9]{3}|1[0-9]{3}@example', 'base'), '', 'and its plaintext is in no data file or log');
my ($fields) = slurp_file("$source/docs/guides/existing-columns.md") =~ /^```python\n(.*?)^```/ms;
is(capture([ 'python3', '-c', <<"END" ])->{err}, '', 'its fields can be declared');
import ue
from sqlalchemy import Column
from ue.django import EncryptedEmailField, EncryptedTextField
from ue.sqlalchemy import EncryptedText
keys = ue.LiveKeyring("pii", "$page->{home}/crm/pii.key")
$fields
END

$page = guide('tenants');
$page->follow_until('ue encrypt-column');
my $person = 'python3 -uc "from models import *; print(session.get(Person, 2002).tenant); print(session.get(Person, 2002).ssn)"';
is($page->output_of($person), "beta\n900-00-2002\n", 'the model reads the plain column');
$nightly = $page->follow_until('--if-older-than')->{script};
$page->follow_until('rm -f');
$page->output_of(q{psql -c "UPDATE ue_keys SET published_at = published_at - interval '93 days'"; chmod 0 keys/core.key});
like($page->shell($nightly)->{out}, qr/For 2 tenants, no value remains.*failed for 1 of 3 tenants: "core"/s, 'an unreadable file costs the job one tenant');
is($page->output_of("chmod 600 keys/core.key; $nightly ls ~/vault"), join('', map {"$_\n"} (map { ("$_.key", "$_.key.~1~") } qw(acme beta)), 'core.key'), 'until the next night');
is($page->output_of($person), "beta\n900-00-2002\n", 'and the rotated one');
$page->follow_until('DELETE');
like($page->shell($person)->{out} . $page->output_of('find ~ -name "*beta.key*"'), qr/^beta$ .* WrongKeyError [^\n]* \n (?:beta\n)? \z/msx,
	"an erased tenant's row loads, its value does not, and no copy of its key is left");
is($page->follow->output_of('(ue rotate --tenants keys && ue status --max-age 1d) >/dev/null 2>&1; psql -Atc "SELECT count(*) FROM people"'), "200\n", 'the others go on');

for my $other_way ('Decrypt a column', "Or keep a column's values encrypted")
{
	$page = guide('leaving')->leave_out($other_way);
	$page->output_of(q{psql -c 'CREATE TRIGGER kept BEFORE UPDATE ON people FOR ROW WHEN (NOT ue_rotating()) EXECUTE FUNCTION suppress_redundant_updates_trigger()'});
	my $drop = $page->{steps}[-1]{script};
	is($page->shell($drop)->{status} . $page->output_of(q{psql -Atc "SELECT prosrc FROM pg_proc WHERE proname = 'ue_rotating'"}),
		"1uepg_rotating\n", 'dropping the extension too early changes nothing');
	is($page->follow->output_of(q{psql -qc 'UPDATE people SET id = id'; psql -c 'UPDATE people SET id = id'}), "UPDATE 0\n", 'a trigger still fires after leaving');
}

is(join(' ', grep { !$followed{$_} } map { m{([^/]*)\z} } glob "$source/docs/guides/*"), '', 'no guide is left out');

done_testing();
