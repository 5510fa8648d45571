//! Choosing rows and columns by index.

use super::{Gpu, kernels, launch::Binding};
use crate::{
    ops::{Device, Result, RowLists},
    tensor::{Kind, Shape, Tensor},
};

impl Gpu {
    /// Any row may be wanted anywhere, so each strip of `x` that fits a binding takes a pass.
    pub(super) fn sum_listed_rows(&'static self, x: &Tensor, lists: RowLists) -> Result<Tensor> {
        let output = self.zeros(Shape::new(lists.starts.len() - 1, x.shape.columns), Kind::Values)?;
        let indices = self.constant(&[lists.starts, lists.rows].concat())?;
        let height = (self.binding_elements / 2 / x.shape.columns).max(1);
        for start in (0..x.shape.rows).step_by(height) {
            let strip = start..x.shape.rows.min(start + height);
            let arguments = [strip.start, strip.end, lists.starts.len()];
            let bindings = [Binding::fixed(x, strip), Binding::whole(&indices), Binding::aligned(&output)];
            self.launch(kernels::COLLECT, output.shape, &bindings, &arguments)?;
        }
        Ok(output)
    }

    /// A tournament: each run of a row keeps its best, until one run is left.
    pub(super) fn best_columns(&'static self, x: &Tensor, count: usize) -> Result<Tensor> {
        let (run, Shape { rows, columns }) = (64.max(4 * count), x.shape);
        let survivors =
            self.zeros(Shape::new(rows, columns / run * count + count.min(columns % run)), Kind::Values)?;
        let bindings = [Binding::aligned(x), Binding::aligned(&survivors)];
        self.launch(kernels::TOP.reading(run), x.shape, &bindings, &[run, count, survivors.shape.columns])?;
        if columns <= run {
            return Ok(survivors);
        }
        self.pick(&survivors, &self.best_columns(&self.pick(x, &survivors)?, count)?)
    }
}
