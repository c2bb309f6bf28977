/* The three distributions, from random bytes. */
#ifndef UE_MODULE_SAMPLING_H
#define UE_MODULE_SAMPLING_H

#include "params.h"

/* Variance 1.  Each byte gives two samples. */
void sample_small(int8_t *out, const uint8_t *random, size_t count);
/* Variance 5397.5.  Each byte gives one sample. */
void add_wide(int32_t *sums, const uint8_t *random, size_t count);
/* Its time depends on the stream, so it serves public matrices alone. */
ue_result sample_uniform(int32_t *out, generator *source, stream_index stream, size_t count);

#endif
