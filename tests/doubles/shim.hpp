// Runs unchanged CUDA source on a CPU: one OS thread for each CUDA thread, and blocks in turn.
#pragma once

#include <pthread.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <functional>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __shared__ static

struct dim3 {
  unsigned x, y, z;
};

inline thread_local dim3 threadIdx, blockIdx;
inline dim3 blockDim, gridDim;
inline pthread_barrier_t* block_barrier;

using std::fabs, std::fmax, std::fmin, std::rint;
using std::max;
using std::min;

inline float rsqrtf(float x) { return 1 / std::sqrt(x); }

// Only kernels with 1-D blocks use it, and their threads take turns.
inline float atomicAdd(float* sum, float value) { return std::exchange(*sum, *sum + value); }

inline void __syncthreads() {
  if (!block_barrier) std::abort();
  pthread_barrier_wait(block_barrier);
}

// Kernels with 1-D blocks use no barrier here, so their threads can simply take turns.
inline void shim_run(dim3 grid, dim3 block, const std::function<void()>& kernel) {
  gridDim = grid;
  blockDim = block;
  auto each_block = [&](const std::function<void()>& work) {
    for (unsigned z = 0; z < grid.z; z++)
      for (unsigned y = 0; y < grid.y; y++)
        for (unsigned x = 0; x < grid.x; x++) {
          blockIdx = {x, y, z};
          work();
        }
  };
  if (block.y == 1) {
    each_block([&] {
      for (threadIdx = {}; threadIdx.x < block.x; threadIdx.x++) kernel();
    });
    return;
  }
  pthread_barrier_t barrier;
  pthread_barrier_init(block_barrier = &barrier, nullptr, block.x * block.y);
  std::vector<std::thread> threads;
  for (unsigned i = 0; i < block.x * block.y; i++)
    threads.emplace_back([&, i] {
      threadIdx = {i % block.x, i / block.x, 0};
      each_block([&] {
        kernel();
        __syncthreads();  // the next block reuses the shared memory
      });
    });
  for (auto& thread : threads) thread.join();
  pthread_barrier_destroy(&barrier);
  block_barrier = nullptr;
}

// One letter a parameter, as NumPy names the types.
template <class... Parameters>
std::string shim_signature(void (*)(Parameters...)) {
  return {(std::is_pointer_v<Parameters>          ? 'P'
           : std::is_same_v<Parameters, int>    ? 'i'
           : std::is_same_v<Parameters, float>  ? 'f'
           : std::is_same_v<Parameters, double> ? 'd'
                                                : '?')...};
}

template <class... Parameters>
void shim_launch(void (*kernel)(Parameters...), const dim3* sizes, void** arguments) {
  [&]<size_t... I>(std::index_sequence<I...>) {
    shim_run(sizes[0], sizes[1], [&] { kernel(*static_cast<Parameters*>(arguments[I])...); });
  }(std::index_sequence_for<Parameters...>{});
}
