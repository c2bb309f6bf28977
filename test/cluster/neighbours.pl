# Beside another extension, with its own global names and its own kind of table.
use strict;
use warnings;

use PostgreSQL::Test::Utils;
use Test::More;
use UeTest qw(:all);

use Cwd qw(getcwd);

my $node = new_node('main');
my $module = getcwd() . '/other.so';
system_or_bail(qw(cc -shared -fPIC -o), $module, '-I', $node->config_data('--includedir-server'), "$source/test/module/neighbour.c");

my @exported = split /\n/, capture([ qw(nm -D --defined-only -j), $node->config_data('--pkglibdir') . '/ue.so' ])->{out};
my @looked_up = split /\n/, $node->safe_psql('postgres', q{
	SELECT DISTINCT unnest(ARRAY[prosrc, 'pg_finfo_' || prosrc]) FROM pg_proc WHERE probin = '$libdir/ue'});
is_deeply([ sort @exported ], [ sort @looked_up, qw(Pg_magic_func _PG_init) ], 'ue.so exports only what PostgreSQL looks up');

$node->safe_psql('postgres', qq{
	CREATE FUNCTION rangeless(internal) RETURNS table_am_handler AS '$module', 'rangeless_handler' LANGUAGE c;
	CREATE ACCESS METHOD rangeless TYPE TABLE HANDLER rangeless;
	CREATE TABLE people (id int, c ue_ciphertext) USING rangeless;
	ALTER DATABASE postgres SET session_preload_libraries = '$module'});
load_people($node, 400);
is($node->safe_psql('postgres', 'SELECT n_values FROM ue_status()'), 400, 'a table without TID range scans is counted');
is(ue('rotate pii -k pii.key -j 2 --batch-size 70')->{status} . epochs($node), '01', 'and rotated');
like(ue('retire pii -k pii.key --archive old.key')->{err}, qr/Checked 400 values: 0 failed.*Moved 1 old key/s, 'and verified and retired');
all_intact($node, 400, 'every value is intact');

done_testing();
