# A role that may read and write every table and call every function, and has no key.
package UeIntruder;

use strict;
use warnings;

use Exporter qw(import);
use MIME::Base64 qw(decode_base64);
use UeTest qw(session ue_ok);

our @EXPORT_OK = qw(intruder flipped with_header mac_key_of);
our %EXPORT_TAGS = (all => \@EXPORT_OK);

# Its session, in which an error shows its SQLSTATE.
sub intruder
{
	my ($node) = @_;
	$node->safe_psql('postgres', q{
		CREATE ROLE intruder LOGIN;
		GRANT ALL ON SCHEMA public TO intruder;
		GRANT ALL ON ALL TABLES IN SCHEMA public TO intruder;
		GRANT ALL ON ALL ROUTINES IN SCHEMA public TO intruder;
		CREATE FUNCTION with_checksum(c bytea) RETURNS ue_ciphertext LANGUAGE plpgsql AS $$
		DECLARE
			crc int := 0;
		BEGIN
			FOR bit IN 0 .. 46 * 8 - 1 LOOP
				crc := (crc << 1) & 65535 # 4129 * (crc >> 15 # get_bit(c, bit # 7));
			END LOOP;
			RETURN set_byte(set_byte(c, 46, crc), 47, crc >> 8);
		END $$});
	my $sql = session($node->connstr('postgres') . ' user=intruder');
	$sql->("\\set VERBOSITY verbose\nSELECT");
	return $sql;
}

# SQL for the value in column c, with a bit flipped so many bytes before its end.
sub flipped
{
	my ($from_end) = @_;
	my $bit = "8 * (length(c::bytea) - $from_end)";
	return "set_bit(c::bytea, $bit, 1 - get_bit(c::bytea, $bit))::ue_ciphertext";
}

# SQL for that value with other bytes in its header, and a checksum to match.
sub with_header
{
	my ($offset, $hex, $value) = @_;
	$value //= 'c::bytea';
	return "with_checksum(overlay($value PLACING '\\x$hex' FROM $offset + 1))";
}

# That of the file's newest key.
sub mac_key_of
{
	my ($file) = @_;
	return substr decode_base64(ue_ok("pubkey -k $file --writer") =~ s/\AUE-WRITER-KEY://r), -32;
}

1;
