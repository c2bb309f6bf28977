/*
 * A kernel for vectors of any width.  The file that includes this has defined TARGET, LANES, the
 * types vector and wide_sum, and these:
 *
 *     load_small(bytes)            LANES signed bytes, widened
 *     times_constant(a, c, column) a.w modulo q, from below 256q to below 3q / 2 in magnitude
 *     transpose(rows)              of LANES rows
 *     add_product(sum, a, b)       in 64 bits
 *     reduce_wide(sum)             sum / 2^32 modulo q, below 2^30 in magnitude
 */

/* So many sums of products stay in registers. */
#define SUMS ((size_t) 4)

TARGET INLINED vector
load(const int32_t *from)
{
	return *(const vector *) from;
}

TARGET INLINED void
store(int32_t *to, vector v)
{
	*(vector *) to = v;
}

/* A layer of Cooley-Tukey butterflies on so many rows, which belong to one node of the tree. */
TARGET INLINED void
split(vector *v, size_t rows, const constants *root, size_t column)
{
	UNROLLED
	for (size_t i = 0; i < rows / 2; i++)
	{
		vector t = times_constant(v[rows / 2 + i], root, column);

		v[rows / 2 + i] = v[i] - t;
		v[i] += t;
	}
}

/* Its inverse, but for a factor of two: Gentleman-Sande butterflies. */
TARGET INLINED void
join(vector *v, size_t rows, const constants *root, size_t column)
{
	UNROLLED
	for (size_t i = 0; i < rows / 2; i++)
	{
		vector difference = v[i] - v[rows / 2 + i];

		v[i] += v[rows / 2 + i];
		v[rows / 2 + i] = times_constant(difference, root, column);
	}
}

/* A pass's layers from the one with so many nodes.  Each adds less than 3q / 2 to a magnitude. */
TARGET INLINED void
split_from(vector v[SIDE], size_t first_width, const constants *roots, size_t column)
{
	UNROLLED
	for (size_t layer = 0; layer < 4; layer++)
	{
		size_t width = (size_t) 1 << layer;

		UNROLLED
		for (size_t i = 0; i < width; i++)
			if (width >= first_width)
				split(v + i * (SIDE >> layer), SIDE >> layer, &roots[width + i], column);
	}
}

TARGET INLINED void
join_all(vector v[SIDE], const constants *roots, size_t column)
{
	UNROLLED
	for (size_t layer = 4; layer-- > 0;)
	{
		size_t width = (size_t) 1 << layer;

		UNROLLED
		for (size_t i = 0; i < width; i++)
			join(v + i * (SIDE >> layer), SIDE >> layer, &roots[width + i], column);
	}
}

/*
 * The first two layers, multiplied out, so that every product is of a small input and needs no
 * reduction.  The roots of nodes 1, 2 and 3 are z^2, z and z^3 for a z with z^4 = -1.
 */
TARGET INLINED void
split_small(vector v[SIDE], const constants *roots)
{
	vector z2 = load(roots[1].value), z = load(roots[2].value), z3 = load(roots[3].value);

	UNROLLED
	for (vector *a = v; a < v + SIDE / 4; a++)
	{
		vector even_plus = a[0] + z2 * a[8], odd_plus = z * a[4] + z3 * a[12];
		vector even_minus = a[0] - z2 * a[8], odd_minus = z3 * a[4] + z * a[12];

		a[0] = even_plus + odd_plus;
		a[4] = even_plus - odd_plus;
		a[8] = even_minus + odd_minus;
		a[12] = even_minus - odd_minus;
	}
}

TARGET INLINED void
load_columns(vector v[SIDE], const int32_t *square, size_t column)
{
	UNROLLED
	for (size_t row = 0; row < SIDE; row++)
		v[row] = load(square + row * SIDE + column);
}

TARGET INLINED void
store_as_rows(int32_t *square, size_t first_row, vector v[SIDE])
{
	UNROLLED
	for (size_t block = 0; block < SIDE; block += LANES)
	{
		transpose(v + block);
		UNROLLED
		for (size_t i = 0; i < LANES; i++)
			store(square + (first_row + i) * SIDE + block, v[block + i]);
	}
}

TARGET static void
finish_transform(int32_t *restrict out, const int32_t *restrict half_done)
{
	for (size_t column = 0; column < SIDE; column += LANES)
	{
		vector v[SIDE];

		load_columns(v, half_done, column);
		split_from(v, 1, ring_roots.forward[1], column);
		UNROLLED
		for (size_t row = 0; row < SIDE; row++)
			store(out + row * SIDE + column, v[row]);
	}
}

TARGET static void
transform(int32_t *polynomials, size_t count)
{
	_Alignas(64) int32_t half_done[DEGREE];

	for (int32_t *p = polynomials; p < polynomials + count * DEGREE; p += DEGREE)
	{
		for (size_t column = 0; column < SIDE; column += LANES)
		{
			vector v[SIDE];

			load_columns(v, p, column);
			split_from(v, 1, ring_roots.forward[0], column);
			store_as_rows(half_done, column, v);
		}
		finish_transform(p, half_done);
	}
}

TARGET static void
transform_small(int32_t *out, const int8_t *polynomials, size_t count)
{
	_Alignas(64) int32_t half_done[DEGREE];

	for (size_t at = 0; at < count * DEGREE; at += DEGREE)
	{
		for (size_t column = 0; column < SIDE; column += LANES)
		{
			vector v[SIDE];

			UNROLLED
			for (size_t row = 0; row < SIDE; row++)
				v[row] = load_small(polynomials + at + row * SIDE + column);
			split_small(v, ring_roots.forward[0]);
			split_from(v, 4, ring_roots.forward[0], column);
			store_as_rows(half_done, column, v);
		}
		finish_transform(out + at, half_done);
	}
}

/* From coefficients below 3q / 4.  Sums double in each layer, and stay below 192q < 2^31. */
TARGET static void
transform_back(int32_t *p)
{
	_Alignas(64) int32_t half_done[DEGREE];
	vector v[SIDE];

	for (size_t column = 0; column < SIDE; column += LANES)
	{
		load_columns(v, p, column);
		join_all(v, ring_roots.inverse[1], column);
		store_as_rows(half_done, column, v);
	}
	for (size_t column = 0; column < SIDE; column += LANES)
	{
		load_columns(v, half_done, column);
		join_all(v, ring_roots.inverse[0], column);
		UNROLLED
		for (size_t row = 0; row < SIDE; row++)
			store(p + row * SIDE + column, times_constant(v[row], &ring_roots.scale, 0));
	}
}

/* By itself, or the sums would lose their registers to the loops around it. */
TARGET __attribute__((noinline)) static void
multiply_part(int32_t *out, const int32_t *left, const int32_t *right, size_t rows)
{
	wide_sum sums[SUMS] = {0};

	for (size_t row = 0; row < rows; row++, left += DEGREE, right += STRIP)
	{
		UNROLLED
		for (size_t i = 0; i < SUMS; i++)
			add_product(&sums[i], load(left + i * LANES), load(right + i * LANES));
	}
	UNROLLED
	for (size_t i = 0; i < SUMS; i++)
	{
		/* q is 2^23 - 2^13 + 1, so this leaves at most 2^22 + 2^20. */
		vector sum = reduce_wide(sums[i]);

		store(out + i * LANES, sum - ((sum + (1 << 22)) >> 23) * load(ring_roots.modulus));
	}
}

/* A strip of the left side stays in the first-level cache while the columns stream past. */
TARGET static void
multiply(int32_t *out, const int32_t *left, const int32_t *matrix, size_t rows, size_t columns)
{
	for (size_t at = 0; at < DEGREE; at += STRIP)
		for (size_t column = 0; column < columns; column++)
			for (size_t part = 0; part < STRIP; part += SUMS * LANES)
				multiply_part(out + column * DEGREE + at + part, left + at + part,
							  matrix + (column * DEGREE + at) * rows + part, rows);
	for (size_t column = 0; column < columns; column++)
		transform_back(out + column * DEGREE);
}
