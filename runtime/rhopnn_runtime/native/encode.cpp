// image/encoding.py in one pass, as `encode` in cuda/raster.cu does it on a GPU.

#include <cstdint>
#include <type_traits>

#include "kernels.hpp"

namespace {

template <class T>
double encode(View<const float> values, View<const float> valid, int height, int width, const Encoding to,
            View<char> bytes, View<float> stored) {
  const View<T> pixels{reinterpret_cast<T*>(bytes.first), bytes.pitch};
  const double inverse = 1 / to.scale;
  double clipped = 0;
  for (int y = 0; y < height; y++) {
    const float *given = values[y], *weights = valid[y];
    T* row = pixels[y];
    float* kept = stored[y];
    if (y + 2 < height)
      prefetch(valid[y + 2], width), prefetch(pixels[y + 2], width), prefetch(stored[y + 2], width);
#pragma omp simd reduction(+ : clipped)
    for (int x = 0; x < width; x++) {
      const double exact = to.level + to.scale * given[x];
      double value = std::is_integral_v<T> ? std::rint(exact) : exact;
      const double rounded = value;
      value = value > to.low ? value : to.low;  // also for a NaN, which no integer could hold
      value = value < to.high ? value : to.high;
      const double weight = weights[x];
      clipped += value != rounded ? weight : 0;
      const double beside = exact < to.fill ? to.below : to.above;
      value = std::fabs(value - to.fill) < to.near ? beside : value;
      if constexpr (std::is_same_v<T, float>) value = float(value);
      row[x] = T(weight > 0 ? value : to.fill);
      // Adding 0 * given carries a NaN on.
      kept[x] = float(weight > 0 ? (value - to.level) * inverse : 0) + 0 * given[x];
    }
  }
  return clipped;
}

}  // namespace

// Stores level + scale * values. `stored` gets the result in the units of `values`, 0 where invalid.
// Returns how many valid pixels lay beyond the range of the type.
double rhopnn_encode(View<const float> values, View<const float> valid, int height, int width,
                     const Encoding* to, int type, View<char> pixels, View<float> stored) {
  // In the order of encoding.PIXEL_TYPES.
  constexpr decltype(&encode<float>) BY_TYPE[] = {
      encode<uint8_t>, encode<int8_t>,   encode<uint16_t>, encode<int16_t>, encode<uint32_t>,
      encode<int32_t>, encode<uint64_t>, encode<int64_t>,  encode<float>,   encode<double>};
  return BY_TYPE[type](values, valid, height, width, *to, pixels, stored);
}
