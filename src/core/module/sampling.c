#include "sampling.h"

/* One candidate in 1,024 is rejected, so a row lacks these with probability below 2^-280. */
#define SPARE_CANDIDATES ((size_t) 64)

void
sample_small(int8_t *restrict out, const uint8_t *restrict random, size_t count)
{
	for (size_t i = 0; i < count / 2; i++)
	{
		uint8_t pairs = (uint8_t) ((random[i] & 0x55) + (random[i] >> 1 & 0x55));

		out[2 * i] = (int8_t) ((pairs & 3) - (pairs >> 2 & 3));
		out[2 * i + 1] = (int8_t) ((pairs >> 4 & 3) - (pairs >> 6));
	}
}

void
add_wide(int32_t *restrict sums, const uint8_t *restrict random, size_t count)
{
	for (size_t i = 0; i < count; i++)
	{
		uint8_t negative = random[i] & 1;

		sums[i] += (int8_t) ((random[i] >> 1 ^ -negative) + negative);
	}
}

ue_result
sample_uniform(int32_t *out, generator *source, stream_index stream, size_t count)
{
	uint8_t random[(MAX_RANK * DEGREE + SPARE_CANDIDATES) * COEFFICIENT_BYTES];
	_Static_assert(sizeof random <= MAX_STREAM_BYTES, "a row comes from one stream");
	size_t size = (count + SPARE_CANDIDATES) * COEFFICIENT_BYTES;
	size_t found = 0;

	TRY(generator_bytes(source, stream, random, size));
	for (size_t at = 0; at < size && found < count; at += COEFFICIENT_BYTES)
	{
		int32_t candidate = (int32_t) (load24(random + at) & 0x7fffff);

		if (candidate < MODULUS)
			out[found++] = candidate;
	}
	return found == count ? UE_OK : FAIL(UE_ERR_OPENSSL, "OpenSSL's AES-CTR is not random");
}
