// Local correlation and its gradient, as image/correlation.py defines them.
//
// Each direction is one fused kernel of two nested window sums. Launch both with 16 x 16 threads a
// block and the grid (ceil(width / 16), ceil(height / 16), images). Arrays are contiguous float32.

constexpr int TILE = 16;
constexpr int CHUNK = 32;          // inner sums that shared memory holds at once
constexpr int STAGED_WINDOW = 16;  // up to this size, the inputs are staged in shared memory too
constexpr int STAGE = TILE + 2 * (STAGED_WINDOW - 1);

// What the forward kernel saves for the backward one: SAVED_PLANES arrays like its inputs.
enum { CENTRED_A, CENTRED_B, INVERSE_COUNT, SCALE, SLOPE_A, SLOPE_B, SAVED_PLANES };

struct Sample {
  float u, v, w;
};

struct Frame {
  int height, width;

  __device__ bool holds(int y, int x) const { return y >= 0 && y < height && x >= 0 && x < width; }
  __device__ long long at(int y, int x) const {
    return (static_cast<long long>(blockIdx.z) * height + y) * width + x;
  }
  __device__ long long plane(int index) const {
    return static_cast<long long>(index) * gridDim.z * height * width;
  }
};

// A window starts `before` pixels up and left of its pixel. For the pixels in this thread's window,
// calls `outer(inner(index, centre, each), is_centre)`, where `each(f)` calls f on `read(index)` for
// that pixel's own window. The block computes each inner value once, a chunk at a time, so shared
// memory does not limit the window.
template <class Read, class Inner, class Outer>
__device__ __forceinline__ void nested_windows(Frame frame, int window, int before, Read read,
                                               Inner inner, Outer outer) {
  __shared__ Sample stage[STAGE][STAGE];
  __shared__ Sample chunk[CHUNK][CHUNK];
  const int thread_y = threadIdx.y, thread_x = threadIdx.x, thread = thread_y * TILE + thread_x;
  const int top = blockIdx.y * TILE - before, left = blockIdx.x * TILE - before;
  const int side = TILE + window - 1;
  const bool staged = window <= STAGED_WINDOW;

  auto global = [&](int y, int x) { return frame.holds(y, x) ? read(frame.at(y, x)) : Sample{}; };
  if (staged) {
    const int reach = side + window - 1;
    for (int i = thread; i < reach * reach; i += TILE * TILE)
      stage[i / reach][i % reach] = global(top - before + i / reach, left - before + i % reach);
    __syncthreads();
  }
  auto input = [&](int y, int x) {
    return staged ? stage[y][x] : global(top - before + y, left - before + x);
  };

  for (int chunk_y = 0; chunk_y < side; chunk_y += CHUNK)
    for (int chunk_x = 0; chunk_x < side; chunk_x += CHUNK) {
      const int rows = min(CHUNK, side - chunk_y), columns = min(CHUNK, side - chunk_x);
      for (int i = thread; i < rows * columns; i += TILE * TILE) {
        const int y = chunk_y + i / columns, x = chunk_x + i % columns;
        auto each = [&](auto visit) {
          for (int dy = 0; dy < window; dy++)
            for (int dx = 0; dx < window; dx++) visit(input(y + dy, x + dx));
        };
        chunk[i / columns][i % columns] =
            frame.holds(top + y, left + x)
                ? inner(frame.at(top + y, left + x), input(y + before, x + before), each)
                : Sample{};
      }
      __syncthreads();
      for (int y = max(thread_y, chunk_y); y < min(thread_y + window, chunk_y + rows); y++)
        for (int x = max(thread_x, chunk_x); x < min(thread_x + window, chunk_x + columns); x++)
          outer(chunk[y - chunk_y][x - chunk_x], y == thread_y + before && x == thread_x + before);
      __syncthreads();
    }
}

// `valid` holds zeros and ones, and may be null. So may `saved`, when no gradient is wanted.
extern "C" __global__ void __launch_bounds__(TILE * TILE)
    correlation_forward(const float* a, const float* b, const float* valid, int height, int width,
                        int window, float floor_a, float floor_b, float* rho, float* saved) {
  const Frame frame{height, width};
  float aa = floor_a, bb = floor_b, ab = 0;
  Sample own{};
  nested_windows(
      frame, window, window / 2 - 1,
      [&](long long i) { return !valid || valid[i] > 0 ? Sample{a[i], b[i], 1} : Sample{}; },
      [&](long long, Sample centre, auto each) {
        if (centre.w == 0) return Sample{};
        // The mean of differences, not a difference of means: exactly 0 on flat ground, and as
        // precise on bright ground as on dark.
        Sample sum{};
        each([&](Sample other) {
          sum.u += other.w * (centre.u - other.u);
          sum.v += other.w * (centre.v - other.v);
          sum.w += other.w;
        });
        const float share = 1 / sum.w;
        return Sample{sum.u * share, sum.v * share, share};
      },
      [&](Sample centred, bool is_centre) {
        aa += centred.u * centred.u;
        bb += centred.v * centred.v;
        ab += centred.u * centred.v;
        if (is_centre) own = centred;
      });
  const int y = blockIdx.y * TILE + threadIdx.y, x = blockIdx.x * TILE + threadIdx.x;
  if (!frame.holds(y, x)) return;
  const long long i = frame.at(y, x);
  const float root_a = rsqrtf(aa), root_b = rsqrtf(bb);
  const float scale = own.w > 0 ? root_a * root_b : 0, value = ab * scale;
  rho[i] = value > 1 ? 1 : value < -1 ? -1 : value;
  if (!saved) return;
  saved[frame.plane(CENTRED_A) + i] = own.u;
  saved[frame.plane(CENTRED_B) + i] = own.v;
  saved[frame.plane(INVERSE_COUNT) + i] = own.w;
  saved[frame.plane(SCALE) + i] = scale;
  saved[frame.plane(SLOPE_A) + i] = value * root_a * root_a;
  saved[frame.plane(SLOPE_B) + i] = value * root_b * root_b;
}

// The gradient of sum(upstream * rho) with respect to a, or to b if `for_b`. Every pixel gathers
// its own, so there are no atomics and the result is the same in every run.
extern "C" __global__ void __launch_bounds__(TILE * TILE)
    correlation_backward(const float* upstream, const float* saved, int height, int width,
                         int window, int for_b, float* gradient) {
  const Frame frame{height, width};
  const float* mine = saved + frame.plane(for_b ? CENTRED_B : CENTRED_A);
  const float* other = saved + frame.plane(for_b ? CENTRED_A : CENTRED_B);
  const float* slope = saved + frame.plane(for_b ? SLOPE_B : SLOPE_A);
  const float* scale = saved + frame.plane(SCALE);
  const float* inverse_count = saved + frame.plane(INVERSE_COUNT);
  float own = 0, through_means = 0;
  nested_windows(
      frame, window, window / 2,  // mirrored: the windows that hold a pixel
      [&](long long i) { return Sample{upstream[i] * scale[i], upstream[i] * slope[i], 0}; },
      [&](long long i, Sample, auto each) {
        Sample sum{};
        each([&](Sample term) {
          sum.u += term.u;
          sum.v += term.v;
        });
        const float centred = sum.u * other[i] - sum.v * mine[i];
        return Sample{centred, centred * inverse_count[i], 0};
      },
      [&](Sample term, bool is_centre) {
        through_means += term.v;
        if (is_centre) own = term.u;
      });
  const int y = blockIdx.y * TILE + threadIdx.y, x = blockIdx.x * TILE + threadIdx.x;
  if (!frame.holds(y, x)) return;
  const long long i = frame.at(y, x);
  gradient[i] = inverse_count[i] > 0 ? own - through_means : 0;
}
