#include <arpa/inet.h>
#include <string.h>

#include "binary_array.h"

#define COUNT_AT (3 * sizeof(int32_t))

static void
append_number(text *array, int32_t number)
{
	uint32_t big_endian = htonl((uint32_t) number);

	text_append(array, &big_endian, sizeof big_endian);
}

/* An array's binary form: one dimension, a flag for NULLs, the type, the size, the base. */
text
start_array(int32_t type)
{
	const int32_t head[] = {1, 1, type, 0, 1};
	text array = {0};

	for (size_t i = 0; i < sizeof head / sizeof head[0]; i++)
		append_number(&array, head[i]);
	return array;
}

void
append_element(text *array, ue_bytes element)
{
	uint32_t count;

	memcpy(&count, array->data + COUNT_AT, sizeof count);
	count = htonl(ntohl(count) + 1);
	memcpy(array->data + COUNT_AT, &count, sizeof count);
	append_number(array, element.data != NULL ? (int32_t) element.size : -1);
	text_append(array, element.data, element.size);
}
