//! The kernels on AVX2 and AVX-512. They differ in one instruction, and in how many registers they fill.

use std::{arch::x86_64::*, mem::transmute};

use super::{
    Encoding, Kernel, Tile,
    vectors::{self, Vector},
};

macro_rules! kernel {
    (
        name: $name:literal,
        features: [$($feature:tt),+],
        encoding: $encoding:ident,
        register: $register:ty,
        splat: $splat:ident,
        tile: $height:literal x $vectors:literal,
        add_dots: |$sum:ident, $a:ident, $b:ident| $add_dots:expr,
    ) => {{
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        struct Register($register);

        impl Vector for Register {
            const LANES: usize = size_of::<$register>() / size_of::<u32>();

            #[inline(always)]
            unsafe fn splat(word: u32) -> Self {
                Self(unsafe { $splat(word.cast_signed()) })
            }

            #[inline(always)]
            unsafe fn add_dots(self, Self($a): Self, Self($b): Self) -> Self {
                let Self($sum) = self;
                Self(unsafe { $add_dots })
            }
        }

        $(#[target_feature(enable = $feature)])+
        unsafe fn sum(tile: Tile) {
            unsafe { vectors::sum::<Register, $height, $vectors>(tile) }
        }

        Kernel {
            name: $name,
            encoding: Encoding::$encoding,
            height: $height,
            width: $vectors * Register::LANES,
            step: 1,
            is_available: || $(is_x86_feature_detected!($feature))&&+,
            arrange: |_| {},
            begin: || {},
            sum,
            end: || {},
        }
    }};
}

/// `vpmaddwd` and `vpaddd` issue side by side, with twice the multiply-adds of an FMA. On Zen 3 that
/// comes to 1.5 times the speed.
pub const AVX2_INT16: Kernel = kernel! {
    name: "avx2-int16",
    features: ["avx2"],
    encoding: Int16,
    register: __m256i,
    splat: _mm256_set1_epi32,
    tile: 6 x 2,
    add_dots: |sum, a, b| _mm256_add_epi32(sum, _mm256_madd_epi16(a, b)),
};

/// `vpdpwssd` is those two in one.
pub const AVX_VNNI: Kernel = kernel! {
    name: "avx-vnni",
    features: ["avx2", "avxvnni"],
    encoding: Int16,
    register: __m256i,
    splat: _mm256_set1_epi32,
    tile: 6 x 2,
    add_dots: |sum, a, b| _mm256_dpwssd_avx_epi32(sum, a, b),
};

pub const AVX512_INT16: Kernel = kernel! {
    name: "avx512-int16",
    features: ["avx512f", "avx512bw"],
    encoding: Int16,
    register: __m512i,
    splat: _mm512_set1_epi32,
    tile: 12 x 2,
    add_dots: |sum, a, b| _mm512_add_epi32(sum, _mm512_madd_epi16(a, b)),
};

pub const AVX512_VNNI: Kernel = kernel! {
    name: "avx512-vnni",
    features: ["avx512f", "avx512bw", "avx512vnni"],
    encoding: Int16,
    register: __m512i,
    splat: _mm512_set1_epi32,
    tile: 12 x 2,
    add_dots: |sum, a, b| _mm512_dpwssd_epi32(sum, a, b),
};

pub const AVX512_BF16: Kernel = kernel! {
    name: "avx512-bf16",
    features: ["avx512f", "avx512bw", "avx512bf16"],
    encoding: Bf16,
    register: __m512i,
    splat: _mm512_set1_epi32,
    tile: 12 x 2,
    add_dots: |sum, a, b| _mm512_castps_si512(_mm512_dpbf16_ps(
        _mm512_castsi512_ps(sum),
        transmute::<__m512i, __m512bh>(a),
        transmute::<__m512i, __m512bh>(b),
    )),
};
