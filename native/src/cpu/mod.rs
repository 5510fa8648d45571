//! The op set on threads and SIMD lanes.

mod coding;
mod elementwise;
mod layout;
mod reduce;
pub mod rows;
pub mod spares;
pub mod threads;

use std::borrow::Cow;

use crate::{
    ops::{Bins, Device, Grid, Operator, Reducer, Result, Scaling, Spread, Transfer},
    tensor::{Elements, Kind, Shape, Storage, Tensor},
};

pub struct Cpu;

impl Device for Cpu {
    fn zeros(&self, shape: Shape, kind: Kind) -> Result<Tensor> {
        Ok(match kind {
            Kind::Values => Tensor::from_values(shape, vec![0.0; shape.len()]),
            Kind::Codes => Tensor::from_codes(shape, vec![0; shape.len()]),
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

    fn transpose(&self, x: &Tensor) -> Result<Tensor> {
        Ok(layout::transpose(x))
    }

    fn combine(&self, operator: Operator, a: &Tensor, b: &Tensor, spread: Spread) -> Result<Tensor> {
        Ok(elementwise::combine(operator, a, b, spread))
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
