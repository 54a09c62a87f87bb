// image/resampling.py's Gather: a cubic B-spline, evaluated at any positions. `terms` is null, or
// five images that multiply its derivatives.

#include <algorithm>

#include "simd.hpp"

namespace {

typedef float Four __attribute__((vector_size(16)));

// The weights of the four samples around a position that lies `t` beyond the second.
INLINE Four spline_weights(float t) {
  constexpr Four CUBIC{-1, 3, -3, 1}, SQUARE{3, -6, 3, 0}, LINEAR{-3, 0, 3, 0}, LEVEL{1, 4, 1, 0};
  return (((CUBIC * t + SQUARE) * t + LINEAR) * t + LEVEL) * (1.0f / 6);
}

// Their first and second derivatives by `t`.
INLINE Four spline_slopes(float t) {
  constexpr Four SQUARE{-1, 3, -3, 1}, LINEAR{2, -4, 2, 0}, LEVEL{-1, 0, 1, 0};
  return ((SQUARE * t + LINEAR) * t + LEVEL) * 0.5f;
}

INLINE Four spline_bends(float t) {
  constexpr Four LINEAR{-1, 3, -3, 1}, LEVEL{1, -2, 1, 0};
  return LINEAR * t + LEVEL;
}

// Keeps any position, even NaN, within two samples of the image.
INLINE float limited(float position, int size) {
  return position > -2 ? std::min(position, size + 1.0f) : -2;
}

}  // namespace

extern "C" void rhopnn_gather_terms(View<const float> in, int in_height, int in_width, View<const float> rows,
                              View<const float> columns, const View<const float>* terms, int height,
                              int width, View<float> out) {
  for (int y = 0; y < height; y++)
    for (int x = 0; x < width; x++) {
      const float row = limited(rows[y][x], in_height), column = limited(columns[y][x], in_width);
      const int top = int(row + 2) - 3, left = int(column + 2) - 3;
      const float down = row - (top + 1), across = column - (left + 1);
      Four lines[4] = {};
      UNROLL for (int k = 0; k < 4; k++) {
        const float* line = in[std::clamp(top + k, 0, in_height - 1)];
        Four& values = lines[k];
        if (left >= 0 && left + 4 <= in_width)
          std::memcpy(&values, line + left, sizeof values);
        else
          for (int i = 0; i < 4; i++) values[i] = line[std::clamp(left + i, 0, in_width - 1)];
      }
      const auto mixed = [&](Four by) {
        return by[0] * lines[0] + by[1] * lines[1] + by[2] * lines[2] + by[3] * lines[3];
      };
      const Four level = mixed(spline_weights(down)), weights = spline_weights(across);
      Four sum = level * weights;
      if (terms) {
        const Four slope = mixed(spline_slopes(down)), slopes = spline_slopes(across);
        sum += (terms[0][y][x] * slope + terms[2][y][x] * mixed(spline_bends(down))) * weights;
        sum += (terms[1][y][x] * slopes + terms[3][y][x] * spline_bends(across)) * level;
        sum += terms[4][y][x] * slope * slopes;
      }
      out[y][x] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
}
