//! The kernels on NEON. It has no dot product of int16, and its widening multiplications are no faster than F32's.
//! So one kernel multiplies BF16, and the other takes short sums in F16. Rust has no stable intrinsics for BF16
//! or for a lane of F16, so those instructions are in assembly.

use std::arch::{aarch64::*, asm, is_aarch64_feature_detected};

use super::{Encoding, F16_CHAIN, Kernel, Tile, blocks::MOST_COLUMNS, packing::ROW_STRIDE};

/// The rows of a tile. Its sums take 24 of the 32 registers.
const HEIGHT: usize = 6;
/// The words of a register.
const LANES: usize = 4;

/// `bfmmla` multiplies 2 × 4 by 4 × 2, which is four times the multiply-adds of `fmla`.
pub const NEON_BF16: Kernel = Kernel {
    name: "neon-bf16",
    encoding: Encoding::Bf16,
    height: HEIGHT,
    width: BF16_WIDTH,
    step: 2,
    is_available: || is_aarch64_feature_detected!("bf16") && !is_apple(),
    arrange: pair_columns,
    begin: || {},
    sum: sum_bf16,
    end: || {},
};

/// `fmla` has twice as many lanes in F16 as in F32.
pub const NEON_F16: Kernel = Kernel {
    name: "neon-f16",
    encoding: Encoding::F16,
    height: HEIGHT,
    width: F16_WIDTH,
    step: LANES,
    is_available: || is_aarch64_feature_detected!("fp16"),
    arrange: part_terms,
    begin: || {},
    sum: sum_f16,
    end: || {},
};

const BF16_WIDTH: usize = 16;
const F16_WIDTH: usize = 32;

/// By cpufp's published figures, the M2 and the M4 multiply BF16 at 0.5 and 0.6 times the speed of F32.
/// Linux runs on them too, as in a container on a Mac.
fn is_apple() -> bool {
    const MAIN_ID: &str = "/sys/devices/system/cpu/cpu0/regs/identification/midr_el1";
    cfg!(target_vendor = "apple") || std::fs::read_to_string(MAIN_ID).is_ok_and(|id| is_id_of_apple(&id))
}

/// The top byte of the lower half names the maker.
fn is_id_of_apple(id: &str) -> bool {
    const APPLE: u8 = 0x61;
    u64::from_str_radix(id.trim().trim_start_matches("0x"), 16).is_ok_and(|id| (id >> 24) as u8 == APPLE)
}

/// Gives the pairs of terms.
fn check_lengths(tile: &Tile, width: usize, step: usize) -> usize {
    let pairs = tile.panel.len() / width;
    assert!(pairs.is_multiple_of(step));
    assert!(tile.strip.len() >= (HEIGHT - 1) * ROW_STRIDE + pairs);
    assert!(tile.sums.len() >= (HEIGHT - 1) * MOST_COLUMNS + width);
    pairs
}

/// For each four terms, those of one column after another.
fn pair_columns(panels: &mut [u32]) {
    for words in panels.as_chunks_mut::<{ 2 * BF16_WIDTH }>().0 {
        let before = *words;
        *words = std::array::from_fn(|place| before[place % 2 * BF16_WIDTH + place / 2]);
    }
}

/// A register of sums is two rows by two columns.
#[target_feature(enable = "neon,bf16")]
unsafe fn sum_bf16(tile: Tile) {
    let pairs = check_lengths(&tile, BF16_WIDTH, 2);
    let Tile { strip, panel, sums } = tile;
    let mut squares = [[vdupq_n_u32(0); BF16_WIDTH / 2]; HEIGHT / 2];
    // SAFETY: the lengths were checked above.
    unsafe {
        for step in 0..pairs / 2 {
            let of_row = |row: usize| vld1_u32(strip.as_ptr().add(row * ROW_STRIDE + 2 * step));
            let rows = [0, 2, 4].map(|row| vcombine_u32(of_row(row), of_row(row + 1)));
            for across in 0..BF16_WIDTH / 2 {
                let columns = vld1q_u32(panel.as_ptr().add(2 * step * BF16_WIDTH + across * LANES));
                for (squares, rows) in squares.iter_mut().zip(rows) {
                    asm!(
                        "bfmmla {:v}.4s, {:v}.8h, {:v}.8h",
                        inout(vreg) squares[across], in(vreg) rows, in(vreg) columns,
                        options(nomem, nostack, preserves_flags),
                    );
                }
            }
        }
        for (down, squares) in squares.iter().enumerate() {
            for (across, &[left, right]) in squares.as_chunks().0.iter().enumerate() {
                let upper = sums.as_mut_ptr().add(2 * down * MOST_COLUMNS + across * LANES);
                vst1q_u32(upper, vcombine_u32(vget_low_u32(left), vget_low_u32(right)));
                vst1q_u32(upper.add(MOST_COLUMNS), vcombine_u32(vget_high_u32(left), vget_high_u32(right)));
            }
        }
    }
}

/// For each term, its codes in all columns.
fn part_terms(panels: &mut [u32]) {
    for codes in bytemuck::cast_slice_mut::<_, u16>(panels).as_chunks_mut::<{ 2 * F16_WIDTH }>().0 {
        let before = *codes;
        *codes = std::array::from_fn(|place| before[place % F16_WIDTH * 2 + place / F16_WIDTH]);
    }
}

/// The registers across a tile of F16.
const F16_VECTORS: usize = F16_WIDTH / (2 * LANES);

type F16Sums = [[uint32x4_t; F16_VECTORS]; HEIGHT];

/// Sums each chain of terms in registers, and adds it to the tile in F32.
#[target_feature(enable = "fp16")]
unsafe fn sum_f16(tile: Tile) {
    let pairs = check_lengths(&tile, F16_WIDTH, LANES);
    let Tile { strip, panel, sums } = tile;
    (0..HEIGHT).for_each(|row| sums[row * MOST_COLUMNS..][..F16_WIDTH].fill(0));
    // SAFETY: the lengths were checked above.
    unsafe {
        for first in (0..pairs).step_by(F16_CHAIN / 2) {
            let mut chain = [[vdupq_n_u32(0); F16_VECTORS]; HEIGHT];
            for pair in (first..pairs.min(first + F16_CHAIN / 2)).step_by(LANES) {
                let rows = std::array::from_fn(|row| vld1q_u32(strip.as_ptr().add(row * ROW_STRIDE + pair)));
                let columns = panel.as_ptr().add(pair * F16_WIDTH);
                add_term::<0>(&mut chain, rows, columns);
                add_term::<1>(&mut chain, rows, columns);
                add_term::<2>(&mut chain, rows, columns);
                add_term::<3>(&mut chain, rows, columns);
                add_term::<4>(&mut chain, rows, columns);
                add_term::<5>(&mut chain, rows, columns);
                add_term::<6>(&mut chain, rows, columns);
                add_term::<7>(&mut chain, rows, columns);
            }
            for (row, chain) in chain.into_iter().enumerate() {
                for (across, halves) in chain.into_iter().enumerate() {
                    add_widened(
                        sums.as_mut_ptr().add(row * MOST_COLUMNS + across * 2 * LANES).cast(),
                        halves,
                    );
                }
            }
        }
    }
}

/// `rows` hold eight terms each, and `columns` points to the first of the same eight.
#[inline]
#[target_feature(enable = "fp16")]
unsafe fn add_term<const TERM: usize>(chain: &mut F16Sums, rows: [uint32x4_t; HEIGHT], columns: *const u32) {
    for across in 0..F16_VECTORS {
        // SAFETY: the caller vouches for the eight terms.
        unsafe {
            let columns = vld1q_u32(columns.add((TERM * F16_VECTORS + across) * LANES));
            for (sums, row) in chain.iter_mut().zip(rows) {
                asm!(
                    "fmla {:v}.8h, {:v}.8h, {:v}.h[{}]",
                    inout(vreg) sums[across], in(vreg) columns, in(vreg_low16) row, const TERM,
                    options(nomem, nostack, preserves_flags),
                );
            }
        }
    }
}

/// Adds eight F16 to the eight F32 at `sums`.
#[inline(always)]
unsafe fn add_widened(sums: *mut f32, halves: uint32x4_t) {
    // SAFETY: every arm64 processor has these instructions, and the caller vouches for the sums.
    unsafe {
        let (low, high): (float32x4_t, float32x4_t);
        asm!(
            "fcvtl {low:v}.4s, {halves:v}.4h",
            "fcvtl2 {high:v}.4s, {halves:v}.8h",
            low = out(vreg) low, high = lateout(vreg) high, halves = in(vreg) halves,
            options(nomem, nostack, preserves_flags),
        );
        vst1q_f32(sums, vaddq_f32(vld1q_f32(sums), low));
        vst1q_f32(sums.add(LANES), vaddq_f32(vld1q_f32(sums.add(LANES)), high));
    }
}

#[cfg(test)]
mod tests {
    use super::is_id_of_apple;

    #[test]
    fn an_m2_is_told_from_a_neoverse_v1() {
        assert!(is_id_of_apple("0x00000000611f0330\n"));
        assert!(!is_id_of_apple("0x00000000411fd401\n"));
    }
}
