// The whole network on one tile, in float32, with about a tenth of the direct method's arithmetic.
// Activations never leave the block that they belong to.

#include <memory>
#include <new>

#include "spectra.hpp"

namespace {

constexpr int LAST = 5;                 // the last layer's kernel
constexpr int SHRINK = 2 * (KERNEL - 1) + LAST - 1;
constexpr int OUTER = 40;               // the smallest handy FFT over the 38 pixels that feed a block
constexpr int SPREAD = STEP + LAST - 1; // outputs that one block's activations reach
constexpr int INPUT_GROUPS = 2 * BATCH / LANES;  // a lane for each input channel of each pair

struct Network {
  Complex first[WIDE_GROUPS][FREQUENCIES<OUTER>][2];
  Mixing<WIDE, NARROW> second;
  Vec last[NARROW_GROUPS][LAST][LAST];
  Vec first_bias[WIDE_GROUPS], second_bias[NARROW_GROUPS];
  float last_bias;
};

struct Workspace {
  Complex outer[OUTER][OUTER + 1];
  float input[BATCH][OUTER][OUTER][2][2];  // spectra: [channel][re, im]
  Plane planes[BATCH][WIDE_GROUPS];
  Vec active[2][SPREAD + LAST - 1][SPREAD + LAST - 1];  // its margin stays zero
  Vec sums[2][SPREAD][SPREAD];
};

struct Tile {
  const float* channels[2];
  float* out;
  int height, width;

  int across() const { return ceil_div(width - 2 * (KERNEL - 1), STEP); }
  int blocks() const { return across() * ceil_div(height - 2 * (KERNEL - 1), STEP); }
  int top(int block) const { return block / across() * STEP; }
  int left(int block) const { return block % across() * STEP; }
};

void transform_inputs(const Tile& tile, int first_block, Workspace& work) {
  for (int group = 0; group < INPUT_GROUPS; group++) {
    std::memset(static_cast<void*>(work.outer), 0, sizeof work.outer);
    for (int lane = 0; lane < LANES; lane++)
      for (int part = 0; part < 2; part++) {
        const int index = group * LANES + lane, block = first_block + index / 2 * 2 + part;
        if (block >= tile.blocks()) continue;
        const int top = tile.top(block), left = tile.left(block);
        const int rows = std::min(BLOCK + KERNEL - 1, tile.height - top);
        const int columns = std::min(BLOCK + KERNEL - 1, tile.width - left);
        for (int y = 0; y < rows; y++) {
          const float* source = tile.channels[index % 2] + size_t(top + y) * tile.width + left;
          float* target = reinterpret_cast<float*>(work.outer[y]) + part * LANES + lane;
          for (int x = 0; x < columns; x++) target[x * 2 * LANES] = source[x];
        }
      }
    for (int x = 0; x < OUTER; x++)
      fft<OUTER, FORWARD, OUTER + 1, OUTER + 1>(&work.outer[0][x], &work.outer[0][x]);
    for (int y = 0; y < OUTER; y++) {
      fft<OUTER, FORWARD>(work.outer[y], work.outer[y]);
      for (int x = 0; x < OUTER; x++)
        UNROLL for (int lane = 0; lane < LANES; lane++) {
          const int index = group * LANES + lane;
          work.input[index / 2][y][x][index % 2][0] = work.outer[y][x].re[lane];
          work.input[index / 2][y][x][index % 2][1] = work.outer[y][x].im[lane];
        }
    }
  }
}

// The first layer and its ReLU for one group of channels, left as a spectrum for the second.
void first_layer(const Network& network, int pair, int group, Workspace& work) {
  Complex line[OUTER], mirrored[OUTER];
  for (int y = 0; y <= OUTER / 2; y++) {
    const int mirror_y = (OUTER - y) % OUTER;
    for (int x = 0; x < OUTER; x++) {
      const int mirror_x = x ? OUTER - x : 0;
      Complex here{}, there{};
      UNROLL for (int channel = 0; channel < 2; channel++) {
        const Complex& w = network.first[group][y * OUTER + x][channel];
        const float* a = work.input[pair][y][x][channel];
        const float* b = work.input[pair][mirror_y][mirror_x][channel];
        here = {here.re + a[0] * w.re - a[1] * w.im, here.im + a[1] * w.re + a[0] * w.im};
        there = {there.re + b[0] * w.re + b[1] * w.im, there.im + b[1] * w.re - b[0] * w.im};
      }
      line[x] = here;
      mirrored[mirror_x] = there;
    }
    fft<OUTER, INVERSE, 1, 1, BLOCK>(line, work.outer[y]);
    if (mirror_y != y) fft<OUTER, INVERSE, 1, 1, BLOCK>(mirrored, work.outer[mirror_y]);
  }
  const Vec bias = network.first_bias[group];
  Plane& plane = work.planes[pair][group];
  for (int x = 0; x < BLOCK; x++) {
    for (int i = 0; i < PITCH; i++) {  // row x of the plane, which comes from far away
      __builtin_prefetch(&plane.at[x][i].re, 1, 2);
      __builtin_prefetch(&plane.at[x][i].im, 1, 2);
    }
    fft<OUTER, INVERSE, OUTER + 1, 1, BLOCK>(&work.outer[0][x], line);
    for (int y = 0; y < BLOCK; y++) line[y] = {relu(line[y].re + bias), relu(line[y].im + bias)};
    fft<BLOCK, FORWARD, 1, OUTER + 1>(line, &work.outer[0][x]);
  }
  for (int y = 0; y < BLOCK; y++) fft<BLOCK, FORWARD>(work.outer[y], plane.at[y]);
}

// Adds one group's share of the last layer to work.sums, lane by lane.
void last_layer(const Network& network, int pair, int group, Workspace& work) {
  const Plane& plane = work.planes[pair][group];
  for (int y = 0; y < BLOCK; y++) fft<BLOCK, INVERSE, 1, 1, STEP>(plane.at[y], work.outer[y]);
  const Vec bias = network.second_bias[group];
  for (int x = 0; x < STEP; x++) {
    Complex line[STEP];
    fft<BLOCK, INVERSE, OUTER + 1, 1, STEP>(&work.outer[0][x], line);
    for (int y = 0; y < STEP; y++) {
      work.active[0][y + LAST - 1][x + LAST - 1] = relu(line[y].re + bias);
      work.active[1][y + LAST - 1][x + LAST - 1] = relu(line[y].im + bias);
    }
  }
  constexpr int RUN = 10;
  for (int part = 0; part < 2; part++)
    for (int y = 0; y < SPREAD; y++)
      for (int x = 0; x < SPREAD; x += RUN) {
        Vec sums[RUN];
        UNROLL for (int i = 0; i < RUN; i++) sums[i] = group ? work.sums[part][y][x + i] : Vec{};
        for (int dy = std::max(0, LAST - 1 - y); dy < std::min(LAST, SPREAD - y); dy++)
          UNROLL for (int dx = 0; dx < LAST; dx++)
            UNROLL for (int i = 0; i < RUN; i++)
              sums[i] += network.last[group][dy][dx] * work.active[part][y + dy][x + i + dx];
        UNROLL for (int i = 0; i < RUN; i++) work.sums[part][y][x + i] = sums[i];
      }
}

INLINE float sum_lanes(const Vec& value) {
  typedef float Four __attribute__((vector_size(16), may_alias));
  const Four* parts = reinterpret_cast<const Four*>(&value);
  Four sum = parts[0];
  UNROLL for (int i = 1; i < LANES / 4; i++) sum += parts[i];
  return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

void add_block(const Tile& tile, int block, const Vec (&sums)[SPREAD][SPREAD]) {
  const int top = tile.top(block) - (LAST - 1), left = tile.left(block) - (LAST - 1);
  const int height = tile.height - SHRINK, width = tile.width - SHRINK;
  for (int y = std::max(0, -top); y < std::min(SPREAD, height - top); y++)
    for (int x = std::max(0, -left); x < std::min(SPREAD, width - left); x++)
      tile.out[size_t(top + y) * width + left + x] += sum_lanes(sums[y][x]);
}

}  // namespace

extern "C" {

// Which build this CPU can run: 2 for AVX-512, 1 for AVX2, 0 for the baseline.
int rhopnn_cpu_level() {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    return 2;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 1;
#endif
  return 0;
}

void* rhopnn_network_new() { return new Network; }

void rhopnn_network_free(void* network) { delete static_cast<Network*>(network); }

// Weights are in torch's layout: [out][in][y][x].
void rhopnn_network_load(void* handle, const float* w1, const float* b1, const float* w2,
                         const float* b2, const float* w3, const float* b3) {
  Network& network = *static_cast<Network*>(handle);
  for (int group = 0; group < WIDE_GROUPS; group++) {
    network.first_bias[group] = load(b1 + group * LANES);
    for (int channel = 0; channel < 2; channel++) {
      const float* first = w1 + (group * LANES * 2 + channel) * TAPS;
      auto tap = [&](int y, int x) { return gather(first + y * KERNEL + x, 2 * TAPS); };
      kernel_response<OUTER>(tap, &network.first[group][0][channel], 2);
    }
  }
  for (int from = 0; from < WIDE; from++) network.second.set_row(from, w2, TAPS, WIDE * TAPS);
  for (int group = 0; group < NARROW_GROUPS; group++) {
    network.second_bias[group] = load(b2 + group * LANES);
    for (int tap = 0; tap < LAST * LAST; tap++)
      network.last[group][tap / LAST][tap % LAST] =
          gather(w3 + group * LANES * LAST * LAST + tap, LAST * LAST);
  }
  network.last_bias = b3[0];
}

// Two height x width inputs give one (height - 16) x (width - 16) output. Threads may share a network.
void rhopnn_network_run(const void* handle, const float* band, const float* pan, int height,
                        int width, float* out) {
  const Network& network = *static_cast<const Network*>(handle);
  thread_local std::unique_ptr<Workspace> owned = std::make_unique<Workspace>();
  Workspace& work = *owned;
  const Tile tile{{band, pan}, out, height, width};
  std::fill_n(out, size_t(height - SHRINK) * (width - SHRINK), network.last_bias);
  for (int first = 0; first < tile.blocks(); first += 2 * BATCH) {
    const int pairs = std::min(BATCH, ceil_div(tile.blocks() - first, 2));
    transform_inputs(tile, first, work);
    for (int group = 0; group < WIDE_GROUPS; group++)
      for (int pair = 0; pair < pairs; pair++) first_layer(network, pair, group, work);
    for (int frequency = 0; frequency < FREQUENCIES<BLOCK>; frequency++)
      mix(network.second, frequency, pairs, work.planes[0], WIDE_GROUPS, work.planes[0], WIDE_GROUPS);
    for (int pair = 0; pair < pairs; pair++) {
      for (int group = 0; group < NARROW_GROUPS; group++) last_layer(network, pair, group, work);
      for (int part = 0; part < 2 && first + 2 * pair + part < tile.blocks(); part++)
        add_block(tile, first + 2 * pair + part, work.sums[part]);
    }
  }
}
}
