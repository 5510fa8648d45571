//! Rounding to the values of an element, many lanes at a time.

use std::hint::select_unpredictable;

use crate::ops::unrank;

/// Up to this many steps, comparing with each beats a binary search.
const FEW_STEPS: usize = 64;

pub struct Ladder<'a> {
    /// Ascending. A value takes `levels[i]`, where i counts the steps at or below it.
    levels: &'a [f32],
    steps: Vec<f32>,
    /// Set if the levels are consecutive multiples of it.
    spacing: Option<f32>,
}

impl<'a> Ladder<'a> {
    /// `boundaries` are those of a [`crate::ops::Grid`], and there is one more level.
    pub fn new(boundaries: &[i32], levels: &'a [f32]) -> Self {
        let spacing = levels[1] - levels[0];
        let is_even = levels.windows(2).all(|pair| pair[1] - pair[0] == spacing) && levels.contains(&0.0);
        Self {
            levels,
            steps: boundaries.iter().copied().map(unrank).collect(),
            spacing: is_even.then_some(spacing),
        }
    }

    #[inline(always)]
    pub fn nearest<const N: usize>(&self, values: &[f32; N]) -> [f32; N] {
        let (lowest, highest) = (self.levels[0], self.levels[self.levels.len() - 1]);
        let mut found = [lowest; N];
        if let Some(spacing) = self.spacing {
            let per_unit = spacing.recip();
            for (found, &value) in found.iter_mut().zip(values) {
                let raised = select_unpredictable(value > lowest, value, lowest);
                *found = (select_unpredictable(raised < highest, raised, highest) * per_unit)
                    .round_ties_even()
                    * spacing;
            }
        } else if self.steps.len() <= FEW_STEPS {
            for (&step, &level) in self.steps.iter().zip(&self.levels[1..]) {
                for (found, &value) in found.iter_mut().zip(values) {
                    *found = select_unpredictable(value >= step, level, *found);
                }
            }
        } else {
            for (found, &value) in found.iter_mut().zip(values) {
                *found = self.levels[self.steps.partition_point(|&step| step <= value)];
            }
        }
        found
    }
}

/// A scale of zero rounds everything to zero.
#[inline(always)]
pub fn reciprocal(scale: f32) -> f32 {
    select_unpredictable(scale.abs() < f32::MIN_POSITIVE, 0.0, scale.recip())
}
