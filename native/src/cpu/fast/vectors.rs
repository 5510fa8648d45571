//! The loop that all kernels on x86's vector registers share.

use super::{Tile, blocks::MOST_COLUMNS, packing::ROW_STRIDE};

/// A register of words. Its methods need the instructions that they stand for.
pub trait Vector: Copy {
    const LANES: usize;
    unsafe fn splat(word: u32) -> Self;
    /// Adds to each lane the dot product of that lane's pairs in `a` and `b`.
    unsafe fn add_dots(self, a: Self, b: Self) -> Self;
}

/// A tile of `HEIGHT` rows by `VECTORS` registers, which stays in registers until it is whole.
#[inline(always)]
pub unsafe fn sum<V: Vector, const HEIGHT: usize, const VECTORS: usize>(Tile { strip, panel, sums }: Tile) {
    let width = VECTORS * V::LANES;
    let pairs = panel.len() / width;
    assert!(size_of::<V>() == V::LANES * size_of::<u32>());
    assert!(strip.len() >= (HEIGHT - 1) * ROW_STRIDE + pairs);
    assert!(sums.len() >= (HEIGHT - 1) * MOST_COLUMNS + width);
    // SAFETY: the lengths were checked above, and the caller vouches for the instructions.
    unsafe {
        let mut tile = [[V::splat(0); VECTORS]; HEIGHT];
        for pair in 0..pairs {
            let columns = panel.as_ptr().add(pair * width).cast::<[V; VECTORS]>().read_unaligned();
            for (row, own) in tile.iter_mut().enumerate() {
                let factor = V::splat(*strip.get_unchecked(row * ROW_STRIDE + pair));
                for (sum, column) in own.iter_mut().zip(columns) {
                    *sum = sum.add_dots(factor, column);
                }
            }
        }
        for (row, own) in tile.into_iter().enumerate() {
            sums.as_mut_ptr().add(row * MOST_COLUMNS).cast::<[V; VECTORS]>().write_unaligned(own);
        }
    }
}
