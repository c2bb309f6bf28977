\pset format unaligned
SELECT * FROM keys \gset
SELECT current_database() AS home, ue_encrypt(p0, 'café', 'é') AS latin, ue_encrypt(p0, '東京') AS japanese FROM tokens \gset

CREATE DATABASE regress_ue_latin1 ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0;
\connect regress_ue_latin1
\encoding UTF8
CREATE EXTENSION ue;
SELECT ue_decrypt(:'k0', :'latin', 'é'), octet_length(ue_decrypt(:'k0', :'latin', 'é'));
SELECT ue_decrypt(:'k0', :'japanese');
SELECT ue_decrypt(:'k0', ue_encrypt(ue_pubkey(:'k0'), '')) = '' AS empty;
SELECT ue_encrypt(ue_pubkey(:'k0'), 'Zoë', 'ü') AS from_latin1 \gset

CREATE DATABASE regress_ue_ascii ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0;
\connect regress_ue_ascii
\encoding UTF8
CREATE EXTENSION ue;
SELECT ue_decrypt(:'k0', :'japanese'), ue_decrypt(:'k0', ue_encrypt(ue_pubkey(:'k0'), 'Zoë'));
SELECT ue_encrypt(ue_pubkey(:'k0'), E'caf\xe9');

-- EUC-JP has two codes for U+2252, and one would come back as the other.
CREATE DATABASE regress_ue_euc ENCODING 'EUC_JP' LOCALE 'C' TEMPLATE template0;
\connect regress_ue_euc
\encoding UTF8
CREATE EXTENSION ue;
SELECT ue_decrypt(:'k0', :'japanese'), ue_decrypt(:'k0', ue_encrypt(ue_pubkey(:'k0'), E'\xa2\xe2'));
SELECT ue_encrypt(ue_pubkey(:'k0'), E'\xad\xf0');

\connect :home
SELECT ue_decrypt(:'k0', :'from_latin1', 'ü');
DROP DATABASE regress_ue_latin1;
DROP DATABASE regress_ue_ascii;
DROP DATABASE regress_ue_euc;
