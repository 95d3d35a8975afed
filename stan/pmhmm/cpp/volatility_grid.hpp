// pmhmm_volatility_span of volatility/default_grid.stanfunctions, which explains it, in plain
// numbers. No derivative passes through the grid, but Stan code cannot leave its arguments' behind.
#ifndef PMHMM_VOLATILITY_GRID_HPP
#define PMHMM_VOLATILITY_GRID_HPP

#include <array>

#include "problem.hpp"

namespace pmhmm {

inline std::array<double, 3> volatility_span(const double* y, Index T, double phi, double sigma,
                                             double beta, double nu) {
  std::vector<double> g(T), means(T), variances(T), spreads(T);
  const double noise = sigma * sigma, scale = 1 / beta;
  for (int iteration = 0; iteration < 200; ++iteration) {
    // The predicted variance is kept as a fraction, so that no step waits for a division.
    double sharpest = 0, centre = 0, above = noise / ((1 - phi) * (1 + phi)), below = 1;
    for (Index t = 0; t < T; ++t) {
      double slope = 0, precision = 0;
      if (!std::isnan(y[t])) {
        double z = y[t] == 0 ? 0 : y[t] * scale * std::exp(-g[t] / 2), half = z * z / 2,
               damping = 1;
        if (nu < infinity) {
          damping = nu / (nu + 2 * half);
          half *= damping * (nu + 1) / nu;
        }
        slope = half - 0.5, precision = half * damping;
      }
      sharpest = std::max(sharpest, precision);
      spreads[t] = above / below;
      below += above * precision;
      variances[t] = above / below;
      means[t] = centre + variances[t] * (slope + precision * (g[t] - centre));
      centre = phi * means[t], above = phi * phi * above + noise * below;
      if (below > 1e20) above /= below, below = 1;
    }
    double largest = std::abs(means[T - 1] - g[T - 1]);
    for (Index t = T - 2; t >= 0; --t) {
      double share = variances[t] / spreads[t + 1], gain = phi * share;
      means[t] += gain * (means[t + 1] - phi * means[t]);
      variances[t] = share * noise + gain * gain * variances[t + 1];
      largest = std::max(largest, std::abs(means[t] - g[t]));
    }
    if (!(largest < 1e100) || std::isnan(means[0])) break;
    if (largest > 0.2) {
      double part = std::log1p(largest) / largest;
      for (Index t = 0; t < T; ++t) g[t] += (means[t] - g[t]) * part;
      continue;
    }
    double low = infinity, high = -infinity;
    for (Index t = 0; t < T; ++t) {
      double reach = 5 * std::sqrt(variances[t]);
      low = std::min(low, std::min(means[t], phi * means[t]) - reach);
      high = std::max(high, std::max(means[t], phi * means[t]) + reach);
    }
    double resolution = 1 / std::sqrt(1 / noise + sharpest + 4);
    double spacing = std::exp2(std::floor(8 * std::log2(1.1 * resolution)) / 8);
    double first = std::floor((low - 4 * sigma) / spacing);
    return {{first * spacing, spacing, std::ceil((high + 4 * sigma) / spacing) - first + 1}};
  }
  return {{0, 1, infinity}};
}

}  // namespace pmhmm

#endif
