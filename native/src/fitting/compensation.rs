//! The column loop of GPTQ. With H = R Rᵀ for an upper triangular R, column j is rounded after
//! adding the errors of the columns before it, column i's times R[i, j] / R[j, j].

use std::{array::from_fn, hint::select_unpredictable, ops::Range};

use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::{Fit, ladder::Ladder, search::Candidate};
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

/// A level stands for `(level - zero) * scale + offset`.
#[derive(Clone, Copy)]
struct Placing<'a> {
    scale: &'a Column,
    zero: &'a Column,
    offset: &'a Column,
}

pub struct Compensation<'a> {
    pub x: &'a Tensor,
    /// R, with rows and columns in `order`.
    pub factor: &'a Tensor,
    pub order: &'a [u32],
    pub ladder: Ladder<'a>,
}

impl Compensation<'_> {
    /// The level of each weight.
    pub fn levels(&self, scaling: Scaling, offsets: Option<&Tensor>) -> Vec<f32> {
        let (width, block) = (self.order.len(), scaling.spread.block);
        let mut levels = spares::take(self.x.shape.len());
        self.each_strip(
            &mut levels,
            #[inline(always)]
            |strip, levels| {
                let scales = by_column(scaling.scales, &strip.rows, block.rows);
                let [zeros, offsets] = [scaling.zeros, offsets].map(|tensor| match tensor {
                    Some(tensor) => by_column(tensor, &strip.rows, block.rows),
                    None => vec![[0.0; STRIP]; scales.len()],
                });
                for start in (0..width).step_by(BATCH) {
                    for (j, carried) in (start..).zip(strip.carried(start..width.min(start + BATCH))) {
                        let column = self.order[j] as usize;
                        let group = column / block.columns;
                        let placing =
                            Placing { scale: &scales[group], zero: &zeros[group], offset: &offsets[group] };
                        let (q, _) = strip.round(start, j, carried, placing);
                        levels[column..].iter_mut().step_by(width).zip(q).for_each(|(level, q)| *level = q);
                    }
                }
            },
        );
        levels
    }

    /// For each block in turn, the candidate under which the loop adds the least to the loss; of equals, the
    /// first. The order must keep each block's `length` columns together.
    pub fn best_candidates(&self, candidates: &[Candidate], length: usize) -> Vec<Fit> {
        let groups = self.order.len() / length;
        let mut fits = vec![Fit::default(); self.x.shape.rows * groups];
        self.each_strip(
            &mut fits,
            #[inline(always)]
            |strip, fits| {
                for start in (0..self.order.len()).step_by(length) {
                    let (group, carried) =
                        (self.order[start] as usize / length, strip.carried(start..start + length));
                    let (top, last) = (strip.rows.start, strip.rows.end - 1);
                    let lanes =
                        |values: &[f32]| from_fn(|lane| values[last.min(top + lane) * groups + group]);
                    let mut best = [[0.0; STRIP]; 3];
                    for (rank, candidate) in candidates.iter().enumerate() {
                        let (scale, offset) =
                            (lanes(candidate.scales), candidate.offsets.map_or([0.0; STRIP], lanes));
                        let (loss, least) = (strip.round_block(start, &carried, &scale, &offset), best[2]);
                        for (best, own) in best.iter_mut().zip([scale, offset, loss]) {
                            *best = from_fn(|i| {
                                select_unpredictable(rank == 0 || loss[i] < least[i], own[i], best[i])
                            });
                        }
                    }
                    let [scale, offset, loss] = best;
                    strip.round_block(start, &carried, &scale, &offset);
                    for (i, fit) in fits[group..].iter_mut().step_by(groups).enumerate() {
                        *fit = Fit { scale: scale[i], offset: offset[i], loss: loss[i] };
                    }
                }
            },
        );
        fits
    }

    /// `output` has as many items for each row.
    fn each_strip<T: Send>(&self, output: &mut [T], work: impl Fn(&mut Strip, &mut [T]) + Sync) {
        let (height, width) = (self.x.shape.rows, self.order.len());
        threads::rouse();
        output.par_chunks_mut(STRIP * (output.len() / height)).enumerate().for_each(|(index, output)| {
            let rows = index * STRIP..height.min((index + 1) * STRIP);
            let mut strip = Strip {
                whole: self,
                factor: MatRef::from_row_major_slice(self.factor.values(), width, width),
                weights: by_column(self.x, &rows, 1),
                errors: vec![[0.0; STRIP]; width],
                rows,
            };
            rows::vectorized(
                #[inline(always)]
                || work(&mut strip, output),
            );
        });
    }
}

fn by_column(tensor: &Tensor, strip: &Range<usize>, rows_per_value: usize) -> Vec<Column> {
    let mut columns = vec![[0.0; STRIP]; tensor.shape.columns];
    for (lane, row) in strip.clone().enumerate() {
        let row = rows::row_of(tensor.values(), tensor.shape, row / rows_per_value);
        columns.iter_mut().zip(row).for_each(|(column, &value): (&mut Column, _)| column[lane] = value);
    }
    columns
}

struct Strip<'a> {
    whole: &'a Compensation<'a>,
    factor: MatRef<'a, f32>,
    rows: Range<usize>,
    weights: Vec<Column>,
    /// In the order of the loop.
    errors: Vec<Column>,
}

impl Strip<'_> {
    /// What the errors before a batch of columns add to each of them.
    fn carried(&self, batch: Range<usize>) -> Vec<Column> {
        let mut carried = vec![[0.0; STRIP]; batch.len()];
        multiply(
            MatMut::from_row_major_slice_mut(carried.as_flattened_mut(), batch.len(), STRIP),
            Accum::Add,
            self.factor.submatrix(0, batch.start, batch.start, batch.len()).transpose(),
            MatRef::from_row_major_slice(self.errors[..batch.start].as_flattened(), batch.start, STRIP),
        );
        carried
    }

    /// Rounds column `j` of the batch that begins at `start`. Gives its levels, and the root of what they add to the loss.
    #[inline(always)]
    fn round(&mut self, start: usize, j: usize, mut carried: Column, placing: Placing) -> (Column, Column) {
        let Placing { scale, zero, offset } = placing;
        for (i, error) in self.errors.iter().enumerate().take(j).skip(start) {
            let share = self.factor[(i, j)];
            carried.iter_mut().zip(error).for_each(|(sum, error)| *sum += share * error);
        }
        let (w, pivot) = (&self.weights[self.whole.order[j] as usize], self.factor[(j, j)]);
        let (mut scaled, per_pivot) = ([0.0; STRIP], pivot.recip());
        for i in 0..STRIP {
            let divisor = if scale[i] == 0.0 { f32::INFINITY } else { scale[i] };
            scaled[i] = (w[i] + carried[i] * per_pivot - offset[i]) / divisor + zero[i];
        }
        let (q, error) = (self.whole.ladder.nearest(&scaled), &mut self.errors[j]);
        for i in 0..STRIP {
            error[i] = w[i] - ((q[i] - zero[i]) * scale[i] + offset[i]);
            carried[i] += error[i] * pivot;
        }
        (q, carried)
    }

    /// Gives what the block adds to each row's loss.
    #[inline(always)]
    fn round_block(&mut self, start: usize, carried: &[Column], scale: &Column, offset: &Column) -> Column {
        let mut loss = [0.0; STRIP];
        for (j, &carried) in (start..).zip(carried) {
            let (_, miss) = self.round(start, j, carried, Placing { scale, zero: &[0.0; STRIP], offset });
            loss.iter_mut().zip(miss).for_each(|(loss, miss)| *loss += miss * miss);
        }
        loss
    }
}
