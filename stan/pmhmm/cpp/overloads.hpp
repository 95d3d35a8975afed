// The overloads that take the place of pmhmm_compiled, between Stan's variables and plain numbers.
//
// stanc writes `const int&` for the first argument, and `int&&` is a better match for a literal.
// The model's namespace is unknown here, so C++ finds these through that of their Eigen arguments.
// For types other than double and var, such as those of second derivatives, they stand aside.
#ifndef PMHMM_OVERLOADS_HPP
#define PMHMM_OVERLOADS_HPP

#include <stan/math/rev.hpp>

#include "autoregression.hpp"
#include "stationary.hpp"
#include "targets.hpp"
#include "volatility_grid.hpp"

namespace pmhmm {

template <class... Types>
using Result = std::enable_if_t<!stan::is_fvar<stan::return_type_t<Types...>>::value,
                                stan::return_type_t<Types...>>;

// The arguments of one call, end to end, with the autodiff variable behind each that has one.
class Inputs {
 public:
  explicit Inputs(Index size)
      : size_(size), values_(Workspace::of_this_thread().arguments.reserve(2 * size)) {}

  template <class Matrix>
  Argument add(const Matrix* matrices, Index count = 1) {
    Argument argument{matrices->rows(), matrices->cols(), count, values_ + filled_,
                      values_ + size_ + filled_};
    if (stan::is_var<stan::scalar_type_t<Matrix>>::value) {
      variables_ = arena<stan::math::vari*>(argument.size());
      parameters_.push_back({argument, variables_});
    }
    for (Index n = 0; n < count; ++n) {
      for (Index j = 0; j < argument.cols; ++j) {
        for (Index i = 0; i < argument.rows; ++i) take(matrices[n].coeff(i, j));
      }
    }
    return argument;
  }

  double result(double logp, double /* type */) const { return logp; }

  stan::math::var result(double logp, const stan::math::var& /* type */) const {
    if (!std::isfinite(logp)) return logp;
    // An overflow in a state of no weight gives NaN here, where the Stan code may give a number.
    for (const Parameter& each : parameters_) {
      const Argument& argument = each.argument;
      if (!Eigen::Map<Eigen::ArrayXd>(argument.slopes, argument.size()).allFinite()) {
        return declined;
      }
    }
    stan::math::var total = logp;
    for (const Parameter& each : parameters_) {
      Index size = each.argument.size();
      double* slopes = arena<double>(size);
      std::copy_n(each.argument.slopes, size, slopes);
      stan::math::reverse_pass_callback([total, slopes, size, variables = each.variables] {
        for (Index i = 0; i < size; ++i) variables[i]->adj_ += total.adj() * slopes[i];
      });
    }
    return total;
  }

 private:
  struct Parameter {
    Argument argument;
    stan::math::vari** variables;
  };

  template <class Type>
  static Type* arena(Index size) {
    return stan::math::ChainableStack::instance_->memalloc_.alloc_array<Type>(size);
  }
  void take(double x) { values_[filled_++] = x; }
  void take(const stan::math::var& x) { take(x.val()), *variables_++ = x.vi_; }

  const Index size_;
  double* const values_;
  Index filled_ = 0;
  stan::math::vari** variables_ = nullptr;
  std::vector<Parameter> parameters_;
};

template <class Y, class Theta, class Matrix, class Init>
Result<Y, Theta, Matrix, Init> pmhmm_compiled(int&& chain, int family, const Y& y_given,
                                              const Theta& theta_given,
                                              const std::vector<Matrix>& moves,
                                              const Init& init_given, const std::vector<int>& sizes,
                                              std::ostream*) {
  using Scalar = Result<Y, Theta, Matrix, Init>;
  const auto& y = stan::math::to_ref(y_given);
  const auto& theta = stan::math::to_ref(theta_given);
  const auto& log_init = stan::math::to_ref(init_given);
  if (moves.empty()) return declined;
  Inputs inputs(y.size() + theta.size() + moves.size() * moves[0].size() + log_init.size());
  Problem problem{Moves(chain),
                  Family(family),
                  inputs.add(&y),
                  inputs.add(&theta),
                  inputs.add(moves.data(), moves.size()),
                  inputs.add(&log_init),
                  sizes,
                  stan::is_var<Scalar>::value,
                  stan::is_var<stan::scalar_type_t<Y>>::value};
  if (!problem.is_whole()) return declined;
  bool is_built_here = problem.kind == Moves::autoregression;
  double logp = is_built_here ? autoregression_log_likelihood(problem) : log_likelihood(problem);
  return inputs.result(logp, Scalar());
}

template <class Y, class Phi, class Sigma, class Beta, class Nu>
Eigen::Matrix<Result<Y, Phi, Sigma, Beta, Nu>, -1, 1> pmhmm_compiled(int&& /* task */, const Y& y,
                                                                     const Phi& phi,
                                                                     const Sigma& sigma,
                                                                     const Beta& beta, const Nu& nu,
                                                                     std::ostream*) {
  using stan::math::value_of;
  const Eigen::VectorXd returns = value_of(y);
  std::array<double, 3> span{{declined, declined, declined}};
  if (PMHMM_WIDEST > 0 && returns.size() > 0) {
    span = volatility_span(returns.data(), returns.size(), value_of(phi), value_of(sigma),
                           value_of(beta), value_of(nu));
  }
  return Eigen::Map<Eigen::VectorXd>(span.data(), 3).cast<Result<Y, Phi, Sigma, Beta, Nu>>();
}

inline Eigen::VectorXd with_slopes(const Eigen::MatrixXd&, const StateReduction& reduction) {
  return reduction.shares;
}

inline stan::math::vector_v with_slopes(const stan::math::matrix_v& P, StateReduction reduction) {
  stan::arena_t<stan::math::matrix_v> moves = P;
  stan::arena_t<stan::math::vector_v> shares = reduction.shares;
  auto* kept = stan::math::make_chainable_ptr(std::move(reduction));
  stan::math::reverse_pass_callback(
      [moves, shares, kept]() mutable { moves.adj() += kept->slopes(shares.adj()); });
  return shares;
}

template <class Matrix>
Eigen::Matrix<Result<Matrix>, -1, 1> pmhmm_compiled(int&& /* task */, const Matrix& given,
                                                    std::ostream*) {
  const Eigen::Matrix<Result<Matrix>, -1, -1> P = given;
  if (PMHMM_WIDEST > 0 && P.rows() > 0 && P.rows() == P.cols()) {
    StateReduction reduction(stan::math::value_of(P));
    if (reduction.shares.size() > 0) return with_slopes(P, std::move(reduction));
  }
  return Eigen::Matrix<Result<Matrix>, -1, 1>::Constant(P.rows(), declined);
}

}  // namespace pmhmm

namespace Eigen {
using pmhmm::pmhmm_compiled;
}

#endif
