//! The ops that running a model adds: products, attention, and choosing by index.

use napi::{Error, Result};
use napi_derive::napi;

use super::{Handle, require};
use crate::{
    ops::{Attention, AttentionInputs, Factor, Precision, RowLists},
    tensor::Shape,
};

#[napi(object)]
#[derive(Clone, Copy)]
pub struct Transposes {
    pub a: bool,
    pub b: bool,
}

impl Transposes {
    fn factors<'a>(self, a: &'a Handle, b: &'a Handle) -> Result<(Factor<'a>, Factor<'a>)> {
        let a = Factor { tensor: a.values()?, transposed: self.a };
        let b = Factor { tensor: b.values_beside(a.tensor)?, transposed: self.b };
        require(a.shape().columns == b.shape().rows, "the shapes cannot be multiplied").map(|()| (a, b))
    }
}

#[napi(catch_unwind)]
pub fn product(a: &Handle, b: &Handle, transposes: Transposes, precision: Precision) -> Result<Handle> {
    let (a, b) = transposes.factors(a, b)?;
    Handle::wrap(a.tensor.device().product(a, b, precision))
}

#[napi(catch_unwind)]
pub fn add_product(
    sum: &mut Handle,
    a: &Handle,
    b: &Handle,
    transposes: Transposes,
    precision: Precision,
) -> Result<()> {
    let (a, b) = transposes.factors(a, b)?;
    let fits = sum.values_beside(a.tensor)?.shape == Shape::new(a.shape().rows, b.shape().columns);
    require(fits, "the product does not fit the sum")?;
    a.tensor.device().add_product(sum.any_mut()?, a, b, precision).map_err(Error::from_reason)
}

#[napi(catch_unwind)]
pub fn add_gram(sum: &mut Handle, x: &Handle, precision: Precision) -> Result<()> {
    let x = x.values()?;
    require(
        sum.values_beside(x)?.shape == Shape::new(x.shape.columns, x.shape.columns),
        "the product does not fit the sum",
    )?;
    x.device().add_gram(sum.any_mut()?, x, precision).map_err(Error::from_reason)
}

#[napi(object)]
#[derive(Clone, Copy)]
pub struct AttentionOptions {
    pub head_dim: u32,
    pub scale: f64,
    pub window: Option<u32>,
    pub cap: Option<f64>,
}

impl AttentionOptions {
    fn inputs<'a>(
        self,
        q: &'a Handle,
        k: &'a Handle,
        v: &'a Handle,
        sinks: Option<&'a Handle>,
    ) -> Result<AttentionInputs<'a>> {
        let q = q.values()?;
        let (k, v) = (k.values_beside(q)?, v.values_beside(q)?);
        let head_dim = self.head_dim as usize;
        let window = self.window.map_or(q.shape.rows, |window| q.shape.rows.min(window as usize));
        let fits = k.shape == v.shape
            && k.shape.rows == q.shape.rows
            && k.shape.columns.is_multiple_of(head_dim)
            && q.shape.columns.is_multiple_of(k.shape.columns);
        require(fits && window > 0, "the queries, keys and values do not fit the heads")?;
        let spec =
            Attention { head_dim, window, scale: self.scale as f32, cap: self.cap.map(|cap| cap as f32) };
        let sinks = sinks.map(|sinks| sinks.values_beside(q)).transpose()?;
        let one_for_each_head = Shape::new(1, q.shape.columns / head_dim);
        require(
            sinks.is_none_or(|sinks| sinks.shape == one_for_each_head),
            "the sinks do not fit the heads",
        )?;
        Ok(AttentionInputs { q, k, v, sinks, spec })
    }
}

#[napi(catch_unwind)]
pub fn attend(
    q: &Handle,
    k: &Handle,
    v: &Handle,
    options: AttentionOptions,
    sinks: Option<&Handle>,
) -> Result<Handle> {
    let inputs = options.inputs(q, k, v, sinks)?;
    Handle::wrap(inputs.q.device().attend(inputs))
}

#[napi(catch_unwind)]
pub fn attend_backward(
    q: &Handle,
    k: &Handle,
    v: &Handle,
    options: AttentionOptions,
    gradient: &Handle,
    sinks: Option<&Handle>,
) -> Result<Vec<Handle>> {
    let inputs = options.inputs(q, k, v, sinks)?;
    let gradient = gradient.values_beside(inputs.q)?;
    require(gradient.shape == inputs.q.shape, "the gradient does not fit the queries")?;
    let gradients = inputs.q.device().attend_backward(inputs, gradient).map_err(Error::from_reason)?;
    gradients.into_iter().map(|tensor| Handle::wrap(Ok(tensor))).collect()
}

#[napi(catch_unwind)]
pub fn rotate(x: &Handle, angles: &Handle, head_dim: u32, direction: f64) -> Result<Handle> {
    let (x, head_dim) = (x.values()?, head_dim as usize);
    let angles = angles.values_beside(x)?;
    let Shape { rows, columns } = angles.shape;
    let fits = rows == x.shape.rows && columns.is_multiple_of(2) && columns <= head_dim;
    require(fits && x.shape.columns.is_multiple_of(head_dim), "the angles do not fit the heads")?;
    Handle::wrap(x.device().rotate(x, angles, head_dim, direction as f32))
}

#[napi(catch_unwind)]
pub fn collect_rows(x: &Handle, starts: &[u32], rows: &[u32]) -> Result<Handle> {
    let x = x.values()?;
    let are_lists = starts.len() > 1 && starts.is_sorted() && starts.last() == Some(&(rows.len() as u32));
    require(
        are_lists && rows.iter().all(|&row| (row as usize) < x.shape.rows),
        "a row lies outside the tensor",
    )?;
    Handle::wrap(x.device().collect_rows(x, RowLists { starts, rows }))
}

#[napi(catch_unwind)]
pub fn pick(x: &Handle, columns: &Handle) -> Result<Handle> {
    let x = x.values()?;
    let columns = columns.values_beside(x)?;
    require(columns.shape.rows == x.shape.rows, "each row needs its columns")?;
    Handle::wrap(x.device().pick(x, columns))
}

#[napi(catch_unwind)]
pub fn top(x: &Handle, count: u32) -> Result<Handle> {
    let (x, count) = (x.values()?, count as usize);
    require((1..=x.shape.columns).contains(&count), "the rows are shorter than the count")?;
    Handle::wrap(x.device().top(x, count))
}

/// The kernel of the CPU's large fast products. Without one, they are F32.
#[napi(catch_unwind)]
pub fn fast_kernel() -> Option<&'static str> {
    use crate::cpu::fast::{Terms, kernel_for};
    kernel_for(usize::MAX, Terms::Channels).map(|kernel| kernel.name)
}
