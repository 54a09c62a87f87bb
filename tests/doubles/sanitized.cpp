// Runs both correlation kernels on buffers of exactly the right size, for the sanitizers.

#include <cstdio>

#include "shim.hpp"
#include "correlation.cu"

int main() {
  struct Case { int images, height, width, window; };
  double total = 0;
  for (Case c : {Case{2, 17, 5, 6}, Case{1, 1, 1, 2}, Case{1, 3, 18, 16}, Case{1, 19, 3, 20}}) {
    const size_t size = c.images * c.height * c.width;
    std::vector<float> a(size), b(size), valid(size), rho(size), gradient(size), saved(SAVED_PLANES * size);
    for (size_t i = 0; i < size; i++) a[i] = std::sin(i * i), b[i] = std::cos(i), valid[i] = i % 7 != 3;
    const dim3 grid{(c.width + 15u) / 16, (c.height + 15u) / 16, unsigned(c.images)}, block{16, 16, 1};
    shim_run(grid, block, [&] {
      correlation_forward(a.data(), b.data(), valid.data(), c.height, c.width, c.window, 1e-9f, 1e-9f,
                          rho.data(), saved.data());
    });
    shim_run(grid, block, [&] {
      correlation_backward(b.data(), saved.data(), c.height, c.width, c.window, c.images == 1, gradient.data());
    });
    for (size_t i = 0; i < size; i++) total += std::fabs(rho[i]) + std::fabs(gradient[i]);
  }
  std::printf("%f\n", total);
}
