// image/resampling.py's Gather: a cubic B-spline, evaluated at any positions.

#include <algorithm>

#include "simd.hpp"

namespace {

typedef float Four __attribute__((vector_size(16)));

// The weights of the four samples around a position that lies `t` beyond the second.
INLINE Four spline_weights(float t) {
  constexpr Four CUBIC{-1, 3, -3, 1}, SQUARE{3, -6, 3, 0}, LINEAR{-3, 0, 3, 0}, LEVEL{1, 4, 1, 0};
  return (((CUBIC * t + SQUARE) * t + LINEAR) * t + LEVEL) * (1.0f / 6);
}

// Keeps any position, even NaN, within two samples of the image.
INLINE float limited(float position, int size) {
  return position > -2 ? std::min(position, size + 1.0f) : -2;
}

}  // namespace

extern "C" void rhopnn_gather(View<const float> in, int in_height, int in_width, View<const float> rows,
                              View<const float> columns, int height, int width, View<float> out) {
  for (int y = 0; y < height; y++)
    for (int x = 0; x < width; x++) {
      const float row = limited(rows[y][x], in_height), column = limited(columns[y][x], in_width);
      const int top = int(row + 2) - 3, left = int(column + 2) - 3;
      const Four down = spline_weights(row - (top + 1));
      Four sum{};
      UNROLL for (int k = 0; k < 4; k++) {
        const float* line = in[std::clamp(top + k, 0, in_height - 1)];
        Four values;
        if (left >= 0 && left + 4 <= in_width)
          std::memcpy(&values, line + left, sizeof values);
        else
          for (int i = 0; i < 4; i++) values[i] = line[std::clamp(left + i, 0, in_width - 1)];
        sum += down[k] * values;
      }
      sum *= spline_weights(column - (left + 1));
      out[y][x] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}
