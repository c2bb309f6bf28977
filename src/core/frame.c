#include "frame.h"

/* The trailer's low four bits count the zeros before it. */
#define TRAILER_HAS_CONTEXT 0x10U

static uint8_t *
padded(const frame *f)
{
	return f->bytes.data + SEED_BYTES;
}

/* It does not depend on the secret, so that it carries over when a value is encrypted anew. */
static ue_result
context_digest(uint8_t out[SEED_BYTES], ue_bytes context)
{
	return derive(out, "ue1 context", NO_SUITE, PARTS(context));
}

static ue_result
check_limit(size_t size, ue_mode mode)
{
	if (mode != UE_MODE_FULL && mode != UE_MODE_ENVELOPE)
		return FAIL(UE_ERR_ARGUMENT, "unknown mode");
	if (size > max_value_size(mode))
		return FAIL(UE_ERR_TOO_LARGE, "the value has %zu bytes, and the limit is %zu in %s mode",
					size, max_value_size(mode), mode == UE_MODE_FULL ? "full" : "envelope");
	return UE_OK;
}

ue_result
frame_build(frame *f, ue_bytes value, ue_bytes context, ue_mode mode)
{
	size_t start = context.size > 0 ? CONTEXT_BYTES : 0;
	size_t zeros = PADDING_UNIT - 1 - value.size % PADDING_UNIT;

	*f = (frame){.mode = mode, .padded_size = (uint32_t) (start + value.size + zeros + 1)};
	TRY(check_limit(value.size, mode));
	TRY(buffer_allocate(&f->bytes, frame_size(f->padded_size)));
	/* The digest's second half is overwritten below. */
	if (context.size > 0)
		TRY(context_digest(padded(f), context));
	if (value.size > 0)
		memcpy(padded(f) + start, value.data, value.size);
	memset(padded(f) + start + value.size, 0, zeros);
	padded(f)[f->padded_size - 1] = (uint8_t) (zeros | (start > 0 ? TRAILER_HAS_CONTEXT : 0));
	return UE_OK;
}

static ue_result
run_gcm(frame *f, ue_result (*gcm)(const uint8_t *, ue_bytes, uint8_t *, size_t))
{
	/* A token can change everything else in the header. */
	uint8_t associated[2 + sizeof f->padded_size] = {FORMAT_VERSION, (uint8_t) f->mode};
	uint8_t key[SEED_BYTES];
	ue_result result = derive(key, "ue1 frame key", NO_SUITE, PARTS({f->bytes.data, SEED_BYTES}));

	memcpy(associated + 2, &f->padded_size, sizeof f->padded_size);
	if (result == UE_OK)
		result = gcm(key, (ue_bytes){associated, sizeof associated}, padded(f), f->padded_size);
	ue_wipe(key, sizeof key);
	return result;
}

ue_result
frame_seal(frame *f)
{
	TRY(random_secret(f->bytes.data, SEED_BYTES));
	return run_gcm(f, gcm_seal);
}

/* Where the value lies in the padded value. */
static ue_result
locate_value(size_t *start, size_t *size, const frame *f)
{
	static const uint8_t no_bits[PADDING_UNIT];
	uint8_t trailer = padded(f)[f->padded_size - 1];

	/* The frame is authentic, and the value's length shows in the result anyway. */
	DECLASSIFY(&trailer, sizeof trailer);

	size_t zeros = trailer % PADDING_UNIT;
	size_t end = f->padded_size - 1 - zeros;

	*start = (trailer & TRAILER_HAS_CONTEXT) != 0 ? CONTEXT_BYTES : 0;
	if (trailer >= 2 * TRAILER_HAS_CONTEXT || end < *start ||
		end - *start > max_value_size(f->mode) || !secrets_equal(padded(f) + end, no_bits, zeros))
		return FAIL(UE_ERR_DAMAGED, "the value is damaged: its padding is malformed");
	*size = end - *start;
	return UE_OK;
}

ue_result
frame_open(frame *f)
{
	size_t start;
	size_t size;

	TRY(run_gcm(f, gcm_open));
	return locate_value(&start, &size, f);
}

ue_result
frame_content(ue_bytes *value, const frame *f)
{
	size_t start;

	TRY(locate_value(&start, &value->size, f));
	value->data = padded(f) + start;
	return UE_OK;
}

static ue_result
check_context(const uint8_t *sealed, ue_bytes context)
{
	uint8_t expected[SEED_BYTES];
	ue_result result = context_digest(expected, context);

	if (result == UE_OK && !secrets_equal(sealed, expected, CONTEXT_BYTES))
		result =
			FAIL(UE_ERR_WRONG_CONTEXT, "wrong context: the value was encrypted with another one");
	ue_wipe(expected, sizeof expected);
	return result;
}

ue_result
frame_value(ue_bytes *value, const frame *f, ue_bytes context)
{
	size_t start;
	size_t size;

	TRY(locate_value(&start, &size, f));
	if ((start > 0) != (context.size > 0))
		return FAIL(UE_ERR_WRONG_CONTEXT, "wrong context: the value was encrypted %s",
					start > 0 ? "with one, and none was given" : "without one");
	if (start > 0)
		TRY(check_context(padded(f), context));
	*value = (ue_bytes){padded(f) + start, size};
	return UE_OK;
}
