//! Matrix products with 16-bit factors.
//!
//! A sum's terms are cut into _runs_ of at most 512. [`packing`] rounds each run of a _line_ (a row of
//! the first factor or a column of the second) to 16 bits, and puts two terms in a _word_. A [`Kernel`]
//! multiplies words into a tile of sums, and [`blocks`] adds the tiles to the output, run after run.
//! The runs depend on the number of terms alone, so the result does not depend on the threads.

#[cfg(all(target_arch = "x86_64", target_os = "linux"))]
mod amx;
#[cfg(target_arch = "aarch64")]
mod arm;
mod blocks;
mod choice;
mod codes;
mod packing;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", test))]
mod vectors;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use blocks::{Part, multiply};
pub use choice::{Terms, kernel_for};

#[derive(Clone, Copy, PartialEq, Eq)]
#[allow(dead_code, reason = "no architecture has kernels for all")]
enum Encoding {
    /// Each run has a scale that makes overflow impossible. It keeps about 13 bits, and sums are i32.
    Int16,
    /// It keeps 8 bits, and sums are f32.
    Bf16,
    /// Each run has a scale that makes overflow impossible. It keeps 11 bits. Chains of terms are summed in
    /// F16, and their sums in f32.
    F16,
}

/// The terms of a chain. Widening its sums takes as many instructions as four terms do, and the error grows
/// with the root of its length.
#[cfg(any(target_arch = "aarch64", test))]
const F16_CHAIN: usize = 32;

/// What one tile is made from. Strides are in words.
struct Tile<'a> {
    /// The kernel's `height` rows, [`packing::ROW_STRIDE`] apart.
    strip: &'a [u32],
    /// For each pair of terms, a word for each of the kernel's `width` columns, as `arrange` left them.
    panel: &'a [u32],
    /// Gets `height` rows of `width` sums, [`blocks::MOST_COLUMNS`] apart.
    sums: &'a mut [u32],
}

pub struct Kernel {
    pub name: &'static str,
    encoding: Encoding,
    height: usize,
    width: usize,
    /// Runs are padded with zeros to a multiple of this many words.
    step: usize,
    /// Whether the processor and the system can run it. Only then are the last three safe to call.
    is_available: fn() -> bool,
    /// Reorders the words within each step of some panels, for instructions that want another order.
    arrange: fn(&mut [u32]),
    /// A thread calls `begin` before its tiles, and `end` after them.
    begin: unsafe fn(),
    sum: unsafe fn(Tile),
    end: unsafe fn(),
}

/// Fastest first. VNNI is at least as fast as AVX-512 BF16, and keeps more bits.
const KERNELS: &[Kernel] = &[
    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    amx::AMX_BF16,
    #[cfg(target_arch = "x86_64")]
    x86::AVX512_VNNI,
    #[cfg(target_arch = "x86_64")]
    x86::AVX512_BF16,
    #[cfg(target_arch = "x86_64")]
    x86::AVX512_INT16,
    #[cfg(target_arch = "x86_64")]
    x86::AVX_VNNI,
    #[cfg(target_arch = "x86_64")]
    x86::AVX2_INT16,
    #[cfg(target_arch = "aarch64")]
    arm::NEON_BF16,
    #[cfg(target_arch = "aarch64")]
    arm::NEON_F16,
];
