//! The op set on threads and SIMD lanes.

mod attention;
mod block;
mod coding;
mod convolution;
mod delta_rule;
mod elementwise;
pub mod fast;
mod layout;
mod math;
mod norms;
mod product;
pub mod reduce;
pub mod rows;
mod select;
pub mod spares;
pub mod threads;
pub mod tiles;
mod transposition;

use std::borrow::Cow;

use faer::Accum;

use crate::{
    ops::{
        AttentionInputs, Bins, DeltaRule, Device, Direction, Factor, Function, Grid, Normalization, Operator,
        Precision, Reducer, Result, RowLists, Scaling, Spread, Transfer,
    },
    tensor::{Elements, Kind, Shape, Storage, Tensor},
};

pub struct Cpu;

impl Device for Cpu {
    fn zeros(&self, shape: Shape, kind: Kind) -> Result<Tensor> {
        Ok(match kind {
            Kind::Values => Tensor::from_values(shape, spares::zeros(shape.len())),
            Kind::Codes => Tensor::from_codes(shape, spares::zeros(shape.len())),
        })
    }

    fn upload(&self, shape: Shape, elements: Elements) -> Result<Tensor> {
        Ok(Tensor { shape, storage: Storage::Cpu(elements) })
    }

    fn download<'a>(&self, x: &'a Tensor) -> Result<Cow<'a, Elements>> {
        match &x.storage {
            Storage::Cpu(elements) => Ok(Cow::Borrowed(elements)),
            Storage::Gpu(_) => unreachable!("expected a tensor on the CPU"),
        }
    }

    fn slice(&self, x: &Tensor, corner: (usize, usize), shape: Shape) -> Result<Tensor> {
        Ok(layout::slice(x, corner, shape))
    }

    fn copy(&self, source: &Tensor, target: &mut Tensor, transfer: Transfer) -> Result<()> {
        layout::copy(source, target, transfer);
        Ok(())
    }

    fn reshape(&self, x: &Tensor, shape: Shape) -> Result<Tensor> {
        Ok(Tensor { shape, ..layout::slice(x, (0, 0), x.shape) })
    }

    fn transpose(&self, x: &Tensor) -> Result<Tensor> {
        Ok(layout::transpose(x))
    }

    fn combine(&self, operator: Operator, a: &Tensor, b: &Tensor, spread: Spread) -> Result<Tensor> {
        Ok(elementwise::combine(operator, a, b, spread))
    }

    fn map(&self, function: Function, x: &Tensor, factor: Option<&Tensor>) -> Result<Tensor> {
        Ok(elementwise::map(function, x, factor))
    }

    fn normalize(&self, x: &Tensor, spec: Normalization, gradient: Option<&Tensor>) -> Result<Tensor> {
        Ok(norms::normalize(x, spec, gradient))
    }

    fn uniform(&self, shape: Shape, seed: u32) -> Result<Tensor> {
        Ok(elementwise::uniform(shape, seed))
    }

    fn product(&self, a: Factor, b: Factor, precision: Precision) -> Result<Tensor> {
        let shape = Shape::new(a.shape().rows, b.shape().columns);
        let mut values = spares::take(shape.len());
        product::product(a, b, &mut values, Accum::Replace, precision);
        Ok(Tensor::from_values(shape, values))
    }

    fn add_product(&self, sum: &mut Tensor, a: Factor, b: Factor, precision: Precision) -> Result<()> {
        product::product(a, b, sum.values_mut(), Accum::Add, precision);
        Ok(())
    }

    fn add_gram(&self, sum: &mut Tensor, x: &Tensor, precision: Precision) -> Result<()> {
        product::add_gram(sum.values_mut(), x, precision);
        Ok(())
    }

    fn attend(&self, inputs: AttentionInputs) -> Result<Tensor> {
        Ok(attention::attend(inputs))
    }

    fn attend_backward(&self, inputs: AttentionInputs, gradient: &Tensor) -> Result<[Tensor; 3]> {
        Ok(attention::attend_backward(inputs, gradient))
    }

    fn rotate(&self, x: &Tensor, angles: &Tensor, head_dim: usize, direction: f32) -> Result<Tensor> {
        Ok(attention::rotate(x, angles, head_dim, direction))
    }

    fn gated_delta_rule(&self, rule: DeltaRule) -> Result<Tensor> {
        Ok(delta_rule::forward(rule))
    }

    fn gated_delta_rule_backward(&self, rule: DeltaRule, gradient: &Tensor) -> Result<[Tensor; 5]> {
        Ok(delta_rule::backward(rule, gradient))
    }

    fn convolve(&self, x: &Tensor, taps: &Tensor, direction: Direction) -> Result<Tensor> {
        Ok(convolution::convolve(x, taps, direction))
    }

    fn collect_rows(&self, x: &Tensor, lists: RowLists) -> Result<Tensor> {
        Ok(select::collect_rows(x, lists))
    }

    fn pick(&self, x: &Tensor, columns: &Tensor) -> Result<Tensor> {
        Ok(select::pick(x, columns))
    }

    fn top(&self, x: &Tensor, count: usize) -> Result<Tensor> {
        Ok(select::top(x, count))
    }

    fn pool(&self, x: &Tensor, block: Shape, reducer: Reducer) -> Result<Tensor> {
        Ok(reduce::pool(x, block, reducer))
    }

    fn histogram(&self, x: &Tensor, bins: Bins) -> Result<Vec<u32>> {
        Ok(reduce::histogram(x.values(), bins))
    }

    fn encode(&self, x: &Tensor, scaling: &Scaling, grid: &Grid) -> Result<Tensor> {
        Ok(coding::encode(x, scaling, grid))
    }

    fn decode(&self, codes: &Tensor, scaling: &Scaling, table: &[f32]) -> Result<Tensor> {
        Ok(coding::decode(codes, scaling, table))
    }
}
