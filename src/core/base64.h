/* Strict base64 (RFC 4648): each byte string has exactly one spelling. */
#ifndef UE_BASE64_H
#define UE_BASE64_H

#include "base.h"

static inline size_t
base64_length(size_t size)
{
	return (size + 2) / 3 * 4;
}

/* For public data, by OpenSSL.  Encoding also writes a zero byte after the digits. */
ue_result base64_encode(uint8_t *digits, ue_bytes data);
/* out needs 3 bytes for every 4 digits. */
bool base64_decode(uint8_t *out, size_t *size, ue_bytes digits);

/* For secrets, which must not index OpenSSL's tables. */
void base64_encode_secret(uint8_t *digits, const uint8_t *secret, size_t size);
bool base64_decode_secret(uint8_t *secret, const uint8_t *digits, size_t size);

#endif
