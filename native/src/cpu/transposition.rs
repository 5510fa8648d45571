//! Transposing 32-bit elements on one thread, eight by eight.

use bytemuck::Pod;
use faer::{MatMut, MatRef};

const SIDE: usize = 8;

/// Both have their rows in one piece.
pub fn transpose_into<T: Pod>(mut target: MatMut<T>, source: MatRef<T>) {
    const { assert!(size_of::<T>() == 4) };
    let (rows, columns) = source.shape();
    assert!(target.shape() == (columns, rows) && target.col_stride() == 1 && source.col_stride() == 1);
    let (done_rows, done_columns) = transpose_squares(target.as_mut(), source);
    for row in 0..rows {
        let first = if row < done_rows { done_columns } else { 0 };
        for column in first..columns {
            target[(column, row)] = source[(row, column)];
        }
    }
}

/// Gives how many of the source's rows and columns it did.
#[cfg(target_arch = "x86_64")]
fn transpose_squares<T: Pod>(target: MatMut<T>, source: MatRef<T>) -> (usize, usize) {
    use std::arch::x86_64::*;

    #[target_feature(enable = "avx")]
    fn with_avx<T: Pod>(target: MatMut<T>, source: MatRef<T>) -> (usize, usize) {
        let rows = source.nrows() / SIDE * SIDE;
        let columns = source.ncols() / SIDE * SIDE;
        for top in (0..rows).step_by(SIDE) {
            for left in (0..columns).step_by(4) {
                // Four columns of rows i and i + 4 share a vector, so no shuffle crosses its halves.
                // SAFETY: these elements lie inside the source, and have the size of f32.
                let load = |row: usize| unsafe {
                    let at = |row: usize| source.ptr_inbounds_at(top + row, left).cast();
                    _mm256_loadu2_m128(at(row + 4), at(row))
                };
                let (a, b, c, d) = (load(0), load(1), load(2), load(3));
                let (ab_low, ab_high) = (_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b));
                let (cd_low, cd_high) = (_mm256_unpacklo_ps(c, d), _mm256_unpackhi_ps(c, d));
                // SAFETY: so do these in the target, which is borrowed mutably.
                let store = |column: usize, values| unsafe {
                    let at = target.as_ptr_mut().offset((left + column) as isize * target.row_stride());
                    _mm256_storeu_ps(at.add(top).cast(), values);
                };
                store(0, _mm256_shuffle_ps::<0x44>(ab_low, cd_low));
                store(1, _mm256_shuffle_ps::<0xee>(ab_low, cd_low));
                store(2, _mm256_shuffle_ps::<0x44>(ab_high, cd_high));
                store(3, _mm256_shuffle_ps::<0xee>(ab_high, cd_high));
            }
        }
        (rows, columns)
    }

    // SAFETY: the processor has AVX.
    if is_x86_feature_detected!("avx") { unsafe { with_avx(target, source) } } else { (0, 0) }
}

#[cfg(target_arch = "aarch64")]
fn transpose_squares<T: Pod>(target: MatMut<T>, source: MatRef<T>) -> (usize, usize) {
    use std::arch::aarch64::*;

    let rows = source.nrows() / SIDE * SIDE;
    let columns = source.ncols() / 4 * 4;
    for top in (0..rows).step_by(SIDE) {
        for left in (0..columns).step_by(4) {
            for top in [top, top + 4] {
                // SAFETY: every arm64 processor has NEON. These elements have the size of u32, and lie inside the
                // source and the target, which is borrowed mutably.
                unsafe {
                    let load = |row: usize| vld1q_u32(source.ptr_inbounds_at(top + row, left).cast());
                    let store = |column: usize, values| {
                        let at = target.as_ptr_mut().offset((left + column) as isize * target.row_stride());
                        vst1q_u32(at.add(top).cast(), values);
                    };
                    let uint32x4x2_t(ac_low, ac_high) = vzipq_u32(load(0), load(2));
                    let uint32x4x2_t(bd_low, bd_high) = vzipq_u32(load(1), load(3));
                    store(0, vzip1q_u32(ac_low, bd_low));
                    store(1, vzip2q_u32(ac_low, bd_low));
                    store(2, vzip1q_u32(ac_high, bd_high));
                    store(3, vzip2q_u32(ac_high, bd_high));
                }
            }
        }
    }
    (rows, columns)
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn transpose_squares<T: Pod>(_: MatMut<T>, _: MatRef<T>) -> (usize, usize) {
    (0, 0)
}

/// The same on all threads, in squares that stay in the first cache.
pub fn transpose_shared(target: MatMut<f32>, source: MatRef<f32>) {
    const CACHED: usize = 64;
    const LEAST_SHARED: usize = 1 << 15;
    let (rows, columns) = source.shape();
    if rows * columns <= CACHED * CACHED {
        return transpose_into(target, source);
    }
    let half = (rows.max(columns) / 2).next_multiple_of(16);
    let (targets, sources) = if rows > columns {
        (target.split_at_col_mut(half), source.split_at_row(half))
    } else {
        (target.split_at_row_mut(half), source.split_at_col(half))
    };
    let first = || transpose_shared(targets.0, sources.0);
    let second = || transpose_shared(targets.1, sources.1);
    if rows * columns < LEAST_SHARED {
        first();
        second();
    } else {
        rayon::join(first, second);
    }
}

/// Copies what lies below the diagonal to above it.
pub fn mirror(mut square: MatMut<f32>) {
    let side = square.nrows();
    if side <= 16 {
        for row in 0..side {
            (0..row).for_each(|column| square[(column, row)] = square[(row, column)]);
        }
        return;
    }
    let half = (side / 2).next_multiple_of(16);
    let (first, above, below, second) = square.split_at_mut(half, half);
    transpose_shared(above, below.as_ref());
    rayon::join(|| mirror(first), || mirror(second));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_shape_transposes_and_any_square_mirrors() {
        for (rows, columns) in
            [(1, 1), (1, 5000), (5000, 1), (8, 8), (9, 17), (17, 17), (70, 301), (301, 301)]
        {
            let mut values: Vec<f32> = (0..rows * columns).map(|index| index as f32).collect();
            let mut transposed = vec![-1.0; values.len()];
            let source = MatRef::from_row_major_slice(&values, rows, columns);
            transpose_shared(MatMut::from_row_major_slice_mut(&mut transposed, columns, rows), source);
            assert!(MatRef::from_column_major_slice(&transposed, rows, columns) == source);
            if rows == columns {
                mirror(MatMut::from_row_major_slice_mut(&mut values, rows, rows));
                for (place, &value) in values.iter().enumerate() {
                    assert_eq!(value, transposed[place].max(place as f32));
                }
            }
        }
    }
}
