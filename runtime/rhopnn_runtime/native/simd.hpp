// The widest vector of floats that this build has, and images as NumPy holds them.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstring>
#include <utility>
#include <vector>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define LAMBDA __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 40")

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES), may_alias));

// For containers, since a template argument would lose Vec's attributes.
struct Aligned {
  Vec value;
};

inline float* floats(std::vector<Aligned>& values, size_t from) {
  return reinterpret_cast<float*>(&values[from]);
}

constexpr int ceil_div(int a, int b) { return (a + b - 1) / b; }

INLINE Vec splat(float value) { return value - Vec{}; }
INLINE Vec relu(Vec x) { return x < 0 ? Vec{} : x; }

INLINE Vec larger(Vec a, Vec b) { return a > b ? a : b; }  // b, if a is NaN
INLINE Vec smaller(Vec a, Vec b) { return a < b ? a : b; }
INLINE Vec magnitude(Vec x) { return larger(x, -x); }

INLINE Vec root(Vec x) {
  for (int lane = 0; lane < LANES; lane++) x[lane] = std::sqrt(x[lane]);
  return x;
}

INLINE Vec load(const float* source) {
  Vec value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

INLINE void store(float* target, Vec value) { std::memcpy(target, &value, sizeof value); }

// At the end of a row: these two touch `count` floats at most.
INLINE Vec load(const float* source, int count) {
  if (count >= LANES) return load(source);
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps((1 << count) - 1, source);
#else
  Vec value{};
  std::memcpy(&value, source, count * sizeof(float));
  return value;
#endif
}

INLINE void store(float* target, Vec value, int count) {
  if (count >= LANES) return store(target, value);
#if defined(__AVX512F__)
  _mm512_mask_storeu_ps(target, (1 << count) - 1, value);
#else
  std::memcpy(target, &value, count * sizeof(float));
#endif
}

// Every second lane of `a` and then of `b`, from FIRST on.
template <int FIRST, int... LANE>
INLINE Vec alternate(Vec a, Vec b, std::integer_sequence<int, LANE...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (2 * LANE + FIRST)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(2 * LANE + FIRST)...});
#endif
}

INLINE Vec evens(Vec a, Vec b) { return alternate<0>(a, b, std::make_integer_sequence<int, LANES>()); }
INLINE Vec odds(Vec a, Vec b) { return alternate<1>(a, b, std::make_integer_sequence<int, LANES>()); }

INLINE void transpose(Vec (&rows)[LANES]) {
  UNROLL for (int done = 1; done < LANES; done *= 2) {
    Vec next[LANES];
    UNROLL for (int i = 0; i < LANES / 2; i++) {
      next[i] = evens(rows[2 * i], rows[2 * i + 1]);
      next[i + LANES / 2] = odds(rows[2 * i], rows[2 * i + 1]);
    }
    UNROLL for (int i = 0; i < LANES; i++) rows[i] = next[i];
  }
}

// Lane i is the sum of the lanes of values[i].
template <int COUNT = LANES>
INLINE Vec lane_sums(const Vec* values) {
  if constexpr (COUNT == 1) {
    return values[0];
  } else {
    const Vec a = lane_sums<COUNT / 2>(values), b = lane_sums<COUNT / 2>(values + COUNT / 2);
    return evens(a, b) + odds(a, b);
  }
}

// Into L2. Whatever only prefetches must be inlined by force, or GCC drops the call as idle.
INLINE void prefetch(const void* address) { __builtin_prefetch(address, 0, 2); }

// A tile's rows are too short and too far apart for the CPU to see the next one coming.
template <class T>
INLINE void prefetch(const T* row, int count) {
  for (int x = 0; x < count; x += 64 / sizeof(T)) prefetch(row + x);
}

// As native.View in Python.
template <class T>
struct View {
  T* first;
  ptrdiff_t pitch;  // in elements

  T* operator[](int y) const { return first + y * pitch; }
  View from(int y, int x) const { return {first + y * pitch + x, pitch}; }
  View<const T> read_only() const { return {first, pitch}; }
};

// As native.Stack in Python: images of one size. A `plane` of 0 gives one image for all.
template <class T>
struct Stack {
  T* first;
  ptrdiff_t plane, pitch;  // in elements

  View<T> operator[](int image) const { return {first ? first + image * plane : nullptr, pitch}; }
};
