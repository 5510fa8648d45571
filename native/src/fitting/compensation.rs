//! The column loop of GPTQ. With H = R Rᵀ for an upper triangular R, column j is rounded after
//! adding the errors of the columns before it, column i's times R[i, j] / R[j, j].

use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::ladder::Ladder;
use crate::{
    cpu::{rows, spares, threads, tiles::multiply},
    ops::Scaling,
    tensor::Tensor,
};

/// Rows are independent, and this many go through the loop side by side.
const STRIP: usize = 64;
/// Columns whose share of all earlier errors comes from one matrix product.
const BATCH: usize = 32;

type Column = [f32; STRIP];

pub struct Compensation<'a> {
    pub x: &'a Tensor,
    /// R, with rows and columns in `order`.
    pub factor: &'a Tensor,
    pub order: &'a [u32],
    pub scaling: Scaling<'a>,
    pub offsets: Option<&'a Tensor>,
    pub ladder: Ladder<'a>,
}

impl Compensation<'_> {
    /// The level of each weight.
    pub fn run(&self) -> Vec<f32> {
        let mut levels = spares::take(self.x.shape.len());
        threads::rouse();
        levels.par_chunks_mut(STRIP * self.order.len()).enumerate().for_each(|(strip, levels)| {
            rows::vectorized(
                #[inline(always)]
                || self.round_strip(strip * STRIP, levels),
            );
        });
        levels
    }

    #[inline(always)]
    fn round_strip(&self, top: usize, levels: &mut [f32]) {
        let (width, block) = (self.order.len(), self.scaling.spread.block);
        let by_column = |tensor: &Tensor, rows_per_value: usize| {
            let mut columns = vec![[0.0; STRIP]; tensor.shape.columns];
            for lane in 0..levels.len() / width {
                let row = rows::row_of(tensor.values(), tensor.shape, (top + lane) / rows_per_value);
                columns
                    .iter_mut()
                    .zip(row)
                    .for_each(|(column, &value): (&mut Column, _)| column[lane] = value);
            }
            columns
        };
        let (weights, scales) = (by_column(self.x, 1), by_column(self.scaling.scales, block.rows));
        let [zeros, offsets] = [self.scaling.zeros, self.offsets].map(|tensor| {
            tensor.map_or_else(|| vec![[0.0; STRIP]; scales.len()], |tensor| by_column(tensor, block.rows))
        });

        let factor = MatRef::from_row_major_slice(self.factor.values(), width, width);
        let mut errors = vec![[0.0; STRIP]; width];
        for start in (0..width).step_by(BATCH) {
            let count = BATCH.min(width - start);
            let mut carried = [[0.0; STRIP]; BATCH];
            multiply(
                MatMut::from_row_major_slice_mut(carried[..count].as_flattened_mut(), count, STRIP),
                Accum::Add,
                factor.submatrix(0, start, start, count).transpose(),
                MatRef::from_row_major_slice(errors[..start].as_flattened(), start, STRIP),
            );
            for (j, mut carried) in (start..start + count).zip(carried) {
                for (i, error) in errors.iter().enumerate().take(j).skip(start) {
                    let share = factor[(i, j)];
                    carried.iter_mut().zip(error).for_each(|(sum, error)| *sum += share * error);
                }
                let (column, pivot) = (self.order[j] as usize, factor[(j, j)].recip());
                let (w, group) = (&weights[column], column / block.columns);
                let (scale, zero, offset) = (&scales[group], &zeros[group], &offsets[group]);
                for i in 0..STRIP {
                    let divisor = if scale[i] == 0.0 { f32::INFINITY } else { scale[i] };
                    carried[i] = (w[i] + carried[i] * pivot - offset[i]) / divisor + zero[i];
                }
                let q = self.ladder.nearest(&carried);
                for i in 0..STRIP {
                    errors[j][i] = w[i] - ((q[i] - zero[i]) * scale[i] + offset[i]);
                }
                levels[column..].iter_mut().step_by(width).zip(q).for_each(|(level, q)| *level = q);
            }
        }
    }
}
