//! Facts about F32 that several kernels rely on.

use std::ops::Range;

/// Floats of this size are one apart. Adding it rounds to an integer, with ties to even, and leaves
/// that integer in the low bits.
pub const ROUNDER: f32 = 12_582_912.0;

/// In a sum of squares within this range, no square that matters has vanished or overflowed.
pub const TRUSTED: Range<f32> = 1e-25..f32::INFINITY;
