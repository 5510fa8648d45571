//! The op set in WGSL, through wgpu. Every element is an f32 here, codes included.

mod adapters;
mod attention;
mod context;
mod delta_rule;
mod kernels;
mod launch;
mod memory;
mod product;
mod select;
#[cfg(test)]
mod tests;

use std::{borrow::Cow, ops::Range, sync::Arc};

pub use adapters::{adapters, video_memory};
pub use context::{Gpu, Limits, gpu_error};
use launch::{Binding, Kernel};
pub use memory::{Memory, Narrow};

use crate::{
    ops::{
        AttentionInputs, Bins, DeltaRule, Device, Direction, Factor, Function, Grid, Normalization, Operator,
        Precision, Reducer, Result, RowLists, Scaling, Spread, Transfer,
    },
    tensor::{Elements, Kind, Shape, Storage, Tensor},
};

/// The most values one invocation reduces. Longer blocks take several passes, which keeps loops
/// far from the driver's watchdog and sums accurate in f32.
const POOL_RUN: usize = 64;

pub struct Buffer {
    pub kind: Kind,
    pub memory: Arc<Memory>,
}

fn tensor(shape: Shape, kind: Kind, memory: Arc<Memory>) -> Tensor {
    Tensor { shape, storage: Storage::Gpu(Buffer { kind, memory }) }
}

/// Comes before a kernel changes `x` in place.
fn make_writable(x: &mut Tensor) -> Result<()> {
    match &mut x.storage {
        Storage::Gpu(buffer) => Memory::make_writable(&mut buffer.memory),
        Storage::Cpu(_) => unreachable!("expected a tensor on the GPU"),
    }
}

impl Device for Gpu {
    fn zeros(&'static self, shape: Shape, kind: Kind) -> Result<Tensor> {
        Ok(tensor(shape, kind, self.allocate(shape.len())?))
    }

    fn upload(&'static self, shape: Shape, elements: Elements) -> Result<Tensor> {
        match &elements {
            Elements::Values(values) => Ok(tensor(shape, Kind::Values, self.constant(values)?)),
            Elements::Codes(codes) => self.upload_narrow(shape, bytemuck::cast_slice(codes), Narrow::Code),
        }
    }

    fn download<'a>(&self, x: &'a Tensor) -> Result<Cow<'a, Elements>> {
        let values: Vec<f32> = x.memory().read()?;
        Ok(Cow::Owned(match x.kind() {
            Kind::Values => Elements::Values(values),
            Kind::Codes => Elements::Codes(values.into_iter().map(|code| code as u16).collect()),
        }))
    }

    fn copy(&self, source: &Tensor, target: &mut Tensor, transfer: Transfer) -> Result<()> {
        make_writable(target)?;
        let Transfer { shape, from, to } = transfer;
        let shifted = |by: usize| move |rows: Range<usize>| rows.start + by..rows.end + by;
        let bindings = [Binding::rows(source, shifted(from.0)), Binding::rows(target, shifted(to.0))];
        let arguments = [from.0, from.1, source.shape.columns, to.0, to.1, target.shape.columns];
        self.launch(kernels::COPY, shape, &bindings, &arguments)
    }

    fn reshape(&'static self, x: &Tensor, shape: Shape) -> Result<Tensor> {
        Ok(tensor(shape, x.kind(), Arc::clone(x.memory())))
    }

    fn transpose(&'static self, x: &Tensor) -> Result<Tensor> {
        // A band of input rows scatters over the whole output, so a large tensor goes by strips.
        let mut output = self.zeros(Shape::new(x.shape.columns, x.shape.rows), x.kind())?;
        let height = (self.binding_elements / 2 / x.shape.columns).max(1);
        for start in (0..x.shape.rows).step_by(height) {
            let shape = Shape::new(x.shape.columns, height.min(x.shape.rows - start));
            let strip = self.zeros(shape, x.kind())?;
            let bindings = [Binding::fixed(x, start..start + shape.columns), Binding::aligned(&strip)];
            self.launch(kernels::TRANSPOSE, shape, &bindings, &[start, x.shape.columns])?;
            self.copy(&strip, &mut output, Transfer { shape, from: (0, 0), to: (0, start) })?;
        }
        Ok(output)
    }

    fn combine(&'static self, operator: Operator, a: &Tensor, b: &Tensor, spread: Spread) -> Result<Tensor> {
        let output = self.zeros(a.shape, Kind::Values)?;
        let bindings = [Binding::aligned(a), Binding::spread(b, spread), Binding::aligned(&output)];
        let arguments = [spread.block.rows, spread.block.columns, spread.first_row, operator as usize];
        self.launch(kernels::COMBINE, a.shape, &bindings, &arguments)?;
        Ok(output)
    }

    fn map(&'static self, function: Function, x: &Tensor, factor: Option<&Tensor>) -> Result<Tensor> {
        let arguments = [function as usize, factor.is_some().into()];
        self.row_by_row(kernels::MAP, x.shape, &[x, factor.unwrap_or(x)], &arguments)
    }

    fn normalize(
        &'static self,
        x: &Tensor,
        spec: Normalization,
        gradient: Option<&Tensor>,
    ) -> Result<Tensor> {
        let output = self.zeros(x.shape, Kind::Values)?;
        let bindings = [x, gradient.unwrap_or(x), &output].map(Binding::aligned);
        let arguments = [spec.width, spec.epsilon.to_bits() as usize, gradient.is_some().into()];
        let runs = x.shape.in_blocks(Shape::new(1, spec.width));
        self.launch(kernels::NORMALIZE.reading(4 * spec.width), runs, &bindings, &arguments).map(|()| output)
    }

    fn uniform(&'static self, shape: Shape, seed: u32) -> Result<Tensor> {
        self.row_by_row(kernels::UNIFORM, shape, &[], &[seed as usize])
    }

    fn product(&'static self, a: Factor, b: Factor, precision: Precision) -> Result<Tensor> {
        let sum = self.zeros(Shape::new(a.shape().rows, b.shape().columns), Kind::Values)?;
        self.multiply_into(&sum, a, b, precision).map(|()| sum)
    }

    fn add_product(&self, sum: &mut Tensor, a: Factor, b: Factor, precision: Precision) -> Result<()> {
        make_writable(sum)?;
        sum.memory().gpu.multiply_into(sum, a, b, precision)
    }

    fn attend(&'static self, inputs: AttentionInputs) -> Result<Tensor> {
        self.attention(inputs)
    }

    fn attend_backward(&'static self, inputs: AttentionInputs, gradient: &Tensor) -> Result<[Tensor; 3]> {
        self.attention_gradients(inputs, gradient)
    }

    fn rotate(&'static self, x: &Tensor, angles: &Tensor, head_dim: usize, direction: f32) -> Result<Tensor> {
        let arguments = [head_dim, angles.shape.columns / 2, direction.to_bits() as usize];
        self.row_by_row(kernels::ROTATE, x.shape, &[x, angles], &arguments)
    }

    fn gated_delta_rule(&'static self, rule: DeltaRule) -> Result<Tensor> {
        self.delta_rule(rule)
    }

    fn gated_delta_rule_backward(&'static self, rule: DeltaRule, gradient: &Tensor) -> Result<[Tensor; 5]> {
        self.delta_rule_gradients(rule, gradient)
    }

    fn convolve(&'static self, x: &Tensor, taps: &Tensor, direction: Direction) -> Result<Tensor> {
        let output = self.zeros(x.shape, Kind::Values)?;
        let rows = x.shape.rows;
        let reach = taps.shape.rows - 1;
        let neighbours = Binding::rows(x, move |band| match direction {
            Direction::Forward => band.start.saturating_sub(reach)..band.end,
            Direction::Backward => band.start..rows.min(band.end + reach),
        });
        let bindings = [neighbours, Binding::whole(taps.memory()), Binding::aligned(&output)];
        let arguments = [taps.shape.rows, rows, direction as usize];
        self.launch(kernels::CONVOLVE, x.shape, &bindings, &arguments).map(|()| output)
    }

    fn collect_rows(&'static self, x: &Tensor, lists: RowLists) -> Result<Tensor> {
        self.sum_listed_rows(x, lists)
    }

    fn pick(&'static self, x: &Tensor, columns: &Tensor) -> Result<Tensor> {
        self.row_by_row(kernels::PICK, columns.shape, &[x, columns], &[x.shape.columns])
    }

    fn top(&'static self, x: &Tensor, count: usize) -> Result<Tensor> {
        self.best_columns(x, count)
    }

    fn pool(&'static self, x: &Tensor, block: Shape, reducer: Reducer) -> Result<Tensor> {
        if block.columns == 1 {
            return self.pool_along(Axis::Down, x, block.rows, reducer);
        }
        let across = self.pool_along(Axis::Across, x, block.columns, reducer)?;
        if block.rows == 1 { Ok(across) } else { self.pool_along(Axis::Down, &across, block.rows, reducer) }
    }

    fn histogram(&'static self, x: &Tensor, bins: Bins) -> Result<Vec<u32>> {
        let counts = self.allocate(bins.count + 2)?;
        let arguments = [bins.count, bins.low.to_bits() as usize, bins.per_unit().to_bits() as usize];
        self.launch(
            kernels::HISTOGRAM,
            x.shape,
            &[Binding::aligned(x), Binding::whole(&counts)],
            &arguments,
        )?;
        counts.read()
    }

    fn encode(&'static self, x: &Tensor, scaling: &Scaling, grid: &Grid) -> Result<Tensor> {
        let codes = grid.codes.iter().map(|&code| i32::from(code));
        let table: Vec<i32> = grid.boundaries.iter().copied().chain(codes).collect();
        self.code(kernels::ENCODE, x, scaling, bytemuck::cast_slice(&table), Kind::Codes)
    }

    fn decode(&'static self, codes: &Tensor, scaling: &Scaling, table: &[f32]) -> Result<Tensor> {
        self.code(kernels::DECODE, codes, scaling, table, Kind::Values)
    }
}

#[derive(Clone, Copy)]
enum Axis {
    Across,
    Down,
}

impl Gpu {
    /// From little-endian elements of 16 bits.
    pub fn upload_narrow(&'static self, shape: Shape, bytes: &[u8], narrow: Narrow) -> Result<Tensor> {
        let kind = if matches!(narrow, Narrow::Code) { Kind::Codes } else { Kind::Values };
        Ok(tensor(shape, kind, self.widened(bytes, narrow)?))
    }

    /// For kernels whose output row needs only the same row of each input.
    fn row_by_row(
        &'static self,
        kernel: Kernel,
        shape: Shape,
        inputs: &[&Tensor],
        arguments: &[usize],
    ) -> Result<Tensor> {
        let output = self.zeros(shape, Kind::Values)?;
        let bindings: Vec<_> = inputs.iter().copied().chain([&output]).map(Binding::aligned).collect();
        self.launch(kernel, shape, &bindings, arguments).map(|()| output)
    }

    /// Reduces each block of `length` values along an axis to its runs, and those until one is left.
    fn pool_along(&'static self, axis: Axis, x: &Tensor, length: usize, reducer: Reducer) -> Result<Tensor> {
        let Shape { rows, columns } = x.shape;
        let run = match axis {
            Axis::Across => POOL_RUN,
            Axis::Down => (self.binding_elements / 2 / columns).clamp(2, POOL_RUN),
        };
        let runs = length.div_ceil(run);
        let pooled = |extent: usize| extent / length * runs + (extent % length).div_ceil(run);
        let start_of = move |index: usize| rows.min(index / runs * length + index % runs * run);
        let (shape, input) = match axis {
            Axis::Across => (Shape::new(rows, pooled(columns)), Binding::aligned(x)),
            Axis::Down => (
                Shape::new(pooled(rows), columns),
                Binding::rows(x, move |r| start_of(r.start)..start_of(r.end)),
            ),
        };
        let output = self.zeros(shape, Kind::Values)?;
        let arguments = [axis as usize, rows, columns, length, run, reducer as usize];
        self.launch(
            kernels::POOL.reading(2 * run.min(length)),
            shape,
            &[input, Binding::aligned(&output)],
            &arguments,
        )?;
        if runs == 1 { Ok(output) } else { self.pool_along(axis, &output, runs, reducer) }
    }

    fn code(
        &'static self,
        kernel: Kernel,
        x: &Tensor,
        scaling: &Scaling,
        table: &[f32],
        kind: Kind,
    ) -> Result<Tensor> {
        let Scaling { scales, zeros, spread } = *scaling;
        let output = self.zeros(x.shape, kind)?;
        let bindings = [
            Binding::aligned(x),
            Binding::spread(scales, spread),
            Binding::spread(zeros.unwrap_or(scales), spread),
            Binding::whole(&self.constant(table)?),
            Binding::aligned(&output),
        ];
        let arguments = [spread.block.rows, spread.block.columns, spread.first_row, zeros.is_some().into()];
        self.launch(kernel, x.shape, &bindings, &arguments)?;
        Ok(output)
    }
}
