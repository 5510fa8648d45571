//! How a value becomes a code of 16 bits, and how a kernel's sum becomes a value again.

use crate::floats::ROUNDER;

/// How large a run is. The sum of squares is an f64, in which that of tiny values does not vanish.
#[derive(Clone, Copy)]
pub struct Size {
    pub squares: f64,
    pub largest: f32,
}

/// An [`Encoding`](super::Encoding) as a type, so that each has loops of its own.
pub trait Code {
    /// Without scales, no run needs to be measured.
    const IS_SCALED: bool;

    /// What a run is multiplied by before it is rounded. Where it is not 1, it is NaN if any value is not finite.
    fn multiplier(size: Size) -> f32;

    /// The low half of the result is the code. It rounds to nearest even.
    fn encode(value: f32, multiplier: f32) -> u32;

    /// Scales apply one after the other, since the product of two tiny ones may vanish where the result does not.
    fn decode(sum: u32, row_scale: f32, column_scale: f32) -> f32;
}

/// For runs of zeros and subnormals: both it and its inverse are normal.
const MOST_MULTIPLIER: f32 = 1.0 / f32::MIN_POSITIVE;

pub struct Int16;

impl Code for Int16 {
    const IS_SCALED: bool = true;

    #[inline(always)]
    fn multiplier(Size { squares, largest }: Size) -> f32 {
        /// By Cauchy-Schwarz, no dot product of two runs of this length passes 2³¹ = 46,341², nor does any part
        /// of it. The margin is for rounding, which lengthens a run by at most √RUN / 2.
        const LONGEST: f64 = 46_300.0;
        let limit = (LONGEST / squares.sqrt()) as f32;
        let multiplier = limit.min(f32::from(i16::MAX) / largest).min(MOST_MULTIPLIER);
        if squares.is_finite() { multiplier } else { f32::NAN }
    }

    #[inline(always)]
    fn encode(value: f32, multiplier: f32) -> u32 {
        (value * multiplier + ROUNDER).to_bits()
    }

    #[inline(always)]
    fn decode(sum: u32, row_scale: f32, column_scale: f32) -> f32 {
        sum.cast_signed() as f32 * row_scale * column_scale
    }
}

/// Drops the `count` lowest bits, to nearest even.
#[inline(always)]
fn shortened(bits: u32, count: u32) -> u32 {
    bits.wrapping_add((1 << (count - 1)) - 1 + (bits >> count & 1)) >> count
}

pub struct Bf16;

impl Code for Bf16 {
    const IS_SCALED: bool = false;

    #[inline(always)]
    fn multiplier(_: Size) -> f32 {
        1.0
    }

    #[inline(always)]
    fn encode(value: f32, _: f32) -> u32 {
        const NAN: u32 = 0x7fc0;
        if value.is_nan() { NAN } else { shortened(value.to_bits(), 16) }
    }

    #[inline(always)]
    fn decode(sum: u32, _: f32, _: f32) -> f32 {
        f32::from_bits(sum)
    }
}

pub struct F16;

impl Code for F16 {
    const IS_SCALED: bool = true;

    /// A power of two, so that weights that were stored in 16 bits keep all of theirs.
    #[inline(always)]
    fn multiplier(Size { squares, .. }: Size) -> f32 {
        /// By Cauchy-Schwarz, no sum passes the largest F16, 255.9². The margin is for the roundings of a chain.
        const LONGEST: f64 = 250.0;
        const EXPONENT: u32 = 0x7f80_0000;
        let limit = ((LONGEST / squares.sqrt()) as f32).min(MOST_MULTIPLIER);
        if squares.is_finite() { f32::from_bits(limit.to_bits() & EXPONENT) } else { f32::NAN }
    }

    /// For values within F16's range. Unlike a call of `half`, it is vectorized.
    #[inline(always)]
    fn encode(value: f32, multiplier: f32) -> u32 {
        /// 2⁻¹¹², which gives an F32 the biased exponent of an F16, for subnormals too.
        const REBIAS: f32 = f32::from_bits(15 << 23);
        const SIGN: u32 = 0x8000;
        let bits = (value * multiplier * REBIAS).to_bits();
        shortened(bits, 13) & !SIGN | bits >> 16 & SIGN
    }

    #[inline(always)]
    fn decode(sum: u32, row_scale: f32, column_scale: f32) -> f32 {
        f32::from_bits(sum) * row_scale * column_scale
    }
}

#[cfg(test)]
mod tests {
    use half::{bf16, f16};

    use super::*;

    #[test]
    fn floats_round_as_the_half_crate_rounds_them() {
        // Every code and tie of both types has zeros in its twelve low bits.
        let beside = |bits: u32| [bits.wrapping_sub(1), bits, bits + 1];
        for bits in (0..=u32::MAX).step_by(1 << 12).flat_map(beside) {
            let value = f32::from_bits(bits);
            if value.is_nan() {
                assert!(bf16::from_bits(Bf16::encode(value, 1.0) as u16).is_nan());
                continue;
            }
            assert_eq!(Bf16::encode(value, 1.0) as u16, bf16::from_f32(value).to_bits(), "{value}");
            // A subnormal is rounded twice, which shows only just beside a tie.
            let may_differ = value.abs() < f16::MIN_POSITIVE.to_f32() && bits % (1 << 12) != 0;
            if value.abs() < 256.0 {
                let steps = (F16::encode(value, 1.0) as u16).abs_diff(f16::from_f32(value).to_bits());
                assert!(steps <= u16::from(may_differ), "{value}");
            }
        }
    }
}
