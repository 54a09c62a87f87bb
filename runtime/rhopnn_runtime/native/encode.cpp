// image/encoding.py in one pass, as `encode` in cuda/raster.cu does it on a GPU.

#include <cstdint>
#include <type_traits>

#include "kernels.hpp"

namespace {

// Rounds to even. For the values of a 16-bit type, adding and taking away 1.5 * 2^23 does that with
// any instruction set.
INLINE float rounded(float value) { return value + 12582912.0f - 12582912.0f; }
INLINE double rounded(double value) { return std::rint(value); }

template <class T, class Real, bool GAPS>
double encode_row(const float* given, const float* valid, int width, const Encoding& to, T* row, float* kept) {
  const Real level = to.level, scale = to.scale, inverse = 1 / to.scale, low = to.low, high = to.high;
  const Real fill = to.fill, below = to.below, above = to.above, near = to.near, least = to.clipped_below;
  Real clipped = 0;
#pragma omp simd reduction(+ : clipped)
  for (int x = 0; x < width; x++) {
    const float input = given[x];
    const Real exact = level + scale * input, whole = std::is_integral_v<T> ? rounded(exact) : exact;
    Real value = whole > low ? whole : low;  // also for a NaN, which no integer could hold
    value = value < high ? value : high;
    const Real weight = GAPS ? valid[x] : 1;
    clipped += (whole < least) | (whole > high) ? weight : 0;
    const Real beside = exact < fill ? below : above;
    value = std::fabs(value - fill) < near ? beside : value;
    if constexpr (std::is_same_v<T, float>) value = float(value);
    row[x] = T(weight > 0 ? value : fill);
    // Adding 0 * input carries a NaN on.
    kept[x] = float(weight > 0 ? (value - level) * inverse : 0) + 0 * input;
  }
  return clipped;
}

template <class T, class Real = double>
double encode(const float* given, const float* valid, int width, const Encoding& to, void* row, float* kept) {
  const auto run = valid ? encode_row<T, Real, true> : encode_row<T, Real, false>;
  return run(given, valid, width, to, static_cast<T*>(row), kept);
}

}  // namespace

Encoder encoder(int type, bool in_float32) {
  // In the order of encoding.PIXEL_TYPES.
  constexpr Encoder EXACT[] = {encode<uint8_t>,  encode<int8_t>,  encode<uint16_t>, encode<int16_t>,
                               encode<uint32_t>, encode<int32_t>, encode<uint64_t>, encode<int64_t>,
                               encode<float>,    encode<double>};
  constexpr Encoder QUICK[] = {encode<uint8_t, float>, encode<int8_t, float>, encode<uint16_t, float>,
                               encode<int16_t, float>};
  return in_float32 && type < 4 ? QUICK[type] : EXACT[type];
}
