CREATE EXTENSION ue;

-- Fixed keys, so that messages are the same in every run: three epochs, a second key of epoch 1,
-- and another keyring.
CREATE TABLE keys (k0, k1, k2, twin, stranger) AS VALUES (
    'UE-SECRET-KEY:9XUBAQGGHmjod/u/hgAAAAAwqKgWrOg2MhWYKqQc4VcAPzvIHhQqEg39KKE2FUcWBWbDctbQrJ3aTrDpv1+7uYFSEu+5+Ie++GXNqW0TnaOB'::ue_secret_key,
    'UE-SECRET-KEY:9XUBAQGGHmjod/u/hgEAAADfeYlSfmfbzaCw64U55LTtER4YrX50F8dP0/C61d4yZou27v9ZeG7OZiTz1xRd7zmNdFiyULflPwvDpc+5WjzF'::ue_secret_key,
    'UE-SECRET-KEY:9XUBAQGGHmjod/u/hgIAAAAYnn8xwCE585Bj6IEtTQOS6If0XaeeqvZWDe9ZmepJ1KyXAp6Eljc2mqxaBcyXejJebcbHjvPh3FGsNRQrIlvE'::ue_secret_key,
    'UE-SECRET-KEY:9XUBAQGGHmjod/u/hgEAAADbpoOV+3hG2WO/LAH7RUu9toCkokO5q8pGJTcS7DPGJpwbZzZF8z+6gd4rjORGVbTw+nvvBxT7jF+VoeOy9I9C'::ue_secret_key,
    'UE-SECRET-KEY:9XUBAQHXIipzXz68pgAAAADfmlNLagyrOkLc1rAb3BSHHapl4ELzicJy2V0yX33QlaTJV7dyXtN6/3WJXJ4akZ6cpSdyg+4ARGclzLETJiKZ'::ue_secret_key);
CREATE TABLE tokens AS
SELECT ue_tokengen(k0, k1) AS t01, ue_tokengen(k1, k2) AS t12, ue_pubkey(k0) AS p0, ue_pubkey(k1) AS p1
FROM keys;
GRANT SELECT ON keys, tokens TO PUBLIC;

-- The SQLSTATE and message that a statement fails with.
CREATE FUNCTION failure(statement text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE statement;
    RETURN 'no error';
EXCEPTION WHEN OTHERS THEN
    RETURN SQLSTATE || ' ' || SQLERRM;
END $$;

CREATE FUNCTION flip(data bytea, place int) RETURNS bytea LANGUAGE sql
RETURN set_byte(data, place, get_byte(data, place) # 128);

-- A value whose header says that its noise is at the limit.  The last two bytes are a CRC-16.
CREATE FUNCTION spent(c ue_ciphertext) RETURNS ue_ciphertext LANGUAGE plpgsql AS $$
DECLARE
    data bytea := overlay(c::bytea PLACING '\x005aca8b09000000' FROM 35);
    crc int := 0;
BEGIN
    FOR bit IN 0 .. 46 * 8 - 1 LOOP
        crc := (crc << 1 & 65535) # (((crc >> 15) # get_bit(data, bit # 7)) * 4129);
    END LOOP;
    RETURN set_byte(set_byte(data, 46, crc & 255), 47, crc >> 8);
END $$;

-- Whatever takes or gives a secret key must not be IMMUTABLE.
SELECT proname, provolatile FROM pg_proc
WHERE 'ue_secret_key'::regtype = ANY (proargtypes::oid[] || prorettype) ORDER BY 1;
SELECT opcname, amvalidate(oid) FROM pg_opclass WHERE opcintype = 'ue_ciphertext'::regtype;
