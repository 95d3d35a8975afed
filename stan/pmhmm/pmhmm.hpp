// pmhmm's optional C++ header: the same likelihoods, with hand-written gradients. MIT licence.
//
// Give this file to CmdStan as its user header. The Stan program does not change:
// base/compiled.stanfunctions says where the header takes over. It needs C++14, and GCC or Clang.
#ifndef PMHMM_HPP
#define PMHMM_HPP

#include <stan/model/model_header.hpp>

#include "cpp/overloads.hpp"

#endif
