// The probabilities of counts and categories, and their derivatives.
#ifndef PMHMM_COUNTS_HPP
#define PMHMM_COUNTS_HPP

#include <stan/math/prim.hpp>

#include "problem.hpp"

namespace pmhmm {

// Gives steps with the same count, and the same number of trials, one row of a table. Values that
// fall in the same slot only cost further rows.
struct DistinctCounts {
  std::vector<Index> rows, first_steps;

  explicit DistinctCounts(const Argument& y) : rows(y.rows) {
    Index last = y.cols - 1, slots = std::min<Index>(4 * y.rows, 4096);
    std::vector<Index> seen_at(slots, -1);
    for (Index t = 0; t < y.rows; ++t) {
      Index& before = seen_at[std::uint32_t(Index(y(t) + 61 * last * y(t, last))) % slots];
      if (before < 0 || y(before) != y(t) || y(before, last) != y(t, last)) {
        before = t;
        rows[t] = first_steps.size();
        first_steps.push_back(t);
      }
      rows[t] = rows[before];
    }
  }
};

// Return log Pr(y[t]) in state k, or NaN for a value or a parameter that the Stan code must judge.
inline double count_log_mass(Family family, const Argument& y, Index t, const Argument& theta,
                             Index k) {
  int count = int(y(t));
  if (count < 0) return declined;
  switch (family) {
    case Family::poisson: return stan::math::poisson_lpmf(count, theta(k));
    case Family::negative_binomial:
      return stan::math::neg_binomial_2_lpmf(count, theta(k, 0), theta(k, 1));
    case Family::binomial:
      if (count > y(t, 1) || !(theta(k) < 1)) return declined;
      return stan::math::binomial_lpmf(count, int(y(t, 1)), theta(k));
    default: return count >= 1 && count <= theta.cols ? std::log(theta(k, count - 1)) : declined;
  }
}

inline void add_count_slopes(Family family, const Argument& y, Index t, const Argument& theta,
                             Index k, double weight) {
  double count = y(t), mean = theta(k);
  if (family == Family::poisson) {
    theta.slope(k) += weight * (count / mean - 1);
  } else if (family == Family::negative_binomial) {
    double phi = theta(k, 1), excess = (count - mean) / (mean + phi);
    double digammas = stan::math::digamma(count + phi) - stan::math::digamma(phi);
    theta.slope(k, 0) += weight * excess * phi / mean;
    theta.slope(k, 1) += weight * (digammas - std::log1p(mean / phi) - excess);
  } else if (family == Family::binomial) {
    theta.slope(k) += weight * (count / mean - (y(t, 1) - count) / (1 - mean));
  } else {
    theta.slope(k, Index(count) - 1) += weight / theta(k, Index(count) - 1);
  }
}

}  // namespace pmhmm

#endif
