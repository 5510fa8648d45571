//! Causal attention, a band of queries at a time. A band's scores have a row per query and head.

use std::ops::Range;

use super::{
    Gpu, kernels,
    launch::{Binding, Kernel},
};
use crate::{
    ops::{AttentionInputs, Device, Operator, Reducer, Result, Spread},
    tensor::{Kind, Shape, Tensor},
};

const MOST_QUERIES: usize = 256;

struct Band<'a> {
    gpu: &'static Gpu,
    inputs: AttentionInputs<'a>,
    queries: Range<usize>,
    keys: Range<usize>,
}

/// What `attention_dots.wgsl` makes of a dot product.
#[derive(Clone, Copy)]
enum Dots {
    Plain,
    Scores,
    /// The derivative of the score by the dot product.
    Slopes,
}

impl Gpu {
    fn bands<'a>(&'static self, inputs: AttentionInputs<'a>) -> impl Iterator<Item = Band<'a>> {
        let Shape { rows: tokens, columns } = inputs.q.shape;
        let per_query = columns.max(columns / inputs.spec.head_dim * tokens);
        let height = (self.binding_elements / 2 / per_query).clamp(1, MOST_QUERIES);
        (0..tokens).step_by(height).map(move |start| {
            let queries = start..tokens.min(start + height);
            Band { gpu: self, inputs, keys: inputs.spec.keys_seen_by(queries.clone()), queries }
        })
    }

    pub(super) fn attention(&'static self, inputs: AttentionInputs) -> Result<Tensor> {
        let output = self.zeros(inputs.q.shape, Kind::Values)?;
        for band in self.bands(inputs) {
            band.mix_keys(&band.weights()?, inputs.v, &output)?;
        }
        Ok(output)
    }

    pub(super) fn attention_gradients(
        &'static self,
        inputs: AttentionInputs,
        gradient: &Tensor,
    ) -> Result<[Tensor; 3]> {
        let AttentionInputs { q, k, v, .. } = inputs;
        let zeros_like = |x: &Tensor| self.zeros(x.shape, Kind::Values);
        let (dq, dk, dv) = (zeros_like(q)?, zeros_like(k)?, zeros_like(v)?);
        for band in self.bands(inputs) {
            let times = |a: &Tensor, b: &Tensor| self.combine(Operator::Multiply, a, b, Spread::over(1));
            let (weights, pulled) = (band.weights()?, band.dots(gradient, v, Dots::Plain)?);
            let centred = band.less_sums(&pulled, &times(&pulled, &weights)?)?;
            let by_dots = times(&times(&centred, &weights)?, &band.dots(q, k, Dots::Slopes)?)?;
            band.mix_keys(&by_dots, k, &dq)?;
            band.mix_queries(&by_dots, q, &dk)?;
            band.mix_queries(&weights, gradient, &dv)?;
        }
        Ok([dq, dk, dv])
    }
}

impl Band<'_> {
    fn weights(&self) -> Result<Tensor> {
        let scores = self.dots(self.inputs.q, self.inputs.k, Dots::Scores)?;
        let rows = Shape::new(scores.shape.rows, 1);
        // The kernel has a binding for sinks even if it reads none.
        let sinks = Binding::fixed(self.inputs.sinks.unwrap_or(self.inputs.q), 0..1);
        self.gpu.launch(
            kernels::SOFTMAX.reading(4 * self.keys.len()),
            rows,
            &[Binding::aligned(&scores), sinks],
            &[self.keys.len(), self.inputs.sinks.map_or(0, |sinks| sinks.shape.columns)],
        )?;
        Ok(scores)
    }

    /// `x`, less the sum of each row of `y`.
    fn less_sums(&self, x: &Tensor, y: &Tensor) -> Result<Tensor> {
        let row = Spread::over(self.keys.len());
        self.gpu.combine(Operator::Subtract, x, &self.gpu.pool(y, row.block, Reducer::Sum)?, row)
    }

    fn dots(&self, like_q: &Tensor, like_k: &Tensor, kind: Dots) -> Result<Tensor> {
        let heads = like_q.shape.columns / self.inputs.spec.head_dim;
        let output = self.gpu.zeros(Shape::new(self.queries.len() * heads, self.keys.len()), Kind::Values)?;
        let bindings = [self.at_queries(like_q), self.at_keys(like_k), Binding::aligned(&output)];
        let kernel = kernels::ATTENTION_DOTS.reading(self.inputs.spec.head_dim);
        self.launch(kernel, output.shape, &bindings, kind)?;
        Ok(output)
    }

    /// Writes each query's weighted sum over keys.
    fn mix_keys(&self, weights: &Tensor, like_k: &Tensor, output: &Tensor) -> Result<()> {
        let bindings = [Binding::whole(weights.memory()), self.at_keys(like_k), self.at_queries(output)];
        self.launch(
            kernels::ATTENTION_KEYS.reading(self.keys.len()),
            Shape::new(self.queries.len(), output.shape.columns),
            &bindings,
            Dots::Plain,
        )
    }

    /// Adds each key's weighted sum over queries.
    fn mix_queries(&self, weights: &Tensor, like_q: &Tensor, output: &Tensor) -> Result<()> {
        let group = like_q.shape.columns / output.shape.columns;
        let bindings = [Binding::whole(weights.memory()), self.at_queries(like_q), self.at_keys(output)];
        self.launch(
            kernels::ATTENTION_QUERIES.reading(self.queries.len() * group),
            Shape::new(self.keys.len(), output.shape.columns),
            &bindings,
            Dots::Plain,
        )
    }

    fn at_queries(&self, x: &Tensor) -> Binding {
        Binding::fixed(x, self.queries.clone())
    }

    fn at_keys(&self, x: &Tensor) -> Binding {
        Binding::fixed(x, self.keys.clone())
    }

    fn launch(&self, kernel: Kernel, work: Shape, bindings: &[Binding], kind: Dots) -> Result<()> {
        let AttentionInputs { q, k, spec, .. } = self.inputs;
        let arguments = [
            [self.queries.start, self.queries.len()],
            [self.keys.start, self.keys.len()],
            [q.shape.columns / spec.head_dim, k.shape.columns / spec.head_dim],
            [spec.head_dim, spec.window],
            [spec.scale, spec.cap.unwrap_or(0.0)].map(|value| value.to_bits() as usize),
            [kind as usize, 0],
        ];
        self.gpu.launch(kernel, work, bindings, arguments.as_flattened())
    }
}
