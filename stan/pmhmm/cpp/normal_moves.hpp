// A chain on a grid whose moves are normal, by the density rule, with a mean and an sd for each
// cell at each step. Both are in cells, counted from 0. targets.hpp includes this once for each
// width.
class NormalMoves : public Chain {
 public:
  NormalMoves(const Problem& problem, double least)
      : Chain(problem),
        reach_(std::sqrt(-2 * std::log(least))),
        weights_(K, K),
        points_(1, K),
        rows_(K) {
    std::iota(points_[0], points_[0] + stride, 0.0);
  }

  static bool are_in_range(const Argument& moves) {
    bool is_so = true;
    for (Index t = 0; t < moves.count; ++t) {
      for (Index i = 0; i < moves.rows; ++i) {
        is_so &=
            std::abs(moves(i, 0, t)) < 1e100 && moves(i, 1, t) > 1e-50 && moves(i, 1, t) < 1e50;
      }
    }
    return is_so;
  }

  double* spread(double* by_state, double*) const { return by_state; }
  double* collect(double* by_cell, double*) const { return by_cell; }

  // Weights are relative to that of the cell nearest the mean, however far off the grid that is.
  void load(Index t) {
    step_ = t;
    for (Index i = 0; i < K; ++i) {
      Row& row = rows_[i];
      double mean = problem.moves(i, 0, t), sd = problem.moves(i, 1, t);
      row.nearest = Index(std::min(std::max(mean, 0.0), K - 1.0) + 0.5);
      row.offset = 2 * (row.nearest - mean);
      row.precision = 1 / (sd * sd);
      Index radius = Index(std::min<double>(reach_ * sd + 1, K));
      row.begin = std::max<Index>(row.nearest - radius, 0) / width * width;
      row.end = std::min(row.nearest + radius + 1, K);
      Lanes total{};
      for (Index j = row.begin; j < row.end; j += width) {
        Lanes point = at(points_[0] + j), away = point - double(row.nearest);
        Lanes weight = exponential(-0.5 * row.precision * away * (away + row.offset));
        total += at(weights_[i] + j) = where((Bits)(point < double(K)), weight);
      }
      row.scale = 1 / sum(total);
    }
  }
  void predict(double* now, double* later) const {
    std::fill_n(later, stride, 0.0);
    for (Index i = 0; i < K; ++i) {
      double share = now[i] * rows_[i].scale;
      for (Index j = rows_[i].begin; j < rows_[i].end; j += width) {
        at(later + j) += share * at(weights_[i] + j);
      }
    }
  }
  void pull(double* now, double* later, double* earlier) const {
    for (Index i = 0; i < K; ++i) {
      const Row& row = rows_[i];
      Lanes total{}, by_mean{}, by_sd{};
      for (Index j = row.begin; j < row.end; j += width) {
        total += at(weights_[i] + j) * at(later + j);
      }
      earlier[i] = sum(total) * row.scale;
      for (Index j = row.begin; j < row.end; j += width) {
        Lanes away = at(points_[0] + j) - double(row.nearest);
        Lanes pulled = at(weights_[i] + j) * (at(later + j) - earlier[i]) * away;
        by_mean += pulled;
        by_sd += pulled * (away + row.offset);
      }
      double share = now[i] * row.scale * row.precision;
      problem.moves.slope(i, 0, step_) += share * sum(by_mean);
      problem.moves.slope(i, 1, step_) += share * sum(by_sd) / problem.moves(i, 1, step_);
    }
  }
  void unload(Index) {}

 private:
  struct Row {
    Index nearest, begin, end;
    double offset, precision, scale;
  };

  const double reach_;  // in standard deviations
  Table weights_, points_;
  std::vector<Row> rows_;
  Index step_ = 0;
};
