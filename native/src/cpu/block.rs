//! A small row-major matrix that one thread owns, for kernels that read as matrix algebra.

use std::ops::Range;

use faer::{Accum, MatMut, MatRef};

use super::{reduce, rows::vectorized, tiles::multiply};

#[derive(Clone)]
pub struct Block {
    pub values: Vec<f32>,
    pub columns: usize,
}

impl Block {
    pub fn zeros(rows: usize, columns: usize) -> Self {
        Self { values: vec![0.0; rows * columns], columns }
    }

    /// A copy of some rows of `x`, whose rows are each in one piece.
    pub fn from_rows(x: MatRef<f32>, rows: Range<usize>) -> Self {
        let mut values = Vec::with_capacity(rows.len() * x.ncols());
        for row in rows {
            values.extend(x.row(row).try_as_row_major().expect("its rows are in one piece").as_slice());
        }
        Self { values, columns: x.ncols() }
    }

    /// Overwrites the rows of `target` that start at `top`.
    pub fn write_to(&self, target: &mut MatMut<f32>, top: usize) {
        for (row, values) in self.values.chunks(self.columns).enumerate() {
            let place = target.as_mut().row_mut(top + row).try_as_row_major_mut();
            place.expect("its rows are in one piece").as_slice_mut().copy_from_slice(values);
        }
    }

    pub fn product(a: MatRef<f32>, b: MatRef<f32>) -> Self {
        Self::zeros(a.nrows(), b.ncols()).plus_product(a, b)
    }

    pub fn rows(&self) -> usize {
        self.values.len() / self.columns
    }

    pub fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.columns..][..self.columns]
    }

    pub fn view(&self) -> MatRef<'_, f32> {
        MatRef::from_row_major_slice(&self.values, self.rows(), self.columns)
    }

    pub fn transposed(&self) -> MatRef<'_, f32> {
        self.view().transpose()
    }

    pub fn plus_product(mut self, a: MatRef<f32>, b: MatRef<f32>) -> Self {
        let rows = self.rows();
        multiply(MatMut::from_row_major_slice_mut(&mut self.values, rows, self.columns), Accum::Add, a, b);
        self
    }

    pub fn plus(self, other: &Self) -> Self {
        self.zip(other, |a, b| a + b)
    }

    pub fn minus(self, other: &Self) -> Self {
        self.zip(other, |a, b| a - b)
    }

    /// Element by element.
    pub fn times(self, other: &Self) -> Self {
        self.zip(other, |a, b| a * b)
    }

    fn zip(mut self, other: &Self, apply: impl Fn(f32, f32) -> f32) -> Self {
        vectorized(
            #[inline(always)]
            || self.values.iter_mut().zip(&other.values).for_each(|(a, &b)| *a = apply(*a, b)),
        );
        self
    }

    /// Each row times `factor(row)`.
    pub fn scale_rows(mut self, factor: impl Fn(usize) -> f32) -> Self {
        vectorized(
            #[inline(always)]
            || {
                for (row, values) in self.values.chunks_mut(self.columns).enumerate() {
                    let factor = factor(row);
                    values.iter_mut().for_each(|value| *value *= factor);
                }
            },
        );
        self
    }

    /// The dot product of each row with the same row of `other`.
    pub fn row_dots(&self, other: &Self) -> Vec<f32> {
        let products = self.clone().times(other);
        let mut dots = vec![0.0; self.rows()];
        vectorized(
            #[inline(always)]
            || {
                for (dot, row) in dots.iter_mut().zip(products.values.chunks(self.columns)) {
                    *dot = reduce::sum(row);
                }
            },
        );
        dots
    }

    /// Solves (I + L) X = self by forward substitution. `lower(i, j)` is L[i, j], asked for j < i.
    pub fn solve_lower(self, lower: impl Fn(usize, usize) -> f32) -> Self {
        let rows = self.rows();
        self.substitute((0..rows).map(|row| (row, 0..row)), lower)
    }

    /// Solves (I + U) X = self by back substitution. `upper(i, j)` is U[i, j], asked for j > i.
    pub fn solve_upper(self, upper: impl Fn(usize, usize) -> f32) -> Self {
        let rows = self.rows();
        self.substitute((0..rows).rev().map(|row| (row, row + 1..rows)), upper)
    }

    /// Each step names a row, and the solved rows whose multiples are taken from it.
    fn substitute(
        mut self,
        mut steps: impl Iterator<Item = (usize, Range<usize>)>,
        factor: impl Fn(usize, usize) -> f32,
    ) -> Self {
        /// Columns whose sums stay in registers.
        const RUN: usize = 64;
        let columns = self.columns;
        let in_runs = columns / RUN * RUN;
        let values = self.values.as_mut_slice();
        vectorized(
            #[inline(always)]
            || {
                for (row, solved) in &mut steps {
                    for left in (0..in_runs).step_by(RUN) {
                        let mut sums = [0.0; RUN];
                        sums.copy_from_slice(&values[row * columns + left..][..RUN]);
                        for other in solved.clone() {
                            let factor = factor(row, other);
                            let run = &values[other * columns + left..][..RUN];
                            sums.iter_mut().zip(run).for_each(|(sum, value)| *sum -= factor * value);
                        }
                        values[row * columns + left..][..RUN].copy_from_slice(&sums);
                    }
                    if in_runs < columns {
                        let rest_of = |row: usize| row * columns + in_runs..(row + 1) * columns;
                        for other in solved {
                            let factor = factor(row, other);
                            let rests = values.get_disjoint_mut([rest_of(row), rest_of(other)]);
                            let [sums, rest] = rests.expect("a row is not solved by itself");
                            sums.iter_mut().zip(rest).for_each(|(sum, value)| *sum -= factor * *value);
                        }
                    }
                }
            },
        );
        self
    }
}
