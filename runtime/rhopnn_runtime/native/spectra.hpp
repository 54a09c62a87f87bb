// A 7x7 convolution between many channels as one small matrix product per frequency.
//
// Images are cut into 32x32 blocks, each of which yields 26x26 outputs (overlap-save). The kernels
// are real, so two blocks travel as the real and imaginary parts of one complex block: a "pair".
#pragma once

#include <algorithm>

#include "fft.hpp"
#include "pages.hpp"

constexpr int KERNEL = 7, TAPS = KERNEL * KERNEL;
constexpr int WIDE = 48, NARROW = 32;  // channels after the first and the second layer
constexpr int WIDE_GROUPS = WIDE / LANES, NARROW_GROUPS = NARROW / LANES;
constexpr int BLOCK = 32;
constexpr int STEP = BLOCK - KERNEL + 1;
constexpr int PITCH = BLOCK + 1;  // a power of two would put a whole column in one cache set
constexpr int BATCH = 8;          // pairs that share one pass over the kernels' spectrum
constexpr int SLOTS = 2 * BATCH;  // each pair at a frequency and at its mirror image

// A real kernel's spectrum at -f is the conjugate of that at f, so only these rows are stored.
template <int N>
constexpr int FREQUENCIES = (N / 2 + 1) * N;

// LANES channels of one pair.
struct Plane {
  Complex at[BLOCK][PITCH];
  Complex padding;
};

inline void transform_columns(Plane& plane) {
  for (int x = 0; x < BLOCK; x++) fft<BLOCK, FORWARD, PITCH, PITCH>(&plane.at[0][x], &plane.at[0][x]);
}

template <int ROWS>
inline void invert_columns(const Plane& spectrum, Plane& out) {
  for (int x = 0; x < BLOCK; x++)
    fft<BLOCK, INVERSE, PITCH, PITCH, ROWS>(&spectrum.at[0][x], &out.at[0][x]);
}

// The response of LANES kernels, scaled so that an unnormalised inverse FFT gives the correlation.
// `tap(y, x)` returns their values; frequency f goes to out[f * stride].
template <int N, class Tap>
void kernel_response(Tap tap, Complex* out, int stride) {
  Complex rows[N / 2 + 1][N + 1], line[N];
  for (int x = 0; x < KERNEL; x++) {
    for (int y = 0; y < N; y++) line[y] = {y < KERNEL ? tap(y, x) * (1.0f / (N * N)) : Vec{}, Vec{}};
    fft<N, INVERSE, 1, N + 1, N / 2 + 1>(line, &rows[0][x]);
  }
  for (int y = 0; y <= N / 2; y++) {
    std::fill(rows[y] + KERNEL, rows[y] + N, Complex{});
    fft<N, INVERSE>(rows[y], line);
    for (int x = 0; x < N; x++) out[(y * N + x) * stride] = line[x];
  }
}

// Gathers LANES kernels that lie `stride` floats apart.
INLINE Vec gather(const float* first, int stride) {
  Vec value;
  for (int lane = 0; lane < LANES; lane++) value[lane] = first[lane * stride];
  return value;
}

// One FROM x TO complex matrix per frequency.
template <int FROM, int TO>
struct Mixing {
  static constexpr int GROUPS = TO / LANES, STRIDE = FROM * GROUPS + 1;
  Buffer<Complex> values = Buffer<Complex>((FREQUENCIES<BLOCK> + 1) * STRIDE);  // one spare, for the prefetch

  Complex* at(int frequency) { return &values[frequency * STRIDE]; }
  const Complex* at(int frequency) const { return &values[frequency * STRIDE]; }

  // Kernel (from, to) starts at weights[from * from_stride + to * to_stride].
  void set_row(int from, const float* weights, int from_stride, int to_stride) {
    for (int group = 0; group < GROUPS; group++) {
      const float* first = weights + from * from_stride + group * LANES * to_stride;
      auto tap = [&](int y, int x) { return gather(first + y * KERNEL + x, to_stride); };
      kernel_response<BLOCK>(tap, at(0) + from * GROUPS + group, STRIDE);
    }
  }
};

INLINE int mirror(int index) { return (BLOCK - index) % BLOCK; }

// CHANNELS channels of one batch of pairs, at one frequency and its mirror image. Mirrored values
// are conjugated on the way in and out, so that one matrix serves all slots.
template <int CHANNELS>
struct Slots {
  static constexpr int GROUPS = CHANNELS / LANES;
  Complex at[SLOTS][GROUPS];

  static int row(int frequency) { return frequency / BLOCK; }
  static int column(int frequency) { return frequency % BLOCK; }
  // Rows 0 and 16 hold their own mirror images, which get their turn as frequencies.
  static bool mirrored(int frequency) { return row(frequency) % (BLOCK / 2) != 0; }

  // `planes` is [pair][stride]. Returns how many slots are in use; the next few are zero.
  int read(const Plane* planes, int stride, int pairs, int frequency) {
    const int y = row(frequency), x = column(frequency), used = pairs << mirrored(frequency);
    for (int pair = 0; pair < pairs; pair++)
      for (int group = 0; group < GROUPS; group++) {
        const Plane& plane = planes[pair * stride + group];
        at[pair][group] = plane.at[y][x];
        if (used > pairs) at[pairs + pair][group] = conjugate(plane.at[mirror(y)][mirror(x)]);
      }
    for (int slot = used; slot % 4; slot++) std::fill_n(at[slot], GROUPS, Complex{});
    return used;
  }

  void write(Plane* planes, int stride, int pairs, int frequency) const {
    const int y = row(frequency), x = column(frequency);
    for (int pair = 0; pair < pairs; pair++)
      for (int group = 0; group < GROUPS; group++) {
        Plane& plane = planes[pair * stride + group];
        plane.at[y][x] = at[pair][group];
        if (mirrored(frequency)) plane.at[mirror(y)][mirror(x)] = conjugate(at[pairs + pair][group]);
      }
  }
};

// The two values of a plane that `Slots` will read at a frequency.
struct Wanted {
  int here, there;

  explicit Wanted(int frequency) {
    const int y = frequency / BLOCK, x = frequency % BLOCK;
    here = y * PITCH + x;
    there = mirror(y) * PITCH + mirror(x);
  }

  INLINE void from(const Plane& plane) const {
    prefetch(*(plane.at[0] + here));
    prefetch(*(plane.at[0] + there));
  }
};

constexpr int ROWS_AT_ONCE = LANES == 8 ? 2 : 4;  // AVX2 has half as many registers

enum Conjugated { NEITHER, LEFT };

// out[r][g] (+)= sum over k of left[r][k] * right[k][g], for ROWS_AT_ONCE rows, held in registers.
// The sum goes in fours, so it may run past `depth`, and `ahead(k)` may prefetch before each four.
// `left(r, k, step)` points to the real part of left[r][k + step], LANES floats before the other.
template <int GROUPS, Conjugated CONJUGATED, class Left, class Ahead>
INLINE void multiply_rows(Left left, int depth, const Complex* right, Complex* out, bool add,
                          Ahead ahead) {
  constexpr int AT_ONCE = LANES == 16 ? GROUPS : 2;
  for (int first = 0; first < GROUPS; first += AT_ONCE) {
    Complex sums[ROWS_AT_ONCE][AT_ONCE];
    UNROLL for (int r = 0; r < ROWS_AT_ONCE; r++)
      UNROLL for (int g = 0; g < AT_ONCE; g++) sums[r][g] = add ? out[r * GROUPS + first + g] : Complex{};
    for (int k = 0; k < depth; k += 4) {
      if (first == 0) ahead(k);
      UNROLL for (int step = 0; step < 4; step++)
        UNROLL for (int r = 0; r < ROWS_AT_ONCE; r++) {
          const float* value = left(r, k, step);
          const float re = value[0], im = value[LANES];
          UNROLL for (int g = 0; g < AT_ONCE; g++) {
            const Complex& other = right[(k + step) * GROUPS + first + g];
            Complex& sum = sums[r][g];
            sum.re += re * other.re;
            sum.im += re * other.im;
            sum.re = CONJUGATED == LEFT ? sum.re + im * other.im : sum.re - im * other.im;
            sum.im = CONJUGATED == LEFT ? sum.im - im * other.re : sum.im + im * other.re;
          }
        }
    }
    UNROLL for (int r = 0; r < ROWS_AT_ONCE; r++)
      UNROLL for (int g = 0; g < AT_ONCE; g++) out[r * GROUPS + first + g] = sums[r][g];
  }
}

INLINE const float* channel_of(const Complex* groups, unsigned channel) {
  return reinterpret_cast<const float*>(groups + channel / LANES) + channel % LANES;
}

// Mixes the channels of up to BATCH pairs at one frequency. `in` and `out` may be the same planes.
template <int FROM, int TO>
void mix(const Mixing<FROM, TO>& mixing, int frequency, int pairs, const Plane* in, Plane* out,
         int out_stride) {
  Slots<FROM> before;
  Slots<TO> after;
  const int used = before.read(in, FROM / LANES, pairs, frequency);
  const float* next = reinterpret_cast<const float*>(mixing.at(frequency + 1));
  const Wanted wanted(frequency + 1);
  const Plane *plane = in, *const end = in + pairs * (FROM / LANES);
  for (int slot = 0; slot < used; slot += ROWS_AT_ONCE) {
    auto left = [&](int r, int k, int step) LAMBDA {
      return channel_of(before.at[slot], k) + r * 2 * FROM + step;
    };
    auto ahead = [&](int k) LAMBDA {
      constexpr int SHARE = 2 * TO * 4 * ROWS_AT_ONCE / SLOTS;  // so that a full batch fetches all
      prefetch(next, SHARE), next += SHARE;
      if (plane < end && (LANES < 16 || k % 8 == 0)) wanted.from(*plane++);
    };
    multiply_rows<TO / LANES, NEITHER>(left, FROM, mixing.at(frequency), after.at[slot], false, ahead);
  }
  after.write(out, out_stride, pairs, frequency);
}
