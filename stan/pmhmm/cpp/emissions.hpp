// Log densities of the data in each state, computed where they are needed, so that none becomes an
// autodiff variable. targets.hpp includes this once for each width.

class Emissions {
 public:
  explicit Emissions(const Problem& problem)
      : y(problem.y),
        theta(problem.theta),
        K(problem.states()),
        stride(padded(K)),
        needs_y_slopes(problem.needs_y_slopes),
        is_given_(problem.family == Family::any) {
    for (Index i = 0; i < y.size(); ++i) is_valid &= !std::isinf(y.values[i]);
  }
  virtual ~Emissions() {}

  // Write each state's log density at step t, and -inf in the padding.
  void log_densities(Index t, double* logs) {
    if (is_missing(t)) {
      std::fill_n(logs, K, 0.0);
    } else {
      evaluate(t, logs);
    }
    for (Index k = K; k < stride; ++k) logs[k] = -infinity;
  }
  // Take in the states' posterior probabilities at step t, which are 0 in the padding.
  void weigh(Index t, double* weights) {
    if (!is_missing(t)) tally(t, weights);
  }
  // Turn the tallies into theta's derivatives.
  virtual void finish() {}

  bool is_valid = true;

 protected:
  virtual void evaluate(Index t, double* logs) = 0;
  virtual void tally(Index t, double* weights) = 0;
  virtual bool is_missing(Index t) const { return !is_given_ && std::isnan(y(t)); }

  void require_positive(Index column) {
    for (Index k = 0; k < K; ++k) is_valid &= theta(k, column) > 0 && theta(k, column) < infinity;
  }

  const Argument y, theta;
  const Index K, stride;
  const bool needs_y_slopes;

 private:
  const bool is_given_;
};

class Given : public Emissions {
 public:
  explicit Given(const Problem& problem) : Emissions(problem) {}

 private:
  void evaluate(Index t, double* logs) override {
    for (Index k = 0; k < K; ++k) logs[k] = theta(k, t);
  }
  void tally(Index t, double* weights) override {
    for (Index k = 0; k < K; ++k) theta.slope(k, t) = weights[k];
  }
};

// The normal distribution, or Student's t.
template <bool is_t>
class LocationScale : public Emissions {
 public:
  explicit LocationScale(const Problem& problem) : Emissions(problem), rows_(row_count, K) {
    if (is_t) require_positive(0);
    require_positive(is_t + 1);
    for (Index k = 0; k < K && is_valid; ++k) {
      double sigma = theta(k, is_t + 1), nu = theta(k, 0);
      is_valid = std::isfinite(theta(k, is_t));
      rows_[centre][k] = theta(k, is_t);
      rows_[sharpness][k] = 1 / (is_t ? sigma * std::sqrt(nu) : sigma);
      rows_[power][k] = nu + 1;
      rows_[constant][k] = -std::log(sigma)
                           - (is_t ? stan::math::lbeta(0.5, nu / 2) + std::log(nu) / 2
                                   : stan::math::HALF_LOG_TWO_PI);
    }
  }

  void finish() override {
    for (Index k = 0; k < K; ++k) {
      double nu = theta(k, 0), by_scale = rows_[squares][k] - rows_[count][k];
      theta.slope(k, is_t) = rows_[pulls][k];
      theta.slope(k, is_t + 1) = by_scale / theta(k, is_t + 1);
      if (!is_t) continue;
      double digammas = stan::math::digamma((nu + 1) / 2) - stan::math::digamma(nu / 2);
      theta.slope(k, 0) = (rows_[count][k] * digammas + by_scale / nu - rows_[tails][k]) / 2;
    }
  }

 private:
  enum { centre, sharpness, power, constant, count, pulls, squares, tails, row_count };

  Lanes score(double value, Index k) const {
    return (value - at(rows_[centre] + k)) * at(rows_[sharpness] + k);
  }
  void evaluate(Index t, double* logs) override {
    for (Index k = 0; k < stride; k += width) {
      Lanes z = score(y(t), k);
      Lanes distance = is_t ? at(rows_[power] + k) * log_one_plus(z * z) : z * z;
      at(logs + k) = at(rows_[constant] + k) - 0.5 * distance;
    }
  }
  void tally(Index t, double* weights) override {
    Lanes pulled{};
    for (Index k = 0; k < stride; k += width) {
      Lanes z = score(y(t), k), weight = at(weights + k), pull = weight * z;
      if (is_t) {
        pull *= at(rows_[power] + k) / (1 + z * z);
        at(rows_[tails] + k) += weight * log_one_plus(z * z);
      }
      at(rows_[count] + k) += weight;
      at(rows_[squares] + k) += pull * z;
      pull *= at(rows_[sharpness] + k);
      at(rows_[pulls] + k) += pull;
      pulled += pull;
    }
    if (needs_y_slopes) y.slope(t) = -sum(pulled);
  }

  Table rows_;
};

// The gamma and von Mises distributions, whose log densities are linear in two statistics of y.
class TwoStatistics : public Emissions {
 public:
  explicit TwoStatistics(const Problem& problem)
      : Emissions(problem),
        is_gamma_(problem.family == Family::gamma),
        natural_(3, K),
        totals_(3, K),
        statistics_(2, y.rows) {
    if (is_gamma_) require_positive(0);
    require_positive(1);
    for (Index k = 0; k < K && is_valid; ++k) {
      double a = theta(k, 0), b = theta(k, 1);
      // Beyond this the terms cancel to fewer digits than the Stan code keeps.
      is_valid = std::isfinite(a) && (is_gamma_ || b < 1e3);
      if (!is_valid) return;
      natural_[0][k] = is_gamma_ ? a - 1 : b * std::cos(a);
      natural_[1][k] = is_gamma_ ? -b : b * std::sin(a);
      natural_[2][k] = is_gamma_ ? a * std::log(b) - stan::math::lgamma(a)
                                 : -stan::math::LOG_TWO_PI - log_bessel(0, b);
    }
    for (Index t = 0; t < y.rows; ++t) {
      is_valid &= !(is_gamma_ && y(t) <= 0);
      statistics_[0][t] = is_gamma_ ? std::log(y(t)) : std::cos(y(t));
      statistics_[1][t] = is_gamma_ ? y(t) : std::sin(y(t));
    }
  }

  void finish() override {
    for (Index k = 0; k < K; ++k) {
      double a = theta(k, 0), b = theta(k, 1);
      double first = totals_[0][k], second = totals_[1][k], count = totals_[2][k];
      if (is_gamma_) {
        theta.slope(k, 0) = first + count * (std::log(b) - stan::math::digamma(a));
        theta.slope(k, 1) = count * a / b - second;
      } else {
        theta.slope(k, 0) = b * (second * std::cos(a) - first * std::sin(a));
        theta.slope(k, 1) = first * std::cos(a) + second * std::sin(a)
                            - count * std::exp(log_bessel(1, b) - log_bessel(0, b));
      }
    }
  }

 private:
  static double log_bessel(double order, double x) {
    return stan::math::log_modified_bessel_first_kind(order, x);
  }
  void evaluate(Index t, double* logs) override {
    for (Index k = 0; k < stride; k += width) {
      at(logs + k) = statistics_[0][t] * at(natural_[0] + k)
                     + statistics_[1][t] * at(natural_[1] + k) + at(natural_[2] + k);
    }
  }
  void tally(Index t, double* weights) override {
    double first = statistics_[0][t], second = statistics_[1][t];
    double first_slope = is_gamma_ ? 1 / second : -second, second_slope = is_gamma_ ? 1 : first;
    Lanes by_y{};
    for (Index k = 0; k < stride; k += width) {
      Lanes weight = at(weights + k);
      at(totals_[0] + k) += first * weight;
      at(totals_[1] + k) += second * weight;
      at(totals_[2] + k) += weight;
      by_y += weight * (first_slope * at(natural_[0] + k) + second_slope * at(natural_[1] + k));
    }
    if (needs_y_slopes) y.slope(t) = sum(by_y);
  }

  const bool is_gamma_;
  Table natural_, totals_, statistics_;
};

// Counts and categories repeat, so each distinct value is evaluated once.
class Tabulated : public Emissions {
 public:
  explicit Tabulated(const Problem& problem)
      : Emissions(problem),
        family_(problem.family),
        distinct_(y),
        logs_(distinct_.first_steps.size(), K),
        totals_(distinct_.first_steps.size(), K) {
    if (family_ != Family::categorical) require_positive(0);
    if (family_ == Family::negative_binomial) require_positive(1);
    for (Index row = 0; row < Index(distinct_.first_steps.size()) && is_valid; ++row) {
      Index t = distinct_.first_steps[row];
      if (is_missing(t)) continue;
      for (Index k = 0; k < K; ++k) logs_[row][k] = count_log_mass(family_, y, t, theta, k);
    }
  }

  void finish() override {
    for (Index row = 0; row < Index(distinct_.first_steps.size()); ++row) {
      for (Index k = 0; k < K; ++k) {
        double weight = totals_[row][k];
        if (weight > 0) add_count_slopes(family_, y, distinct_.first_steps[row], theta, k, weight);
      }
    }
  }

 private:
  bool is_missing(Index t) const override { return y(t) == -1; }
  void evaluate(Index t, double* logs) override {
    for (Index k = 0; k < stride; k += width) at(logs + k) = at(logs_[distinct_.rows[t]] + k);
  }
  void tally(Index t, double* weights) override {
    for (Index k = 0; k < stride; k += width) at(totals_[distinct_.rows[t]] + k) += at(weights + k);
  }

  const Family family_;
  DistinctCounts distinct_;
  Table logs_, totals_;
};

// The multivariate normal distribution, for vectors that are whole or wholly missing.
class MultiNormal : public Emissions {
 public:
  explicit MultiNormal(const Problem& problem)
      : Emissions(problem),
        D(y.cols),
        given_(theta.cols, K),
        totals_(theta.cols, K),
        inverse_diagonal_(D, K),
        constant_(1, K),
        count_(1, K),
        scores_(D, width),
        pulls_(D, width) {
    for (Index column = 0; column < theta.cols; ++column) {
      for (Index k = 0; k < K; ++k) {
        is_valid &= std::isfinite(given_[column][k] = theta(k, column));
      }
    }
    for (Index d = 0; d < D; ++d) {
      require_positive(factor(d, d));
      for (Index k = 0; k < K; ++k) {
        inverse_diagonal_[d][k] = 1 / theta(k, factor(d, d));
        constant_[0][k] -= std::log(theta(k, factor(d, d))) + stan::math::HALF_LOG_TWO_PI;
      }
      for (Index t = 0; t < y.rows; ++t) is_valid &= std::isnan(y(t, d)) == std::isnan(y(t));
    }
  }

  void finish() override {
    for (Index k = 0; k < K; ++k) {
      for (Index column = 0; column < theta.cols; ++column) {
        theta.slope(k, column) = totals_[column][k];
      }
      for (Index d = 0; d < D; ++d) {
        theta.slope(k, factor(d, d)) -= count_[0][k] * inverse_diagonal_[d][k];
      }
    }
  }

 private:
  Index factor(Index row, Index column) const { return D + row + D * column; }

  // Solve L scores = y - mu for the states from k on, and return the squared length.
  Lanes whiten(Index t, Index k) {
    Lanes distance{};
    for (Index d = 0; d < D; ++d) {
      Lanes z = y(t, d) - at(given_[d] + k);
      for (Index e = 0; e < d; ++e) z -= at(given_[factor(d, e)] + k) * at(scores_[e]);
      at(scores_[d]) = z *= at(inverse_diagonal_[d] + k);
      distance += z * z;
    }
    return distance;
  }
  void evaluate(Index t, double* logs) override {
    for (Index k = 0; k < stride; k += width) {
      at(logs + k) = at(constant_[0] + k) - 0.5 * whiten(t, k);
    }
  }
  void tally(Index t, double* weights) override {
    for (Index k = 0; k < stride; k += width) {
      whiten(t, k);
      at(count_[0] + k) += at(weights + k);
      for (Index d = D - 1; d >= 0; --d) {
        Lanes pull = at(weights + k) * at(scores_[d]);
        for (Index e = d + 1; e < D; ++e) pull -= at(given_[factor(e, d)] + k) * at(pulls_[e]);
        at(pulls_[d]) = pull *= at(inverse_diagonal_[d] + k);
        at(totals_[d] + k) += pull;
        for (Index e = 0; e <= d; ++e) at(totals_[factor(d, e)] + k) += pull * at(scores_[e]);
        if (needs_y_slopes) y.slope(t, d) -= sum(pull);
      }
    }
  }

  const Index D;
  Table given_, totals_, inverse_diagonal_, constant_, count_, scores_, pulls_;
};

inline Emissions* new_emissions(const Problem& problem) {
  switch (problem.family) {
    case Family::any: return new Given(problem);
    case Family::normal: return new LocationScale<false>(problem);
    case Family::student_t: return new LocationScale<true>(problem);
    case Family::gamma:
    case Family::von_mises: return new TwoStatistics(problem);
    case Family::multi_normal: return new MultiNormal(problem);
    default: return new Tabulated(problem);
  }
}
