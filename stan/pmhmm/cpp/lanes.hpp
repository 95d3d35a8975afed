// Arithmetic on several numbers at once. targets.hpp includes this once for each width.

typedef double Lanes __attribute__((vector_size(8 * width)));
typedef std::uint64_t Bits __attribute__((vector_size(8 * width)));

inline Index padded(Index size) { return (size + width - 1) / width * width; }
inline Lanes all(double x) { return x - Lanes{}; }
inline Lanes where(Bits mask, Lanes x) { return (Lanes)(mask & (Bits)x); }
inline Lanes larger(Lanes a, Lanes b) { return a > b ? a : b; }

// `at` needs a place that is a whole number of lanes into a Buffer. The other two take any.
inline Lanes& at(double* place) { return *reinterpret_cast<Lanes*>(place); }
inline void write_anywhere(double* place, Lanes x) { std::memcpy(place, &x, sizeof x); }
inline Lanes read_anywhere(const double* place) {
  Lanes x;
  std::memcpy(&x, place, sizeof x);
  return x;
}

// These fold the lanes into two, and then into one.
typedef double Pair __attribute__((vector_size(16)));

inline double sum(Lanes x) {
  Pair total{x[0], x[1]};
  for (Index i = 2; i < width; i += 2) total += Pair{x[i], x[i + 1]};
  return total[0] + total[1];
}

inline double largest(Lanes x) {
  Pair top{x[0], x[1]};
  for (Index i = 2; i < width; i += 2) {
    Pair next{x[i], x[i + 1]};
    top = top > next ? top : next;
  }
  return top[0] > top[1] ? top[0] : top[1];
}

// Adding this rounds a number to an integer, and leaves that in the lowest bits.
constexpr double rounder = 6755399441055744.0;
constexpr double ln2_high = 6.93147180369123816490e-01, ln2_low = 1.90821492927058770002e-10;

// Return exp(x) for x up to 700, and exactly 0 below -600.
inline Lanes exponential(Lanes x) {
  Lanes shifted = x * 1.4426950408889634 + rounder, power = shifted - rounder;
  Lanes r = x - power * ln2_high - power * ln2_low, r2 = r * r, r4 = r2 * r2;
  // Taylor's series, grouped so that few products wait for one another.
  Lanes low = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  Lanes middle = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  Lanes high = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  Lanes series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
  Bits exponent = ((Bits)shifted & 4095) << 52;
  return where((Bits)(x > -600), (Lanes)((Bits)series + exponent));
}

// Return log(1 + x) for x of at least 0, and NaN for infinity.
inline Lanes log_one_plus(Lanes x) {
  Lanes u = 1 + x;
  Bits exponent = ((Bits)u - (Bits)all(0.7071067811865476)) >> 52;
  Lanes mantissa = (Lanes)((Bits)u - (exponent << 52));
  Lanes power = (Lanes)(exponent + (Bits)all(rounder)) - rounder;
  // The series of 2 atanh(s), and what rounding took from 1 + x.
  Lanes s = (mantissa - 1) / (mantissa + 1), s2 = s * s, s4 = s2 * s2;
  Lanes even = 2. / 3 + s4 * (2. / 7 + s4 * (2. / 11 + s4 * (2. / 15 + s4 * (2. / 19))));
  Lanes odd = 2. / 5 + s4 * (2. / 9 + s4 * (2. / 13 + s4 * (2. / 17 + s4 * (2. / 21))));
  Lanes rest = s * s2 * (even + s2 * odd) + (power * ln2_low + (x - (u - 1)) / u);
  return power * ln2_high + (2 * s + rest);
}

// Rows of zeros, each padded to whole lanes.
class Table {
 public:
  Table(Index rows, Index cols) : stride(padded(cols)), numbers_(rows * stride) {}
  double* operator[](Index row) const { return numbers_ + row * stride; }
  const Index stride;

 private:
  Buffer numbers_;
};
