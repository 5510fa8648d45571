//! Takes each row of a weight onto a lattice, block by block: plainly, or with each point's error passed on, as in GPTQ.
//!
//! With the Hessian as R Rᵀ, write R = U B, where B has R's diagonal blocks of a point's size and U has identities
//! there. The loss of the errors e is then the sum over points of |(e U) B|². So a point aims at its weights plus the
//! earlier errors times U, and its own block of B is the metric. Each scale on offer is tried on the whole block.

use std::array::from_fn;

use super::{
    Blocks,
    lattice::{Choice, Diagonal, GROUP, Lattice, Metric, Signs, Triangular},
    search::Candidate,
};
use crate::{
    cpu::rows,
    tensor::{Shape, Tensor},
};

pub const LONGEST_BLOCK: usize = 32;
/// Where a group has an odd count of minuses, so many of its cheapest signs are turned in turn.
const TURNS_TRIED: usize = 2;

pub struct LatticeSearch<'a> {
    pub blocks: Blocks<'a>,
    pub lattice: &'a Lattice,
    /// A scale for each block, in each.
    pub candidates: &'a [Candidate<'a>],
    /// The upper triangular R. It takes the place of the blocks' importance.
    pub root: Option<&'a Tensor>,
}

/// How errors count, and whether they are passed on. `column` is that of the row, and `place` that within the block.
trait Loss<const N: usize>: Sync {
    fn metric(&self, importance: &[f32], place: usize, column: usize) -> impl Metric<N>;

    /// What a weight's error counts for alone.
    fn importance(&self, importance: &[f32], place: usize, column: usize) -> f32;

    /// Moves the `targets` that start at the column `first`, for the error of an earlier column.
    fn pass_on(&self, error: f32, column: usize, targets: &mut [f32], first: usize);
}

struct Plain;

impl<const N: usize> Loss<N> for Plain {
    #[inline(always)]
    fn metric(&self, importance: &[f32], place: usize, _: usize) -> impl Metric<N> {
        Diagonal(importance.as_chunks().0[place / N])
    }

    #[inline(always)]
    fn importance(&self, importance: &[f32], place: usize, _: usize) -> f32 {
        importance[place]
    }

    #[inline(always)]
    fn pass_on(&self, _: f32, _: usize, _: &mut [f32], _: usize) {}
}

struct Compensated<const N: usize> {
    width: usize,
    /// U, with zeros for its identities.
    shares: Vec<f32>,
    /// B, a block for each point.
    blocks: Vec<[[f32; N]; N]>,
}

impl<const N: usize> Compensated<N> {
    fn new(root: &Tensor) -> Self {
        let width = root.shape.columns;
        let entries = root.values();
        let blocks: Vec<[[f32; N]; N]> = (0..width / N)
            .map(|point| from_fn(|j| from_fn(|k| entries[(point * N + j) * width + point * N + k])))
            .collect();
        let mut shares = entries.to_vec();
        for (row, shares) in shares.chunks_mut(width).enumerate() {
            let (before, after) = shares.as_chunks_mut::<N>().0.split_at_mut(row / N + 1);
            before.fill([0.0; N]);
            for (shares, block) in after.iter_mut().zip(&blocks[row / N + 1..]) {
                for k in 0..N {
                    let known: f32 = (0..k).map(|j| shares[j] * block[j][k]).sum();
                    shares[k] = (shares[k] - known) / block[k][k];
                }
            }
        }
        Self { width, shares, blocks }
    }
}

impl<const N: usize> Loss<N> for Compensated<N> {
    #[inline(always)]
    fn metric(&self, _: &[f32], _: usize, column: usize) -> impl Metric<N> {
        Triangular(self.blocks[column / N])
    }

    #[inline(always)]
    fn importance(&self, _: &[f32], _: usize, column: usize) -> f32 {
        self.blocks[column / N][column % N][column % N].powi(2)
    }

    #[inline(always)]
    fn pass_on(&self, error: f32, column: usize, targets: &mut [f32], first: usize) {
        let shares = &self.shares[column * self.width + first..][..targets.len()];
        targets.iter_mut().zip(shares).for_each(|(target, share)| *target += error * share);
    }
}

/// One block of one row. `start` is its first column.
struct Block<'a> {
    weights: &'a [f32],
    importance: &'a [f32],
    start: usize,
}

/// A block that is rounded up to some place.
#[derive(Clone, Copy)]
struct Trial {
    choice: Choice,
    loss: f32,
    targets: [f32; LONGEST_BLOCK],
    levels: [f32; LONGEST_BLOCK],
}

impl LatticeSearch<'_> {
    /// A row for each of the weight's: its levels, and then the scale of each block.
    pub fn run(&self) -> Tensor {
        match (self.lattice.dimensions, self.root) {
            (GROUP, None) => self.round_rows::<GROUP>(&Plain),
            (GROUP, Some(root)) => self.round_rows(&Compensated::<GROUP>::new(root)),
            (_, None) => self.round_rows::<{ GROUP / 2 }>(&Plain),
            (_, Some(root)) => self.round_rows(&Compensated::<{ GROUP / 2 }>::new(root)),
        }
    }

    fn round_rows<const N: usize>(&self, loss: &impl Loss<N>) -> Tensor {
        let Shape { rows: height, columns: width } = self.blocks.x.shape;
        let length = self.blocks.length;
        let shape = Shape::new(height, width + width / length);
        let values = rows::build(
            shape,
            16 * width,
            #[inline(always)]
            |targets: &mut Vec<f32>, row, output: &mut [f32]| {
                let (levels, scales) = output.split_at_mut(width);
                targets.clear();
                targets.extend(rows::row_of(self.blocks.x.values(), self.blocks.x.shape, row));
                for (start, scale) in (0..width).step_by(length).zip(scales) {
                    let index = (row * width + start) / length;
                    let (weights, importance) = self.blocks.get(index);
                    let (own, later) = targets[start..].split_at_mut(length);
                    let best = self.best_trial(&Block { weights, importance, start }, index, own, loss);
                    *scale = best.choice.scale;
                    levels[start..][..length].copy_from_slice(&best.levels[..length]);
                    for (place, (weight, level)) in weights.iter().zip(best.levels).enumerate() {
                        loss.pass_on(weight - level * *scale, start + place, later, start + length);
                    }
                }
            },
        );
        Tensor::from_values(shape, values)
    }

    /// Of equals, the first. `index` counts the blocks of all rows.
    #[inline(always)]
    fn best_trial<const N: usize>(
        &self,
        block: &Block,
        index: usize,
        targets: &[f32],
        loss: &impl Loss<N>,
    ) -> Trial {
        let choice = Choice { scale: self.candidates[0].scales[index], set: 0 };
        let mut fresh =
            Trial { choice, loss: 0.0, targets: [0.0; LONGEST_BLOCK], levels: [0.0; LONGEST_BLOCK] };
        fresh.targets[..targets.len()].copy_from_slice(targets);
        let mut best = Trial { loss: f32::INFINITY, ..fresh };
        for candidate in self.candidates {
            for set in 0..self.lattice.sets {
                let mut trial = Trial { choice: Choice { scale: candidate.scales[index], set }, ..fresh };
                for place in (0..targets.len()).step_by(GROUP) {
                    if trial.loss < best.loss {
                        self.round_group(block, place, &mut trial, loss);
                    }
                }
                if trial.loss < best.loss {
                    best = trial;
                }
            }
        }
        best
    }

    #[inline(always)]
    fn round_group<const N: usize>(
        &self,
        block: &Block,
        place: usize,
        trial: &mut Trial,
        loss: &impl Loss<N>,
    ) {
        let targets = trial.targets.as_chunks::<GROUP>().0[place / GROUP];
        let has_signs = self.lattice.signs != Signs::Fixed;
        let signs = targets.map(|target| if has_signs && target < 0.0 { -1.0 } else { 1.0 });
        if self.lattice.signs != Signs::Even || signs.iter().product::<f32>() > 0.0 {
            return self.round_points(block, place, signs, trial, loss);
        }

        let importance = |j: usize| loss.importance(block.importance, place + j, block.start + place + j);
        let mut stakes: [f32; GROUP] = from_fn(|j| importance(j) * targets[j].abs());
        let before = *trial;
        for turn in 0..TURNS_TRIED {
            let cheapest = (1..GROUP).fold(0, |least, j| if stakes[j] < stakes[least] { j } else { least });
            stakes[cheapest] = f32::INFINITY;
            let turned = from_fn(|j| if j == cheapest { -signs[j] } else { signs[j] });
            let mut other = before;
            self.round_points(block, place, turned, &mut other, loss);
            if turn == 0 || other.loss < trial.loss {
                *trial = other;
            }
        }
    }

    /// The one or two points of the group that starts at `first`.
    #[inline(always)]
    fn round_points<const N: usize>(
        &self,
        block: &Block,
        first: usize,
        signs: [f32; GROUP],
        trial: &mut Trial,
        loss: &impl Loss<N>,
    ) {
        for (place, signs) in (first..).step_by(N).zip(signs.as_chunks::<N>().0) {
            let column = block.start + place;
            let targets = trial.targets.as_chunks::<N>().0[place / N];
            let metric = loss.metric(block.importance, place, column);
            let (own, levels) = self.lattice.nearest(&targets, signs, trial.choice, &metric);
            trial.loss += own;
            trial.levels.as_chunks_mut().0[place / N] = levels;
            for (j, level) in levels.into_iter().enumerate() {
                let error = block.weights[place + j] - level * trial.choice.scale;
                loss.pass_on(error, column + j, &mut trial.targets[..block.weights.len()], block.start);
            }
        }
    }
}
