#include "format.h"

/* CRC-16/XMODEM. */
uint16_t
crc16(const uint8_t *bytes, size_t size)
{
	uint16_t crc = 0;

	for (size_t i = 0; i < size; i++)
	{
		unsigned x = (crc >> 8) ^ bytes[i];

		x ^= x >> 4;
		crc = (uint16_t) ((unsigned) crc << 8 ^ x << 12 ^ x << 5 ^ x);
	}
	return crc;
}
