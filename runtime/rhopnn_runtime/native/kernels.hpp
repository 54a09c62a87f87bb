// The kernels that render.cpp and bands.cpp join into one pass over a tile.
#pragma once

#include "simd.hpp"

struct Plan;  // one axis of a filter, made ready in filter.cpp

// As in method/gaps.py: the value that marks a gap, and the size from which any value counts as one.
constexpr float GAP = 2e30f, HUGE_VALUE = 1e30f;

// Filters only along the rows. `out` gets whole vectors.
void filter_rows(View<const float> in, const Plan* columns, int height, View<float> out);

struct Encoding {
  double level, scale, low, high, fill, below, above;
  double near;  // a value closer than this to `fill` would read as nodata
  double clipped_below;
};

// Stores a row of level + scale * given. `kept`, which may be `given`, gets the result in the units of
// `given`, and 0 where invalid. A null `valid` means that every pixel is. Returns how many valid
// pixels lay beyond the range of the type.
using Encoder = double (*)(const float* given, const float* valid, int width, const Encoding& to, void* row,
                           float* kept);
Encoder encoder(int type, bool in_float32);

extern "C" {

void rhopnn_filter(View<const float> in, const Plan* rows, const Plan* columns,
                   View<const float> times, View<float> out);

void rhopnn_add_weighted(const View<const float>* images, const float* weights, int count, int height,
                         int width, View<float> sum);

void rhopnn_correlation(View<const float> a, View<const float> b, View<const float> valid, int height,
                        int width, int window, float level_a, float level_b, float floor_a,
                        float floor_b, int zero_padded, View<float> rho);
}
