/* Any bytes as CSV.  What comes out must read back as itself, as COPY would read it. */
#include <sys/mman.h>
#include <unistd.h>

#include "support.h"

#include "csv/transform.h"
#include "io/descriptor.h"
#include "io/output.h"

enum
{
	RAGGED = 1,
	LEGACY = 2,
	CONTEXT = 4
};

static ue_result
unchanged(ue_bytes *result, ue_bytes cell, ue_bytes context, const char *label, void *argument)
{
	*result = cell;
	return UE_OK;
}

/* Standard output is the file that it returns; -1 if the input was refused. */
static int
run(const options *given, int input)
{
	volatile int output = memfd_create("output", 0);

	REQUIRE(lseek(input, 0, SEEK_SET) == 0 && dup2(output, STDOUT_FILENO) >= 0);
	if (setjmp(after_leaving) != 0)
	{
		REQUIRE(output_finish(true));
		close(output);
		return -1;
	}
	csv_transform(given, &(cell_transform){unchanged, NULL, {"", 0}, true}, input);
	REQUIRE(output_finish(true));
	return output;
}

static bool
same_content(int a, int b)
{
	static char first[1 << 20], second[1 << 20];
	ssize_t size = pread(a, first, sizeof first, 0);

	return size == pread(b, second, sizeof second, 0) && memcmp(first, second, (size_t) size) == 0;
}

int
LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (size == 0)
		return 0;

	options given = {.value = {[OPT_CSV] = "a,b",
							   [OPT_RAGGED] = (data[0] & RAGGED) != 0 ? "" : NULL,
							   [OPT_ENCODING] = (data[0] & LEGACY) != 0 ? "windows-1252" : NULL,
							   [OPT_CONTEXT_COLUMN] = (data[0] & CONTEXT) != 0 ? "id" : NULL}};
	int input = memfd_create("input", 0);

	REQUIRE(write_all(input, (ue_bytes){data + 1, size - 1}));

	int once = run(&given, input);

	if (once >= 0)
	{
		int twice =
			run(&(options){.value = {[OPT_CSV] = "a,b", [OPT_DELIMITER] = ",", [OPT_SKIP] = "0"}},
				once);

		REQUIRE(twice >= 0 && same_content(once, twice));
		close(twice);
		close(once);
	}
	close(input);
	memory_free_all();
	return 0;
}
