//! Searches and sweeps that choose scales and codes. They branch and run in sequence, which suits
//! no GPU, so they run on the CPU for every device.

pub mod clusters;
pub mod compensation;
pub mod ladder;
pub mod lanes;
pub mod lattice;
pub mod lattice_rows;
pub mod search;
#[cfg(test)]
mod tests;
pub mod zero_points;

use crate::tensor::Tensor;

/// A matrix cut into blocks along its rows, with the importance of each weight.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub x: &'a Tensor,
    /// One row for all, or a row for each.
    pub importance: &'a Tensor,
    /// It divides the width.
    pub length: usize,
}

impl<'a> Blocks<'a> {
    pub fn count(self) -> usize {
        self.x.shape.len() / self.length
    }

    /// The weights of a block, and their importance.
    #[inline(always)]
    pub fn get(self, index: usize) -> (&'a [f32], &'a [f32]) {
        let (start, importance) = (index * self.length, self.importance.values());
        (&self.x.values()[start..][..self.length], &importance[start % importance.len()..][..self.length])
    }
}

/// A block's weights are about `scale * level + offset`, with this weighted squared error.
#[derive(Clone, Copy, Default)]
pub struct Fit {
    pub scale: f32,
    pub offset: f32,
    pub loss: f32,
}
