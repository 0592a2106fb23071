// The part `owned`: what confinement adds to a job, and what a customer's zygote costs to start and
// to keep.
#pragma once

#include "tests/bench/measure.h"

namespace brood::bench {

void owned(Scorecard& card);

}  // namespace brood::bench
