//! Transcendental functions without branches or calls, so that loops over them vectorize.

use crate::floats::ROUNDER;

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LN_2, LOG2_E, SQRT_2};

#[inline(always)]
fn polynomial<const N: usize>(x: f32, highest_first: [f32; N]) -> f32 {
    highest_first[1..].iter().fold(
        highest_first[0],
        #[inline(always)]
        |sum, &coefficient| sum.mul_add(x, coefficient),
    )
}

/// Saturates near the top of f32, and is zero where the result would be subnormal.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    const LN_2_HIGH: f32 = 355.0 / 512.0;
    const LN_2_LOW: f32 = (std::f64::consts::LN_2 - 355.0 / 512.0) as f32;

    let clamped = x.clamp(-87.0, 88.0);
    let shifted = clamped.mul_add(LOG2_E, ROUNDER);
    let twos = shifted - ROUNDER;
    let rest = twos.mul_add(-LN_2_LOW, twos.mul_add(-LN_2_HIGH, clamped));
    let series = polynomial(rest, [1.0 / 720.0, 1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0]);
    let result = series * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23);
    if x < -87.0 { 0.0 } else { result }
}

/// For positive, normal `x`.
#[inline(always)]
pub fn log(x: f32) -> f32 {
    let twos = (x.to_bits() as i32).wrapping_sub(FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let near_one = f32::from_bits(x.to_bits().wrapping_sub((twos << 23) as u32));
    let s = (near_one - 1.0) / (near_one + 1.0);
    twos as f32 * LN_2 + 2.0 * s * polynomial(s * s, [1.0 / 9.0, 1.0 / 7.0, 1.0 / 5.0, 1.0 / 3.0, 1.0])
}

#[inline(always)]
pub fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x))
}

/// log(1 + eˣ), as max(x, 0) + log(1 + y) with y = exp(-|x|), which cannot overflow. That logarithm
/// is the series of 2 atanh(y / (2 + y)), which keeps a tiny y where 1 + y would lose it.
#[inline(always)]
pub fn softplus(x: f32) -> f32 {
    let y = exp(-x.abs());
    let s = y / (2.0 + y);
    let series = polynomial(s * s, [1.0 / 13.0, 1.0 / 11.0, 1.0 / 9.0, 1.0 / 7.0, 1.0 / 5.0, 1.0 / 3.0, 1.0]);
    x.max(0.0) + 2.0 * s * series
}

#[inline(always)]
pub fn tanh(x: f32) -> f32 {
    let near_zero = x * polynomial(x * x, [-17.0 / 315.0, 2.0 / 15.0, -1.0 / 3.0, 1.0]);
    if x.abs() < 0.2 { near_zero } else { 2.0 * sigmoid(2.0 * x) - 1.0 }
}

#[inline(always)]
pub fn normal_density(x: f32) -> f32 {
    exp(-0.5 * x * x) * (FRAC_2_SQRT_PI / (2.0 * SQRT_2))
}

/// Formula 26.2.17 of Abramowitz and Stegun's "Handbook of Mathematical Functions".
#[inline(always)]
pub fn normal_cdf(x: f32) -> f32 {
    let t = 1.0 / (1.0 + 0.231_641_9 * x.abs());
    let tail = normal_density(x)
        * polynomial(t, [1.330_274_5, -1.821_255_9, 1.781_477_9, -0.356_563_78, 0.319_381_53, 0.0]);
    if x < 0.0 { tail } else { 1.0 - tail }
}

/// Uniform on (0, 1), from a seed and an index alone, so that every device draws the same.
#[inline(always)]
pub fn uniform(seed: u32, index: u32) -> f32 {
    let mix = |word: u32| {
        let word = (word ^ word >> 16).wrapping_mul(0x7feb_352d);
        let word = (word ^ word >> 15).wrapping_mul(0x846c_a68b);
        word ^ word >> 16
    };
    ((mix(mix(index) ^ mix(!seed)) >> 9) as i32 as f32 + 0.5) / (1 << 23) as f32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn they_agree_with_the_standard_library() {
        for step in -8600..8700 {
            let x = step as f32 / 100.0 + 0.003;
            assert!((exp(x) / x.exp() - 1.0).abs() < 5e-7, "exp({x})");
            assert!((tanh(x / 8.0) / (x / 8.0).tanh() - 1.0).abs() < 2e-6, "tanh({x} / 8)");
            assert!((log(x.exp()) / x.exp().ln() - 1.0).abs() < 5e-7, "log(exp({x}))");
            assert!((softplus(x) / x.exp().ln_1p() - 1.0).abs() < 1e-6, "softplus({x})");
        }
        assert!(exp(f32::NAN).is_nan() && exp(f32::NEG_INFINITY) == 0.0);
    }
}
