// The whole network on one tile, in float32, with about a tenth of the direct method's arithmetic.
// Activations never leave the block that they belong to.

#include "spectra.hpp"

namespace {

constexpr int LAST = 5;                 // the last layer's kernel
constexpr int SHRINK = 2 * (KERNEL - 1) + LAST - 1;
constexpr int OUTER = 40;               // the smallest handy FFT over the 38 pixels that feed a block
constexpr int SPREAD = STEP + LAST - 1; // outputs that one block's activations reach

struct Network {
  Complex first[WIDE_GROUPS][FREQUENCIES<OUTER>][2];
  Mixing<WIDE, NARROW> second;
  Vec last[NARROW_GROUPS][LAST][LAST];
  Vec first_bias[WIDE_GROUPS], second_bias[NARROW_GROUPS];
  float last_bias;
};

typedef Vec Active[SPREAD + LAST - 1][SPREAD + LAST - 1];  // its margin stays zero

struct Workspace {
  Complex outer[OUTER][OUTER + 1];
  float input[BATCH][OUTER][2][OUTER][2];  // spectra: [y][channel][x][re, im]
  Plane planes[BATCH][WIDE_GROUPS];
  Active active[2];
  Vec sums[2][SPREAD][BLOCK];  // rows are padded to whole vectors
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

// Lays one block of each of LANES / 2 pairs into a part of work.outer, a lane for each channel.
void lay_blocks(const Tile& tile, int first_block, Vec Complex::*part, Workspace& work) {
  const float* corners[LANES];
  int rows[LANES], columns[LANES];
  for (int lane = 0; lane < LANES; lane++) {
    const int block = first_block + lane / 2 * 2;
    const bool exists = block < tile.blocks();
    const int top = exists ? tile.top(block) : 0, left = tile.left(block);
    corners[lane] = tile.channels[lane % 2] + size_t(top) * tile.width + left;
    rows[lane] = exists ? std::min(BLOCK + KERNEL - 1, tile.height - top) : 0;
    columns[lane] = std::min(BLOCK + KERNEL - 1, tile.width - left);
  }
  for (int y = 0; y < OUTER; y++)
    for (int x = 0; x < OUTER; x += LANES) {
      Vec values[LANES];
      UNROLL for (int lane = 0; lane < LANES; lane++) {
        const bool inside = y < rows[lane] && x < columns[lane];
        values[lane] = inside ? load(corners[lane] + size_t(y) * tile.width + x, columns[lane] - x) : Vec{};
      }
      transpose(values);
      UNROLL for (int i = 0; i < LANES; i++)
        if (x + i < OUTER) work.outer[y][x + i].*part = values[i];
    }
}

void transform_inputs(const Tile& tile, int first_block, Workspace& work) {
  constexpr int PAIRS = LANES / 2, RUN = LANES / 2;
  for (int first = 0; first < BATCH; first += PAIRS) {
    lay_blocks(tile, first_block + 2 * first, &Complex::re, work);
    lay_blocks(tile, first_block + 2 * first + 1, &Complex::im, work);
    for (int x = 0; x < OUTER; x++)
      fft<OUTER, FORWARD, OUTER + 1, OUTER + 1>(&work.outer[0][x], &work.outer[0][x]);
    for (int y = 0; y < OUTER; y++) {
      fft<OUTER, FORWARD>(work.outer[y], work.outer[y]);
      for (int x = 0; x < OUTER; x += RUN) {
        Vec values[LANES];
        UNROLL for (int i = 0; i < RUN; i++)
          values[2 * i] = work.outer[y][x + i].re, values[2 * i + 1] = work.outer[y][x + i].im;
        transpose(values);
        UNROLL for (int lane = 0; lane < LANES; lane++)
          store(work.input[first + lane / 2][y][lane % 2][x], values[lane]);
      }
    }
  }
}

// Transforms a column back, and applies the ReLU. The row `ahead` is prefetched, a bit at a time.
__attribute__((noinline)) void activate_first(Complex* column, const Complex* ahead) {
  auto read = [=](int y) LAMBDA {
    if (y < BLOCK && y % 2 == 0) prefetch(ahead[y]), prefetch(ahead[y + 1]);
    return column[y * (OUTER + 1)];
  };
  fft_with<OUTER, INVERSE>(read, [=](int y, Complex value) LAMBDA {
    if (y < BLOCK) column[y * (OUTER + 1)] = relu(value);
  });
}

// The same after the second layer, which leaves the pair's two blocks apart.
__attribute__((noinline)) void activate_second(const Complex* column, Active* parts, int x) {
  auto read = [=](int y) LAMBDA { return column[y * (OUTER + 1)]; };
  fft_with<BLOCK, INVERSE>(read, [=](int y, Complex value) LAMBDA {
    if (y >= STEP) return;
    parts[0][y + LAST - 1][x + LAST - 1] = relu(value.re);
    parts[1][y + LAST - 1][x + LAST - 1] = relu(value.im);
  });
}

// The first layer and its ReLU for one group of channels, left as a spectrum for the second.
void first_layer(const Network& network, int pair, int group, Workspace& work) {
  const Vec bias = network.first_bias[group];
  Complex line[OUTER], mirrored[OUTER];
  for (int y = 0; y <= OUTER / 2; y++) {
    const int mirror_y = (OUTER - y) % OUTER;
    for (int x = 0; x < OUTER; x++) {
      const int mirror_x = x ? OUTER - x : 0;
      Complex here{}, there{};
      UNROLL for (int channel = 0; channel < 2; channel++) {
        const Complex& w = network.first[group][y * OUTER + x][channel];
        const float* a = work.input[pair][y][channel][x];
        const float* b = work.input[pair][mirror_y][channel][mirror_x];
        here = {here.re + a[0] * w.re - a[1] * w.im, here.im + a[1] * w.re + a[0] * w.im};
        there = {there.re + b[0] * w.re + b[1] * w.im, there.im + b[1] * w.re - b[0] * w.im};
      }
      line[x] = here;
      mirrored[mirror_x] = there;
    }
    if (y == 0) line[0] = line[0] + Complex{bias, bias};  // frequency 0 reaches every pixel
    fft<OUTER, INVERSE, 1, 1, BLOCK>(line, work.outer[y]);
    if (mirror_y != y) fft<OUTER, INVERSE, 1, 1, BLOCK>(mirrored, work.outer[mirror_y]);
  }
  Plane& plane = work.planes[pair][group];
  for (int x = 0; x < BLOCK; x++) activate_first(&work.outer[0][x], plane.at[x]);
  for (int x = 0; x < BLOCK; x++)
    fft<BLOCK, FORWARD, OUTER + 1, OUTER + 1>(&work.outer[0][x], &work.outer[0][x]);
  for (int y = 0; y < BLOCK; y++) fft<BLOCK, FORWARD>(work.outer[y], plane.at[y]);
}

// Adds one group's share of the last layer to work.sums, lane by lane. The `next` plane comes from
// far away, and is fetched meanwhile.
void last_layer(const Network& network, Plane& plane, const Plane& next, int group, Workspace& work) {
  const Vec bias = network.second_bias[group];
  plane.at[0][0] = plane.at[0][0] + Complex{bias, bias};
  for (int y = 0; y < BLOCK; y++) fft<BLOCK, INVERSE, 1, 1, STEP>(plane.at[y], work.outer[y]);
  for (int x = 0; x < STEP; x++) activate_second(&work.outer[0][x], work.active, x);
  const float* ahead = reinterpret_cast<const float*>(&next);
  constexpr int RUN = 10;
  for (int part = 0; part < 2; part++)
    for (int y = 0; y < SPREAD; y++)
      for (int x = 0; x < SPREAD; x += RUN) {
        Vec sums[RUN];
        UNROLL for (int i = 0; i < RUN; i++) sums[i] = group ? work.sums[part][y][x + i] : Vec{};
        for (int dy = std::max(0, LAST - 1 - y); dy < std::min(LAST, SPREAD - y); dy++) {
          prefetch(ahead, 3 * LANES), ahead += 3 * LANES;
          const Vec *weights = network.last[group][dy], *active = &work.active[part][y + dy][x];
          UNROLL for (int i = 0; i < RUN + LAST - 1; i++)
            UNROLL for (int dx = 0; dx < LAST; dx++)
              if (i >= dx && i - dx < RUN) sums[i - dx] += weights[dx] * active[i];
        }
        UNROLL for (int i = 0; i < RUN; i++) work.sums[part][y][x + i] = sums[i];
      }
}

void add_block(const Tile& tile, int block, const Vec (&sums)[SPREAD][BLOCK]) {
  const int top = tile.top(block) - (LAST - 1), left = tile.left(block) - (LAST - 1);
  const int height = tile.height - SHRINK, width = tile.width - SHRINK;
  for (int y = std::max(0, -top); y < std::min(SPREAD, height - top); y++) {
    float totals[BLOCK];
    for (int x = 0; x < BLOCK; x += LANES) store(totals + x, lane_sums(&sums[y][x]));
    float* out = tile.out + size_t(top + y) * width;
    for (int x = std::max(0, -left), end = std::min(SPREAD, width - left); x < end; x += LANES)
      store(out + left + x, load(out + left + x, end - x) + load(totals + x, end - x), end - x);
  }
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
void rhopnn_network_run(const void* handle, const float* band, const float* guide, int height,
                        int width, float* out) {
  const Network& network = *static_cast<const Network*>(handle);
  thread_local Buffer<Workspace> owned(1);
  Workspace& work = owned[0];
  const Tile tile{{band, guide}, out, height, width};
  std::fill_n(out, size_t(height - SHRINK) * (width - SHRINK), network.last_bias);
  for (int first = 0; first < tile.blocks(); first += 2 * BATCH) {
    const int pairs = std::min(BATCH, ceil_div(tile.blocks() - first, 2));
    transform_inputs(tile, first, work);
    for (int group = 0; group < WIDE_GROUPS; group++)
      for (int pair = 0; pair < pairs; pair++) first_layer(network, pair, group, work);
    for (int frequency = 0; frequency < FREQUENCIES<BLOCK>; frequency++)
      mix(network.second, frequency, pairs, work.planes[0], work.planes[0], WIDE_GROUPS);
    for (int pair = 0; pair < pairs; pair++) {
      for (int group = 0; group < NARROW_GROUPS; group++) {
        const bool more = group + 1 < NARROW_GROUPS;
        const Plane& next = more ? work.planes[pair][group + 1] : work.planes[(pair + 1) % BATCH][0];
        last_layer(network, work.planes[pair][group], next, group, work);
      }
      for (int part = 0; part < 2 && first + 2 * pair + part < tile.blocks(); part++)
        add_block(tile, first + 2 * pair + part, work.sums[part]);
    }
  }
}
}
