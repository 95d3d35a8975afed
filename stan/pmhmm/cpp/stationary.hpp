// The state reduction of chains/stationary.stanfunctions, and its adjoint, in plain numbers.
#ifndef PMHMM_STATIONARY_HPP
#define PMHMM_STATIONARY_HPP

#include <stan/math/prim.hpp>

#include "problem.hpp"

namespace pmhmm {

class StateReduction {
 public:
  explicit StateReduction(Eigen::MatrixXd P)
      : C(P.rows()), moves_(std::move(P)), leaving_(C), mass_(C), cell_(C) {
    std::iota(cell_.begin(), cell_.end(), 0);
    for (Index last = C - 1; last > 0; --last) {
      moves_.diagonal().setZero();
      Eigen::VectorXd sums = Eigen::VectorXd::Zero(last + 1);
      for (Index j = 0; j <= last; ++j) sums += moves_.col(j).head(last + 1);
      Index quickest;
      leaving_[last] = sums.maxCoeff(&quickest);
      if (!(leaving_[last] > 0)) return;
      moves_.row(quickest).swap(moves_.row(last));
      moves_.col(quickest).swap(moves_.col(last));
      std::swap(cell_[quickest], cell_[last]);
      entering(moves_, last) /= leaving_[last];
      for (Index j = 0; j < last; ++j) {
        moves_.col(j).head(last) += moves_(last, j) * entering(moves_, last);
      }
    }
    mass_[0] = 1;
    for (Index i = 1; i < C; ++i) mass_[i] = mass_.head(i).dot(entering(moves_, i));
    mass_ /= mass_.sum();
    shares.resize(C);
    for (Index i = 0; i < C; ++i) shares[cell_[i]] = mass_[i];
  }

  // Turn derivatives for the shares into those for P.
  Eigen::MatrixXd slopes(const Eigen::VectorXd& by_share) {
    Eigen::VectorXd by_mass(C);
    for (Index i = 0; i < C; ++i) by_mass[i] = by_share[cell_[i]];
    by_mass.array() -= by_share.dot(shares);
    Eigen::MatrixXd by_move = Eigen::MatrixXd::Zero(C, C), found(C, C);
    for (Index i = C - 1; i > 0; --i) {
      entering(by_move, i) = by_mass[i] * mass_.head(i);
      by_mass.head(i) += by_mass[i] * entering(moves_, i);
    }
    for (Index last = 1; last < C; ++last) {
      for (Index j = 0; j < last; ++j) {
        entering(by_move, last) += moves_(last, j) * by_move.col(j).head(last);
        by_move(last, j) += by_move.col(j).head(last).dot(entering(moves_, last));
      }
      entering(by_move, last) /= leaving_[last];
      by_move.row(last).head(last).array() -= entering(by_move, last).dot(entering(moves_, last));
    }
    for (Index j = 0; j < C; ++j) {
      for (Index i = 0; i < C; ++i) found(cell_[i], cell_[j]) = by_move(i, j);
    }
    return found;
  }

  Eigen::VectorXd shares;  // empty if there is more than one stationary distribution

 private:
  // The part of a column that is above the diagonal.
  static Eigen::Map<Eigen::VectorXd> entering(Eigen::MatrixXd& matrix, Index column) {
    return {&matrix(0, column), column};
  }

  const Index C;
  Eigen::MatrixXd moves_;
  Eigen::VectorXd leaving_, mass_;
  std::vector<Index> cell_;
};

}  // namespace pmhmm

#endif
