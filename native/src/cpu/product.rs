//! Matrix products, shared among the threads.

use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::{
    fast::{self, Part, Terms},
    threads,
    tiles::multiply,
    transposition::mirror,
};
use crate::{
    ops::{Factor, Precision},
    tensor::{Shape, Tensor},
};

/// Below this many multiplications, a product is not worth sharing.
const LEAST_SHARED: usize = 1 << 18;

/// With more than one, a thread that is held up leaves some of its share to the others.
const PIECES_PER_THREAD: usize = 3;

fn view<'a>(factor: Factor<'a>) -> MatRef<'a, f32> {
    let Shape { rows, columns } = factor.tensor.shape;
    let stored = MatRef::from_row_major_slice(factor.tensor.values(), rows, columns);
    if factor.transposed { stored.transpose() } else { stored }
}

fn fast_kernel(
    a: MatRef<f32>,
    b: MatRef<f32>,
    terms: Terms,
    precision: Precision,
) -> Option<&'static fast::Kernel> {
    let shortest_side = a.nrows().min(a.ncols()).min(b.ncols());
    if precision == Precision::Fast { fast::kernel_for(shortest_side, terms) } else { None }
}

pub fn product(a: Factor, b: Factor, output: &mut [f32], accumulate: Accum, precision: Precision) {
    let terms = if a.transposed { Terms::Tokens } else { Terms::Channels };
    let (a, b) = (view(a), view(b));
    threads::rouse();
    let output = MatMut::from_row_major_slice_mut(output, a.nrows(), b.ncols());
    match fast_kernel(a, b, terms, precision) {
        Some(kernel) => fast::multiply(kernel, output, Part::Whole, accumulate, a, b),
        None => share(output, a, b, accumulate, PIECES_PER_THREAD * rayon::current_num_threads()),
    }
}

/// Halves the output, by the side whose factor must be packed, so that little is packed twice. No sum is split, so the
/// pieces never wait for each other.
fn share(output: MatMut<f32>, a: MatRef<f32>, b: MatRef<f32>, accumulate: Accum, pieces: usize) {
    let (rows, columns) = output.shape();
    if pieces < 2 || rows * columns * a.ncols() < LEAST_SHARED || rows.max(columns) < 64 {
        return multiply(output, accumulate, a, b);
    }
    let first = pieces / 2;
    let cut = |length: usize| (length * first / pieces).next_multiple_of(16);
    let ((output_0, output_1), (a_0, a_1), (b_0, b_1)) =
        if columns < 128 && rows >= columns || a.col_stride() != 1 && rows >= 192 {
            (output.split_at_row_mut(cut(rows)), a.split_at_row(cut(rows)), (b, b))
        } else {
            (output.split_at_col_mut(cut(columns)), (a, a), b.split_at_col(cut(columns)))
        };
    rayon::join(
        || share(output_0, a_0, b_0, accumulate, first),
        || share(output_1, a_1, b_1, accumulate, pieces - first),
    );
}

/// Computes the lower triangle, and mirrors it.
pub fn add_gram(sum: &mut [f32], x: &Tensor, precision: Precision) {
    let width = x.shape.columns;
    let x = view(Factor { tensor: x, transposed: false });
    threads::rouse();
    if let Some(kernel) = fast_kernel(x.transpose(), x, Terms::Tokens, precision) {
        let output = MatMut::from_row_major_slice_mut(sum, width, width);
        fast::multiply(kernel, output, Part::Lower, Accum::Add, x.transpose(), x);
    } else {
        let height = width.div_ceil(8).next_multiple_of(48).min(384);
        sum.par_chunks_mut(height * width).enumerate().rev().with_max_len(1).for_each(|(band, sum)| {
            let (top, rows) = (band * height, sum.len() / width);
            let output = MatMut::from_row_major_slice_mut(sum, rows, width).subcols_mut(0, top + rows);
            multiply(output, Accum::Add, x.subcols(top, rows).transpose(), x.subcols(0, top + rows));
        });
    }
    mirror(MatMut::from_row_major_slice_mut(sum, width, width));
}
