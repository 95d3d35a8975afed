// A normal autoregression on a grid, by the density rule. targets.hpp includes this once for each
// width.
//
// Counting cells from 0, a move from i has mean constant + phi i and some sd. Its probability
// factors into before[i] kernel[|j - i|] after[j], so a step is a convolution, and the derivatives
// need only the first two moments of j - i. Factors that could overflow are left to Banded.
class Autoregression : public Chain {
 public:
  Autoregression(const Problem& problem, double least)
      : Chain(problem), constant_(problem.moves(0, 0)), phi_(problem.moves(0, 1)),
        sd_(problem.moves(0, 2)), rows_(row_count, K + span), kernel_(3, K),
        framed_(1, 3 * padded(K) + span) {
    is_valid = sd_ > 0 && std::isfinite(constant_ + phi_ + sd_);
    double furthest = 0;
    for (Index i = 0; i < K && is_valid; ++i) {
      double total = 0, tilt = potential(i) - potential(K / 2);
      for (Index j = 0; j < K; ++j) {
        double z = (j - i - drift(i)) / sd_, weight = z * z < 150 ? std::exp(-z * z / 2) : 0;
        total += weight;
        rows_[mean_score][i] += weight * z;
        rows_[mean_square][i] += weight * z * z;
      }
      rows_[mean_score][i] /= total, rows_[mean_square][i] /= total;
      double offset = drift(i) / sd_;
      is_valid = total > 1e-12 && std::abs(tilt) + offset * offset / 2 < 150;
      rows_[before][i] = std::exp(-tilt - offset * offset / 2) / total;
      rows_[after][i] = std::exp(tilt);
      furthest = std::max(furthest, std::abs(drift(i)) + sd_ * std::sqrt(-2 * std::log(least * total)));
    }
    reach_ = is_valid ? Index(std::min<double>(furthest, K - 1)) : 0;
    for (Index d = 0; d <= reach_; ++d) {
      double exponent = -phi_ * d * d / (2 * sd_ * sd_);
      is_valid &= exponent > -400 && exponent < 100;
      for (int power = 0; power < 3; ++power) kernel_[power][d] = std::exp(exponent) * std::pow(d, power);
    }
  }

  double* spread(double* by_state, double*) const { return by_state; }
  double* collect(double* by_cell, double*) const { return by_cell; }

  void load(Index) {}
  void predict(double* now, double* later) const {
    double* weights = frame(now, rows_[before]);
    for (Index j = 0; j < stride; j += span) {
      Lanes sums[wide];
      for (Index n = 0; n < wide; ++n) sums[n] = at(weights + j + n * width);
      for (Index d = 1; d <= reach_; ++d) {
        for (Index n = 0; n < wide; ++n) {
          double* centre = weights + j + n * width;
          sums[n] += kernel_[0][d] * (at(centre + d) + at(centre - d));
        }
      }
      for (Index n = 0; n < wide; ++n) {
        at(later + j + n * width) = sums[n] * at(rows_[after] + j + n * width);
      }
    }
  }
  void pull(double* now, double* later, double* earlier) {
    double* weights = frame(later, rows_[after]);
    for (Index i = 0; i < stride; i += 2 * width) {
      Lanes sums[2] = {at(weights + i), at(weights + i + width)}, firsts[2] = {}, seconds[2] = {};
      for (Index d = 1; d <= reach_; ++d) {
        for (Index n = 0; n < 2; ++n) {
          Lanes up = at(weights + i + n * width + d), down = at(weights + i + n * width - d);
          sums[n] += kernel_[0][d] * (up + down);
          firsts[n] += kernel_[1][d] * (up - down);
          seconds[n] += kernel_[2][d] * (up + down);
        }
      }
      for (Index n = 0, here = i; n < 2; ++n, here += width) {
        Lanes factor = at(rows_[before] + here), weight = at(now + here) * factor;
        at(earlier + here) = factor * sums[n];
        at(rows_[moves] + here) += weight * sums[n];
        at(rows_[distance] + here) += weight * firsts[n];
        at(rows_[squared_distance] + here) += weight * seconds[n];
      }
    }
  }
  void unload(Index) {
    for (Index i = 0; i < K; ++i) {
      double count = rows_[moves][i], first = rows_[distance][i], excess = first - count * drift(i);
      double squares = (rows_[squared_distance][i] - drift(i) * (first + excess)) / (sd_ * sd_);
      double by_mean = (excess / sd_ - count * rows_[mean_score][i]) / sd_;
      problem.moves.slope(0, 0) += by_mean;
      problem.moves.slope(0, 1) += by_mean * i;
      problem.moves.slope(0, 2) += (squares - count * rows_[mean_square][i]) / sd_;
    }
  }

 private:
  enum : Index { wide = 4, span = wide * width };
  enum { before, after, mean_score, mean_square, moves, distance, squared_distance, row_count };

  double drift(Index i) const { return constant_ + (phi_ - 1) * i; }
  double potential(Index i) const { return (constant_ + drift(i)) * i / (2 * sd_ * sd_); }

  // Return the product of two rows, with zeros on either side.
  double* frame(double* weights, double* factors) const {
    double* middle = framed_[0] + stride;
    for (Index i = 0; i < stride; i += width) at(middle + i) = at(weights + i) * at(factors + i);
    return middle;
  }

  const double constant_, phi_, sd_;
  Table rows_, kernel_, framed_;
  Index reach_;
};
