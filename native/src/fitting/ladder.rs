//! Rounding to the values of an element, many lanes at a time.

use std::hint::select_unpredictable;

use pulp::Simd;

use super::lanes::Lanes;
use crate::{floats::ROUNDER, ops::unrank};

/// Up to this many steps, comparing with each beats a binary search.
const FEW_STEPS: usize = 64;

pub struct Ladder<'a> {
    /// Ascending. A value takes `levels[i]`, where i counts the steps at or below it.
    levels: &'a [f32],
    steps: Vec<f32>,
    /// Set if it is a power of two, and the levels are consecutive multiples of it.
    spacing: Option<f32>,
}

impl<'a> Ladder<'a> {
    /// `boundaries` are those of a [`crate::ops::Grid`], and there is one more level.
    pub fn new(boundaries: &[i32], levels: &'a [f32]) -> Self {
        let spacing = levels[1] - levels[0];
        let is_even = levels.windows(2).all(|pair| pair[1] - pair[0] == spacing) && levels.contains(&0.0);
        let is_power_of_two = spacing.is_normal() && spacing.to_bits() << 9 == 0;
        Self {
            levels,
            steps: boundaries.iter().copied().map(unrank).collect(),
            spacing: (is_even && is_power_of_two).then_some(spacing),
        }
    }

    #[inline(always)]
    pub fn even_steps(&self) -> Option<EvenSteps> {
        let rounder = self.spacing? * ROUNDER;
        Some(EvenSteps {
            rounder,
            lowest: rounder + self.levels[0],
            highest: rounder + self.levels[self.levels.len() - 1],
        })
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

pub trait Rounding {
    /// The level that is nearest to `a * b`.
    fn level_of_product<S: Simd, const N: usize>(&self, a: Lanes<S, N>, b: Lanes<S, N>) -> Lanes<S, N>;
}

/// A ladder that needs no search. Its ends have `rounder` added.
pub struct EvenSteps {
    rounder: f32,
    lowest: f32,
    highest: f32,
}

impl Rounding for EvenSteps {
    #[inline(always)]
    fn level_of_product<S: Simd, const N: usize>(&self, a: Lanes<S, N>, b: Lanes<S, N>) -> Lanes<S, N> {
        let rounder = a.constant(self.rounder);
        rounder.plus_product(a, b).clamp_positive(a.constant(self.lowest), a.constant(self.highest)) - rounder
    }
}

impl Rounding for Ladder<'_> {
    #[inline(always)]
    fn level_of_product<S: Simd, const N: usize>(&self, a: Lanes<S, N>, b: Lanes<S, N>) -> Lanes<S, N> {
        let values = a * b;
        if self.steps.len() > FEW_STEPS {
            let mut found = values;
            for value in found.values_mut() {
                *value = self.levels[self.steps.partition_point(|step| step <= value)];
            }
            return found;
        }
        let mut found = values.constant(self.levels[0]);
        for (&step, &level) in self.steps.iter().zip(&self.levels[1..]) {
            found = values.below(values.constant(step)).select(found, values.constant(level));
        }
        found
    }
}
