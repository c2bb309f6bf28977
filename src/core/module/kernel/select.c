/* Choosing a kernel, and working out the constants that all of them use. */
#include <pthread.h>

#include "kernel.h"

/* A primitive 512th root of unity. */
#define ZETA 1753

roots_of_unity ring_roots;

static int64_t
power(int64_t base, size_t exponent)
{
	int64_t result = 1;

	for (; exponent > 0; exponent /= 2, base = base * base % MODULUS)
		if (exponent % 2 == 1)
			result = result * base % MODULUS;
	return result;
}

static size_t
with_bits_reversed(size_t byte)
{
	size_t reversed = 0;

	for (int bit = 0; bit < 8; bit++)
		reversed = reversed << 1 | (byte >> bit & 1);
	return reversed;
}

static void
set_constant(constants *row, size_t column, int64_t w)
{
	int64_t sign = w > MODULUS / 2 ? -1 : 1;
	int64_t magnitude = sign > 0 ? w : MODULUS - w;

	row->value[column] = (int32_t) (sign * magnitude);
	row->quotient[column] = (int32_t) (sign * (((magnitude << 32) + MODULUS / 2) / MODULUS));
	row->unsigned_value[column] = (uint32_t) w;
}

static void
set_root(size_t pass, size_t node, size_t column, size_t place_in_whole_tree)
{
	size_t exponent = with_bits_reversed(place_in_whole_tree);

	set_constant(&ring_roots.forward[pass][node], column, power(ZETA, exponent));
	set_constant(&ring_roots.inverse[pass][node], column, power(ZETA, 2 * DEGREE - exponent));
}

/* In the second pass, column c has the subtree below node 16 + c. */
static void
compute_roots(void)
{
	for (size_t column = 0; column < SIDE; column++)
	{
		ring_roots.modulus[column] = MODULUS;
		set_constant(&ring_roots.scale, column, power(2, 24));
		for (size_t width = 1; width < SIDE; width *= 2)
		{
			for (size_t i = 0; i < width; i++)
			{
				set_root(0, width + i, column, width + i);
				set_root(1, width + i, column, (SIDE + column) * width + i);
			}
		}
	}
}

const ring_kernel *
ring_kernel_for(instruction_set set)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	(void) pthread_once(&once, compute_roots);
#if defined(__x86_64__)
	if (set != CPU_PORTABLE)
		return &ring_kernel_avx2;
#elif defined(__aarch64__)
	if (set != CPU_PORTABLE)
		return &ring_kernel_neon;
#endif
	return &ring_kernel_portable;
}

const ring_kernel *
ring_kernel_in_use(void)
{
	return ring_kernel_for(instructions_in_use());
}
