// From v1's CPU shares to v2's weights. It does without libm, which every start would have to load.
#include <numbers>

#include "cgroups/resources.h"

namespace brood::cgroups {
namespace {

// Each squaring brings the next binary digit before the point.
double binary_logarithm(double number) {
  double result = 0;
  for (; number >= 2; ++result) number /= 2;
  double digit = 1;
  for (int place = 0; place < 52; ++place) {
    digit /= 2;
    number *= number;
    if (number < 2) continue;
    number /= 2;
    result += digit;
  }
  return result;
}

// By its Taylor series, for an exponent from 0 to 4.
double power_of_ten(double exponent) {
  double sum = 1;
  double term = 1;
  for (int index = 1; index < 60; ++index) {
    term *= exponent * std::numbers::ln10 / index;
    sum += term;
  }
  return sum;
}

}  // namespace

// On logarithmic scales, the curve is the parabola through the least, usual and greatest values.
int64_t shares_to_weight(int64_t shares) {
  if (shares <= 2) return 1;
  if (shares >= 262144) return 10000;
  double bits = binary_logarithm(static_cast<double>(shares));
  double weight = power_of_ten((bits - 1) * (bits + 126) / 612);
  constexpr double kRoundingError = 1e-10;
  return static_cast<int64_t>(weight - kRoundingError) + 1;
}

}  // namespace brood::cgroups
