//! Takes each row of a weight onto a lattice, block by block: plainly, or with each group's error passed on, as in GPTQ.

use std::{array::from_fn, ops::Range};

use super::{
    Blocks,
    lattice::{GROUP, Lattice, Scratch},
    search::Candidate,
};
use crate::{
    cpu::rows,
    tensor::{Shape, Tensor},
};

pub struct LatticeSearch<'a> {
    pub blocks: Blocks<'a>,
    pub lattice: &'a Lattice,
    /// A scale for each block, in each.
    pub candidates: &'a [Candidate<'a>],
    /// The upper triangular R with R Rᵀ equal to the Hessian. It takes the place of the blocks' importance.
    pub root: Option<&'a Tensor>,
}

#[derive(Default)]
struct RowScratch {
    lattice: Scratch,
    scales: Vec<f32>,
    /// For each column, the earlier errors times their entries of R.
    carried: Vec<f32>,
    targets: Vec<f32>,
    weights: Vec<f32>,
}

impl LatticeSearch<'_> {
    /// A row for each of the weight's: its levels, and then the scale of each block.
    pub fn run(&self) -> Tensor {
        let Shape { rows: height, columns: width } = self.blocks.x.shape;
        let length = self.blocks.length;
        let shape = Shape::new(height, width + width / length);
        let values = rows::build(
            shape,
            64 * width,
            #[inline(always)]
            |scratch: &mut RowScratch, row, output: &mut [f32]| {
                let (levels, scales) = output.split_at_mut(width);
                scratch.carried.clear();
                scratch.carried.resize(width, 0.0);
                for (block, (levels, scale)) in levels.chunks_mut(length).zip(scales).enumerate() {
                    *scale =
                        self.round_block(row * (width / length) + block, block * length, levels, scratch);
                }
            },
        );
        Tensor::from_values(shape, values)
    }

    /// `index` counts the blocks of all rows, and `start` is the block's first column. Gives its scale.
    #[inline(always)]
    fn round_block(&self, index: usize, start: usize, levels: &mut [f32], scratch: &mut RowScratch) -> f32 {
        let (x, importance) = self.blocks.get(index);
        scratch.scales.clear();
        scratch.scales.extend(self.candidates.iter().map(|candidate| candidate.scales[index]));
        self.aim(x, importance, start..start + x.len(), scratch);
        let choice =
            self.lattice.choose(&scratch.targets, &scratch.weights, &scratch.scales, &mut scratch.lattice);

        for (group, levels) in levels.as_chunks_mut::<GROUP>().0.iter_mut().enumerate() {
            let own = group * GROUP..(group + 1) * GROUP;
            let columns = start + own.start..start + own.end;
            self.aim(&x[own.clone()], &importance[own.clone()], columns.clone(), scratch);
            let (targets, weights) = (from_fn(|j| scratch.targets[j]), from_fn(|j| scratch.weights[j]));
            *levels = self.lattice.round(&targets, &weights, choice, &mut scratch.lattice);
            let Some(root) = self.root else { continue };
            for ((column, x), level) in columns.clone().zip(&x[own]).zip(*levels) {
                let error = x - level * choice.scale;
                let shares = &rows::row_of(root.values(), root.shape, column)[columns.end..];
                scratch.carried[columns.end..]
                    .iter_mut()
                    .zip(shares)
                    .for_each(|(sum, share)| *sum += error * share);
            }
        }
        choice.scale
    }

    /// What some columns should come to, and what each one's error counts for. With the block B of R that they span,
    /// the loss is |(x + carried B⁻¹ - rounded) B|², and the diagonal of B Bᵀ stands for the whole.
    #[inline(always)]
    fn aim(&self, x: &[f32], importance: &[f32], columns: Range<usize>, scratch: &mut RowScratch) {
        let RowScratch { carried, targets, weights, .. } = scratch;
        targets.clear();
        weights.clear();
        let Some(root) = self.root else {
            targets.extend(x);
            return weights.extend(importance);
        };
        targets.extend(&carried[columns.clone()]);
        for (j, column) in columns.clone().enumerate() {
            let shares = &rows::row_of(root.values(), root.shape, column)[column..columns.end];
            let shift = targets[j] / shares[0];
            targets[j..].iter_mut().zip(shares).for_each(|(rest, share)| *rest -= shift * share);
            targets[j] = x[j] + shift;
            weights.push(shares.iter().map(|share| share * share).sum());
        }
    }
}
