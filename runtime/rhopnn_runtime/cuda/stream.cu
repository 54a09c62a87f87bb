// A stream's last step, as native/bands.cpp does it on a CPU. It follows raster.cu, and uses its names.

// Rounds and clips as Encoding does. Only the types that need it pay for double precision.
template <class Real>
__device__ Real stored_value(Real exact, bool is_whole, Real low, Real high, Real fill, Real below, Real above,
                             Real near) {
  const Real value = fmin(fmax(is_whole ? rint(exact) : exact, low), high);
  return fabs(value - fill) < near ? (exact < fill ? below : above) : value;
}

// One thread makes all `listed` bands of one pixel: the mix of the components, plus the interpolation
// of the band's rest, and no less than `lowest`. `row_table` says where each output row's taps start,
// and then which HS row is nearest; `column_table` does so across.
// A thread's column counts from `left` in the inputs, and from 0 in `pixels`, whose steps are in pixels.
extern "C" __global__ void render_bands(const float* components, int count, const float* mixing, float scale,
                                        const float* rest, const float* lowest, int rest_height, int rest_width,
                                        const float* hidden, const int* bands, int listed, const int* row_table,
                                        const float* row_weights, int row_taps, const int* column_table,
                                        const float* column_weights, int column_taps, int type, double low,
                                        double high, double fill, double below, double above, double near,
                                        void* pixels, int band_step, int row_step, int height, int full_width,
                                        int left, int width) {
  const Place at(width);
  if (at.y >= height) return;
  const int y = static_cast<int>(at.y), x = left + at.x;
  const long long here = at.y * full_width + x, plane = static_cast<long long>(height) * full_width;
  const int corner = row_table[y] * rest_width + column_table[x];
  const int nearest = row_table[height + y] * rest_width + column_table[full_width + x];
  const bool has_guide = hidden[here] < 1e30f;
  const float narrow[] = {float(low), float(high), float(fill), float(below), float(above), float(near)};
  for (int n = 0; n < listed; n++) {
    const int band = bands[n];
    const long long first = static_cast<long long>(band) * rest_height * rest_width;
    float sum = 0;
    for (int k = 0; k < count; k++) sum += mixing[band * count + k] * components[k * plane + here];
    sum *= scale;
    for (int i = 0; i < row_taps; i++) {
      const float* line = rest + first + corner + i * rest_width;
      float along = 0;
      for (int j = 0; j < column_taps; j++) along += column_weights[x * column_taps + j] * line[j];
      sum += row_weights[y * row_taps + i] * along;
    }
    const float least = lowest[first + nearest];
    const bool is_valid = has_guide && least < 1e30f;
    sum = fmaxf(sum, least);
    const long long i = static_cast<long long>(band) * band_step + at.y * row_step + at.x;
    if (type <= INT16 || type == FLOAT32) {
      const float value = is_valid ? stored_value(sum, type != FLOAT32, narrow[0], narrow[1], narrow[2], narrow[3],
                                                  narrow[4], narrow[5])
                                   : narrow[2];
      if (type == FLOAT32) static_cast<float*>(pixels)[i] = value;
      else if (type >= UINT16) static_cast<short*>(pixels)[i] = static_cast<short>(static_cast<int>(value));
      else static_cast<signed char*>(pixels)[i] = static_cast<signed char>(static_cast<int>(value));
    } else {
      put_as(type, pixels, i, is_valid ? stored_value<double>(sum, type != FLOAT64, low, high, fill, below, above, near) : fill);
    }
  }
}
