# A table that tenants share.  Row N of people holds "secret N", and the tenants take turns.
package UeTenants;

use strict;
use warnings;

use Exporter qw(import);
use UeTest qw(:all);

our @EXPORT_OK = qw(make_tenants shared_table wrong_rows tenant_epochs);

sub make_tenants
{
	my ($folder, $names, @options) = @_;
	mkdir $folder;
	ue_ok([ qw(keygen -k), "$folder/$_.key", @options ]) for @{$names};
	return;
}

sub shared_table
{
	my ($node, $names, $rows, $definition) = @_;
	my $list = join ', ', map { "\$n\$$_\$n\$" } @{$names};
	$node->safe_psql('postgres', ($definition // 'CREATE TABLE people (id int PRIMARY KEY, tenant text, ssn text)') . qq{;
		INSERT INTO people SELECT i, (ARRAY[$list])[1 + i % @{[ scalar @{$names} ]}], 'secret ' || i FROM generate_series(1, $rows) i});
	return;
}

# The tenants of which a row does not decrypt to its secret, with that tenant's file alone.
sub wrong_rows
{
	my ($node, $folder, $names) = @_;
	return join ' ', grep {
		my $rows = "FROM people WHERE tenant = \$n\$$_\$n\$ ORDER BY id";
		my $csv = $node->safe_psql('postgres', "COPY (SELECT id, ssn $rows) TO STDOUT CSV HEADER");
		my $secrets = $node->safe_psql('postgres', "SELECT id || ',secret ' || id $rows");
		$secrets eq '' || ue([ qw(decrypt -k), "$folder/$_.key", qw(--csv ssn --context-column id) ], $csv)->{out} ne "id,ssn\n$secrets\n";
	} @{$names};
}

sub tenant_epochs
{
	my ($node) = @_;
	return $node->safe_psql('postgres', q{
		SELECT string_agg(tenant || ':' || epochs, ' ' ORDER BY tenant)
		FROM (SELECT tenant, string_agg(DISTINCT ue_epoch(ssn)::text, ',') epochs FROM people GROUP BY 1) t});
}

1;
