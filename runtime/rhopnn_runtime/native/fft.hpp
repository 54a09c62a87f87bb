// Small fixed-size FFTs that transform one SIMD vector of channels at a time.
#pragma once

#include "simd.hpp"

struct Complex {
  Vec re, im;
};

INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
INLINE Complex operator*(Complex a, float k) { return {a.re * k, a.im * k}; }
INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
INLINE Complex relu(Complex a) { return {relu(a.re), relu(a.im)}; }
INLINE void prefetch(const Complex& a) { prefetch(&a.re), prefetch(&a.im); }

enum Direction { FORWARD = -1, INVERSE = 1 };

template <Direction SIGN>
INLINE Complex quarter_turn(Complex a) {
  return SIGN == INVERSE ? Complex{-a.im, a.re} : Complex{a.im, -a.re};
}

constexpr double TURN = 6.283185307179586;

// Step k of n in decimation in time. The twiddle's larger part is factored out, so that every
// product fuses with a sum. Unrolling folds the constants.
template <Direction SIGN>
INLINE void butterfly(int k, int n, Complex& even, Complex& odd) {
  const double c = std::cos(TURN * k / n), s = std::sin(TURN * k / n);
  const bool flat = 8 * k <= n || 8 * k >= 3 * n;
  const Complex large = flat ? odd : quarter_turn<SIGN>(odd), small = flat ? quarter_turn<SIGN>(odd) : odd;
  const Complex part = 4 * k % n ? large + small * float(flat ? s / c : c / s) : large;
  odd = even - part * float(flat ? c : s);
  even = even + part * float(flat ? c : s);
}

// For N = 2^k or 5, and few enough values to stay in registers.
template <int N, Direction SIGN>
INLINE void small_fft(const Complex* in, int stride, Complex* out) {
  if constexpr (N == 1) {
    out[0] = in[0];
  } else if constexpr (N == 5) {
    const float gap = std::sqrt(5.0) / 4, sine = std::sin(TURN / 5), share = std::sin(2 * TURN / 5) / sine;
    const Complex sum1 = in[stride] + in[4 * stride], gap1 = in[stride] - in[4 * stride];
    const Complex sum2 = in[2 * stride] + in[3 * stride], gap2 = in[2 * stride] - in[3 * stride];
    const Complex sum = sum1 + sum2, middle = in[0] - sum * 0.25f;
    const Complex even1 = middle + (sum1 - sum2) * gap, odd1 = quarter_turn<SIGN>(gap1 + gap2 * share);
    const Complex even2 = middle - (sum1 - sum2) * gap, odd2 = quarter_turn<SIGN>(gap1 * share - gap2);
    out[0] = in[0] + sum;
    out[1] = even1 + odd1 * sine;
    out[2] = even2 + odd2 * sine;
    out[3] = even2 - odd2 * sine;
    out[4] = even1 - odd1 * sine;
  } else {
    small_fft<N / 2, SIGN>(in, 2 * stride, out);
    small_fft<N / 2, SIGN>(in + stride, 2 * stride, out + N / 2);
    UNROLL for (int k = 0; k < N / 2; k++) butterfly<SIGN>(k, N, out[k], out[k + N / 2]);
  }
}

// An unnormalised FFT of 32 or 40 values, in two passes. All calls of `read(k)` come before the
// first of `write(k, value)`.
template <int N, Direction SIGN, class Read, class Write>
INLINE void fft_with(Read read, Write write) {
  static_assert(N == 32 || N == 40);
  constexpr int ROWS = N / 8;
  Complex between[ROWS][8];
  UNROLL for (int i = 0; i < ROWS; i++) {
    Complex eight[8];
    // 5 and 8 share no factor, so Good and Thomas's order needs no twiddles.
    UNROLL for (int j = 0; j < 8; j++) eight[j] = read(N == 40 ? (8 * i + 5 * j) % N : i + 4 * j);
    small_fft<8, SIGN>(eight, 1, between[i]);
  }
  UNROLL for (int j = 0; j < 8; j++) {
    Complex line[ROWS];
    if constexpr (N == 40) {
      small_fft<5, SIGN>(&between[0][j], 8, line);
    } else {
      UNROLL for (int i = 0; i < 2; i++) butterfly<SIGN>(j, 16, between[i][j], between[i + 2][j]);
      UNROLL for (int i = 0; i < 2; i++) {
        line[i] = between[2 * i][j], line[i + 2] = between[2 * i + 1][j];
        butterfly<SIGN>(j + 8 * i, 32, line[i], line[i + 2]);
      }
    }
    UNROLL for (int k = j; k < N; k += 8) write(k, line[N == 40 ? k % 5 : k / 8]);
  }
}

// Transforms N values that lie IN apart, and stores the first KEEP of them OUT apart.
// `in` and `out` may be the same.
template <int N, Direction SIGN, int IN = 1, int OUT = 1, int KEEP = N>
__attribute__((noinline)) void fft(const Complex* in, Complex* out) {
  fft_with<N, SIGN>([=](int k) LAMBDA { return in[k * IN]; },
                    [=](int k, Complex value) LAMBDA {
                      if (k < KEEP) out[k * OUT] = value;
                    });
}
