"""The scheme of Jurkiewicz and Prabucka as printed, over FrodoPKE.  It is here to show its faults,
and to be timed."""
import numpy as np

# n, D = log2 q, B, and chi's weights out of 2^16, from the FrodoKEM specification.
SETS = {
    "Frodo-640": (640, 15, 2, [9288, 8720, 7216, 5264, 3384, 1918, 958, 422, 164, 56, 17, 4, 1]),
    "Frodo-976": (976, 16, 3, [11278, 10277, 7774, 4882, 2545, 1101, 396, 118, 29, 6, 1]),
    "Frodo-1344": (1344, 16, 4, [18286, 14320, 6876, 2023, 364, 40, 2]),
}
ROWS = COLUMNS = 8


class Paper:
    """With blas, products go through floating point, which is exact here and much faster."""

    def __init__(self, name, seed, blas=True):
        self.n, self.d, self.b, weights = SETS[name]
        self.q, self.blas = 1 << self.d, blas
        support = np.arange(1 - len(weights), len(weights))
        self.outcomes = np.repeat(support, weights[:0:-1] + weights)
        self.random = np.random.default_rng(seed)
        self.a = self.random.integers(self.q, size=(self.n, self.n))

    def times(self, left, right):
        if self.blas:
            return (np.asarray(left, float) @ np.asarray(right, float)).astype(np.int64)
        return left @ np.asfortranarray(right)

    def chi(self, *shape):
        return self.outcomes[self.random.integers(1 << 16, size=shape, dtype=np.uint16)]

    def message(self):
        return self.random.integers(1 << self.b, size=(ROWS, COLUMNS))

    def keygen(self):
        s = self.chi(self.n, COLUMNS)
        return s, (self.times(self.a, s) + self.chi(self.n, COLUMNS)) % self.q

    def zeros(self, public, rows):
        """(S'A + E', S'B + E''), side by side."""
        noise = self.chi(rows, self.n + COLUMNS)
        return self.times(self.chi(rows, self.n), np.hstack([self.a, public])) + noise

    def on_the_right(self, matrix):
        return np.pad(matrix, ((0, 0), (self.n, 0)))

    def encrypt(self, public, message):
        return (self.zeros(public, ROWS) + self.on_the_right(message << self.d - self.b)) % self.q

    def decrypt(self, secret, c):
        phase = c[:, self.n:] - self.times(c[:, :self.n], secret)
        return (phase + (self.q >> self.b + 1) >> self.d - self.b) % (1 << self.b)

    def tokengen(self, old_secret, new_public):
        first = self.zeros(new_public, self.n * self.d)
        first[:, self.n:] -= np.vstack([old_secret << j for j in range(self.d)])
        return first % self.q, self.zeros(new_public, self.n) % self.q

    def switched(self, token, c):
        """Ord(C1)·Δ(1) + (0, C2): all that the token's holder can work out."""
        bits = np.hstack([c[:, :self.n] >> j & 1 for j in range(self.d)])
        return self.times(bits, token[0]) + self.on_the_right(c[:, self.n:])

    def update(self, token, c):
        return (self.switched(token, c) + self.times(self.chi(ROWS, self.n), token[1])) % self.q
