// A normal autoregression on a grid, by the density rule, whose matrix is built here so that its
// entries need not be autodiff variables. Counting cells from 0, a move from i has mean
// constant + phi i. The problem's moves are that constant, phi, and the sd in cells.
#ifndef PMHMM_AUTOREGRESSION_HPP
#define PMHMM_AUTOREGRESSION_HPP

#include "targets.hpp"

namespace pmhmm {

inline double autoregression_log_likelihood(const Problem& given) {
  const Index K = given.states();
  const double constant = given.moves(0, 0), phi = given.moves(0, 1), sd = given.moves(0, 2);
  auto score = [=](Index i, Index j) { return (j - constant - phi * i) / sd; };

  std::vector<double> logs(K * K), slopes(K * K), mean_score(K), mean_square(K);
  for (Index i = 0; i < K; ++i) {
    double top = -infinity, total = 0;
    for (Index j = 0; j < K; ++j) {
      top = std::max(top, logs[i + K * j] = -score(i, j) * score(i, j) / 2);
    }
    if (!(sd > 0 && std::isfinite(top))) return declined;
    for (Index j = 0; j < K; ++j) {
      if ((logs[i + K * j] -= top) < -50) continue;
      double weight = std::exp(logs[i + K * j]);
      total += weight;
      mean_score[i] += weight * score(i, j);
      mean_square[i] += weight * score(i, j) * score(i, j);
    }
    mean_score[i] /= total, mean_square[i] /= total;
    double log_total = std::log(total);
    for (Index j = 0; j < K; ++j) logs[i + K * j] -= log_total;
  }

  Problem problem = given;
  problem.kind = Moves::logarithms;
  problem.moves = {K, K, 1, logs.data(), slopes.data()};
  double logp = log_likelihood(problem);

  given.moves.clear_slopes();
  for (Index j = 0; j < K; ++j) {
    for (Index i = 0; i < K; ++i) {
      double weight = slopes[i + K * j] / sd, z = score(i, j);
      if (weight == 0) continue;
      given.moves.slope(0, 0) += weight * (z - mean_score[i]);
      given.moves.slope(0, 1) += weight * (z - mean_score[i]) * i;
      given.moves.slope(0, 2) += weight * (z * z - mean_square[i]);
    }
  }
  return logp;
}

}  // namespace pmhmm

#endif
