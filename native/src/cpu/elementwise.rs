//! Element-wise arithmetic.

use super::rows::{self, Widener, row_of};
use crate::{
    ops::{Operator, Spread},
    tensor::Tensor,
};

pub fn combine(operator: Operator, a: &Tensor, b: &Tensor, spread: Spread) -> Tensor {
    match operator {
        Operator::Add => zip(a, b, spread, |a, b| a + b),
        Operator::Subtract => zip(a, b, spread, |a, b| a - b),
        Operator::Multiply => zip(a, b, spread, |a, b| a * b),
        Operator::Divide => zip(a, b, spread, |a, b| a / b),
        Operator::Min => zip(a, b, spread, f32::min),
        Operator::Max => zip(a, b, spread, f32::max),
        Operator::AtLeast => zip(a, b, spread, |a, b| if a.abs() < b { b.copysign(a) } else { a }),
        Operator::FiniteOr => zip(a, b, spread, |a, b| if a.is_finite() { a } else { b }),
    }
}

fn zip(a: &Tensor, b: &Tensor, spread: Spread, apply: impl Fn(f32, f32) -> f32 + Sync) -> Tensor {
    let values = rows::build(
        a.shape,
        a.shape.columns,
        #[inline(always)]
        |widener: &mut Widener, row, output| {
            let b = widener.row(b, spread, row, output.len());
            for ((output, &a), &b) in output.iter_mut().zip(row_of(a.values(), a.shape, row)).zip(b) {
                *output = apply(a, b);
            }
        },
    );
    Tensor::from_values(a.shape, values)
}
