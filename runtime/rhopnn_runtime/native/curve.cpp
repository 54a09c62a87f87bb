// image/curves.py's Curve: a smooth function of each pixel's colour.

#include <algorithm>
#include <cmath>

#include "simd.hpp"

extern "C" void rhopnn_curve(const View<const float>* bands, int count, const float* table, int steps,
                             int height, int width, View<float> out) {
  constexpr int RUN = 256;  // pixels at once, whose bands stay in the cache for all steps
  float along[RUN];
  for (int y = 0; y < height; y++)
    for (int first = 0; first < width; first += RUN) {
      const int run = std::min(RUN, width - first);
      float* __restrict total = out[y] + first;
      std::fill_n(total, run, 0.0f);
      for (int step = 0; step <= steps; step++) {
        const float* row = table + step * (count + 2);
        std::fill_n(along, run, row[count]);
        for (int band = 0; band < count; band++) {
          const float* __restrict values = bands[band][y] + first;
          const float weight = row[band];
          for (int x = 0; x < run; x++) along[x] += weight * values[x];
        }
        const float size = row[count + 1];
        if (step < steps)
          for (int x = 0; x < run; x++) total[x] += size * along[x] / std::sqrt(1 + along[x] * along[x]);
        else
          for (int x = 0; x < run; x++) total[x] += along[x];
      }
    }
}
