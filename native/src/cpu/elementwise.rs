//! Element-wise arithmetic.

use super::{
    math,
    rows::{self, Widener, row_of},
};
use crate::{
    ops::{Function, Operator, Spread},
    tensor::{Shape, Tensor},
};

pub fn combine(operator: Operator, a: &Tensor, b: &Tensor, spread: Spread) -> Tensor {
    match operator {
        Operator::Add => zip(a, b, spread, |a, b| a + b),
        Operator::Subtract => zip(a, b, spread, |a, b| a - b),
        Operator::Multiply => zip(a, b, spread, |a, b| a * b),
        Operator::Divide => zip(a, b, spread, |a, b| a / b),
        // Between 0 and -0, `f32::min` and `f32::max` choose differently on x86 and on Arm.
        Operator::Min => zip(a, b, spread, |a, b| if b < a || a.is_nan() { b } else { a }),
        Operator::Max => zip(a, b, spread, |a, b| if b > a || a.is_nan() { b } else { a }),
        Operator::AtLeast => zip(a, b, spread, |a, b| if a.abs() < b { b.copysign(a) } else { a }),
        Operator::Equal => zip(a, b, spread, |a, b| f32::from(a == b)),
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

/// The tanh form of GELU is x * sigmoid(GELU_SCALE * (x + GELU_CUBIC * x³)).
const GELU_SCALE: f32 = 1.595_769;
const GELU_CUBIC: f32 = 0.044_715;

pub fn map(function: Function, input: &Tensor, factor: Option<&Tensor>) -> Tensor {
    use math::{exp, log, normal_cdf, normal_density, sigmoid, softplus, tanh};

    // A macro, because each body must be inlined into a loop of its own to be vectorized.
    macro_rules! each {
        (|$x:ident| $body:expr) => {
            rows::build(
                input.shape,
                input.shape.columns,
                #[inline(always)]
                |(): &mut (), row, output: &mut [f32]| {
                    for (output, &$x) in output.iter_mut().zip(row_of(input.values(), input.shape, row)) {
                        *output = $body;
                    }
                    let factors = factor.map_or(&[][..], |factor| row_of(factor.values(), factor.shape, row));
                    output.iter_mut().zip(factors).for_each(|(output, factor)| *output *= factor);
                },
            )
        };
    }

    let values = match function {
        Function::Abs => each!(|x| x.abs()),
        Function::Square => each!(|x| x * x),
        Function::Sqrt => each!(|x| x.sqrt()),
        Function::Exp => each!(|x| exp(x)),
        Function::Log => each!(|x| x.ln()),
        Function::Gumbel => each!(|x| -log(-log(x))),
        Function::Tanh => each!(|x| tanh(x)),
        Function::TanhSlope => each!(|x| 1.0 - tanh(x).powi(2)),
        Function::Relu => each!(|x| if x < 0.0 { 0.0 } else { x }),
        Function::ReluSlope => each!(|x| f32::from(x > 0.0)),
        Function::Silu => each!(|x| x * sigmoid(x)),
        Function::SiluSlope => each!(|x| sigmoid(x) * (1.0 + x * (1.0 - sigmoid(x)))),
        Function::Gelu => each!(|x| x * normal_cdf(x)),
        Function::GeluSlope => each!(|x| normal_cdf(x) + x * normal_density(x)),
        Function::GeluTanh => each!(|x| x * gelu_gate(x)),
        Function::GeluTanhSlope => each!(|x| {
            let gate = gelu_gate(x);
            gate + x * gate * (1.0 - gate) * GELU_SCALE * (1.0 + 3.0 * GELU_CUBIC * x * x)
        }),
        Function::Sigmoid | Function::SoftplusSlope => each!(|x| sigmoid(x)),
        Function::SigmoidSlope => each!(|x| sigmoid(x) * sigmoid(-x)),
        Function::Softplus => each!(|x| softplus(x)),
    };
    Tensor::from_values(input.shape, values)
}

#[inline(always)]
fn gelu_gate(x: f32) -> f32 {
    math::sigmoid(GELU_SCALE * x * (1.0 + GELU_CUBIC * x * x))
}

pub fn uniform(shape: Shape, seed: u32) -> Tensor {
    let values = rows::build(
        shape,
        shape.columns,
        #[inline(always)]
        |(): &mut (), row, output| {
            for (column, output) in output.iter_mut().enumerate() {
                *output = math::uniform(seed, (row * shape.columns + column) as u32);
            }
        },
    );
    Tensor::from_values(shape, values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn min_and_max_keep_the_first_of_two_zeros_and_pass_over_a_nan() {
        // Long enough for the vector loop and for its remainder.
        let row = |values: [f32; 4]| Tensor::from_values(Shape::new(1, 4 * 35), values.repeat(35));
        let bits = |x: Tensor| bytemuck::cast_slice::<_, u32>(x.values()).to_vec();
        let a = row([0.0, -0.0, f32::NAN, 1.0]);
        let b = row([-0.0, 0.0, 2.0, f32::NAN]);
        for operator in [Operator::Min, Operator::Max] {
            assert_eq!(bits(combine(operator, &a, &b, Spread::over(1))), bits(row([0.0, -0.0, 2.0, 1.0])));
        }
    }
}
