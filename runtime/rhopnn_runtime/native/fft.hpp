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

enum Direction { FORWARD = -1, INVERSE = 1 };

template <Direction SIGN>
INLINE Complex quarter_turn(Complex a) {
  return SIGN == INVERSE ? Complex{-a.im, a.re} : Complex{a.im, -a.re};
}

// Unnormalised decimation in time, for N = 2^k or 5 * 2^k. Unrolling folds the twiddles.
template <int N, Direction SIGN>
INLINE void butterflies(const Complex* in, int stride, Complex* out) {
  constexpr double TURN = 6.283185307179586;
  if constexpr (N == 1) {
    out[0] = in[0];
  } else if constexpr (N == 5) {
    const float c1 = std::cos(TURN / 5), c2 = std::cos(2 * TURN / 5);
    const float s1 = std::sin(TURN / 5), s2 = std::sin(2 * TURN / 5);
    Complex sum1 = in[stride] + in[4 * stride], gap1 = in[stride] - in[4 * stride];
    Complex sum2 = in[2 * stride] + in[3 * stride], gap2 = in[2 * stride] - in[3 * stride];
    Complex even1 = in[0] + sum1 * c1 + sum2 * c2, even2 = in[0] + sum1 * c2 + sum2 * c1;
    Complex odd1 = quarter_turn<SIGN>(gap1 * s1 + gap2 * s2);
    Complex odd2 = quarter_turn<SIGN>(gap1 * s2 - gap2 * s1);
    out[0] = in[0] + sum1 + sum2;
    out[1] = even1 + odd1;
    out[2] = even2 + odd2;
    out[3] = even2 - odd2;
    out[4] = even1 - odd1;
  } else {
    butterflies<N / 2, SIGN>(in, 2 * stride, out);
    butterflies<N / 2, SIGN>(in + stride, 2 * stride, out + N / 2);
    UNROLL for (int k = 0; k < N / 2; k++) {
      Complex even = out[k], odd = out[k + N / 2];
      if (4 * k == N) {
        odd = quarter_turn<SIGN>(odd);
      } else if (k > 0) {
        const float c = std::cos(TURN * k / N), s = int(SIGN) * std::sin(TURN * k / N);
        odd = {odd.re * c - odd.im * s, odd.re * s + odd.im * c};
      }
      out[k] = even + odd;
      out[k + N / 2] = even - odd;
    }
  }
}

// Transforms N values that lie IN apart, and stores the first KEEP of them OUT apart.
// `in` and `out` may be the same.
template <int N, Direction SIGN, int IN = 1, int OUT = 1, int KEEP = N>
__attribute__((noinline)) void fft(const Complex* in, Complex* out) {
  Complex result[N];
  butterflies<N, SIGN>(in, IN, result);
  UNROLL for (int k = 0; k < KEEP; k++) out[k * OUT] = result[k];
}
