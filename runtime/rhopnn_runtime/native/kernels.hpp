// The kernels that render.cpp joins into one pass over a tile.
#pragma once

#include "simd.hpp"

struct Plan;  // one axis of a filter, made ready in filter.cpp

struct Encoding {
  double level, scale, low, high, fill, below, above;
  double near;  // a value closer than this to `fill` would read as nodata
};

extern "C" {

void rhopnn_filter(View<const float> in, const Plan* rows, const Plan* columns,
                   View<const float> times, View<float> out);

void rhopnn_add_weighted(const View<const float>* images, const float* weights, int count, int height,
                         int width, View<float> sum);

double rhopnn_encode(View<const float> values, View<const float> valid, int height, int width,
                     const Encoding* to, int type, View<char> pixels, View<float> stored);

void rhopnn_correlation(View<const float> a, View<const float> b, View<const float> valid, int height,
                        int width, int window, float level_a, float level_b, float floor_a,
                        float floor_b, int zero_padded, View<float> rho);
}
