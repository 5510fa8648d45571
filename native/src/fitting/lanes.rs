//! Arithmetic on as many numbers as N vector registers hold. With one register, a short loop that
//! keeps sums would wait for each of its additions.

use std::ops::{Add, AddAssign, Div, Mul, Sub};

use bytemuck::cast;
use pulp::Simd;

/// The usual N. NEON has twice the registers of AVX2, and up to twice the units to keep busy.
pub const VECTORS: usize = if cfg!(target_arch = "aarch64") { 4 } else { 2 };
pub const HALF: usize = VECTORS / 2;

#[derive(Clone, Copy)]
pub struct Lanes<S: Simd, const N: usize = VECTORS> {
    simd: S,
    vectors: [S::f32s; N],
}

/// The lanes in which a comparison holds.
#[derive(Clone, Copy)]
pub struct Mask<S: Simd, const N: usize>([S::m32s; N]);

/// Calls a method of [`Simd`] on the first vector of each operand, then on the second, and so on.
macro_rules! each {
    ($simd:expr, $method:ident, $($operand:expr),+) => {{
        let mut results = [$simd.$method($($operand[0]),+); N];
        for (index, result) in results.iter_mut().enumerate().skip(1) {
            *result = $simd.$method($($operand[index]),+);
        }
        results
    }};
}

impl<S: Simd, const N: usize> Lanes<S, N> {
    pub const COUNT: usize = N * S::F32_LANES;

    #[inline(always)]
    pub fn splat(simd: S, value: f32) -> Self {
        Self { simd, vectors: [simd.splat_f32s(value); N] }
    }

    /// The first of `values`, with zeros if there are too few.
    #[inline(always)]
    pub fn load(simd: S, values: &[f32]) -> Self {
        let mut lanes = Self::splat(simd, 0.0);
        match values.get(..Self::COUNT) {
            Some(enough) => lanes.values_mut().copy_from_slice(enough),
            None => lanes.values_mut()[..values.len()].copy_from_slice(values),
        }
        lanes
    }

    /// The same value in every lane.
    #[inline(always)]
    pub fn constant(self, value: f32) -> Self {
        Self::splat(self.simd, value)
    }

    #[inline(always)]
    pub fn values(&self) -> &[f32] {
        bytemuck::cast_slice(&self.vectors)
    }

    #[inline(always)]
    pub fn values_mut(&mut self) -> &mut [f32] {
        bytemuck::cast_slice_mut(&mut self.vectors)
    }

    #[inline(always)]
    fn with(self, vectors: [S::f32s; N]) -> Self {
        Self { vectors, ..self }
    }

    /// self + a * b
    #[inline(always)]
    pub fn plus_product(self, a: Self, b: Self) -> Self {
        self.with(each!(self.simd, mul_add_e_f32s, a.vectors, b.vectors, self.vectors))
    }

    /// self - a * b
    #[inline(always)]
    pub fn minus_product(self, a: Self, b: Self) -> Self {
        self.with(each!(self.simd, negate_mul_add_e_f32s, a.vectors, b.vectors, self.vectors))
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        self.with(each!(self.simd, abs_f32s, self.vectors))
    }

    #[inline(always)]
    pub fn max(self, other: Self) -> Self {
        self.with(each!(self.simd, max_f32s, self.vectors, other.vectors))
    }

    /// Both ends must be positive. Such floats sort as their bits do, and comparing integers
    /// leaves the multipliers free.
    #[inline(always)]
    pub fn clamp_positive(self, low: Self, high: Self) -> Self {
        let mut clamped = self;
        for (index, vector) in clamped.vectors.iter_mut().enumerate() {
            let raised = self.simd.max_i32s(cast(*vector), cast(low.vectors[index]));
            *vector = cast(self.simd.min_i32s(raised, cast(high.vectors[index])));
        }
        clamped
    }

    /// Zero where it would overflow, so that a scale of zero rounds everything to zero.
    #[inline(always)]
    pub fn reciprocal(self) -> Self {
        let is_tiny = self.abs().below(self.constant(f32::MIN_POSITIVE));
        is_tiny.select(self.constant(0.0), self.constant(1.0) / self)
    }

    #[inline(always)]
    pub fn below(self, other: Self) -> Mask<S, N> {
        Mask(each!(self.simd, less_than_f32s, self.vectors, other.vectors))
    }
}

impl<S: Simd, const N: usize> Mask<S, N> {
    #[inline(always)]
    pub fn select(self, chosen: Lanes<S, N>, otherwise: Lanes<S, N>) -> Lanes<S, N> {
        chosen.with(each!(chosen.simd, select_f32s, self.0, chosen.vectors, otherwise.vectors))
    }
}

macro_rules! operator {
    ($name:ident, $function:ident, $method:ident) => {
        impl<S: Simd, const N: usize> $name for Lanes<S, N> {
            type Output = Self;

            #[inline(always)]
            fn $function(self, other: Self) -> Self {
                self.with(each!(self.simd, $method, self.vectors, other.vectors))
            }
        }
    };
}

operator!(Add, add, add_f32s);
operator!(Sub, sub, sub_f32s);
operator!(Mul, mul, mul_f32s);
operator!(Div, div, div_f32s);

impl<S: Simd, const N: usize> AddAssign for Lanes<S, N> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub fn half(&self, which: usize) -> Lanes<S, HALF> {
        Lanes { simd: self.simd, vectors: self.vectors.as_chunks().0[which] }
    }

    #[inline(always)]
    pub fn join(first: Lanes<S, HALF>, second: Lanes<S, HALF>) -> Self {
        Self { simd: first.simd, vectors: cast([first.vectors, second.vectors]) }
    }
}
