//! The gated delta rule, a span of tokens at a time. A span is as long as bindings and loops allow.
//!
//! Each column of a head's state evolves on its own, so one dispatch scans a span token by token,
//! with a few columns in each workgroup's memory. The gradient of the state obeys a recurrence of
//! the same form, and the same kernel scans it backwards.
//!
//! The gradients of q, k and the decays sum over all columns, so they come from the chunked form
//! that `cpu/delta_rule.rs` states, whose names the shaders use. The way back keeps the state that
//! enters each span. For one span at a time, the two scans then leave the state and its gradient at
//! each chunk's boundaries, and all of its chunks are worked at once.

use std::ops::Range;

use super::{
    Gpu, gpu_error, kernels,
    launch::{Binding, Kernel},
};
use crate::{
    ops::{DeltaRule, Device, Result},
    tensor::{Kind, Shape, Tensor},
};

const CHUNK: usize = 32;
/// The longest span. Drivers cut long loops short.
const MOST_TOKENS: usize = 512;
/// The columns of the state that one workgroup holds, and their most rows, as in `delta_scan.wgsl`.
const SCAN_COLUMNS: usize = 8;
const MOST_KEY_DIM: usize = 256;
/// The shaders pass terms to each other as vec4f.
const TERMS: usize = 4;

/// What `delta_scan.wgsl` writes for each token.
#[derive(Clone, Copy)]
enum Scan {
    Outputs,
    Residuals,
    /// It runs from the last token to the first.
    UpdateGradients,
}

struct Span<'a> {
    gpu: &'static Gpu,
    rule: DeltaRule<'a>,
    tokens: Range<usize>,
}

/// What the way back holds of one span. Every span uses the same buffers.
struct Scratch {
    /// [chunks, value_heads * key_dim * value_dim]: S as it enters each chunk, and dS' as it leaves.
    states: Tensor,
    d_states: Tensor,
    /// [tokens, value_heads * value_dim]: R and dU.
    residuals: Tensor,
    d_updates: Tensor,
    /// [tokens, value_heads * CHUNK * TERMS]
    pair_terms: Tensor,
    /// [tokens, value_heads * key_dim * TERMS]
    state_terms: Tensor,
}

fn state_shape(rule: DeltaRule) -> Shape {
    Shape::new(rule.value_heads * rule.key_dim(), rule.value_dim())
}

fn whole(x: &Tensor) -> Binding {
    Binding::whole(x.memory())
}

impl Gpu {
    fn spans<'a>(&'static self, rule: DeltaRule<'a>) -> Result<Vec<Span<'a>>> {
        let key_dim = rule.key_dim();
        if key_dim > MOST_KEY_DIM {
            return Err(gpu_error(&format!(
                "takes key heads of up to {MOST_KEY_DIM} dimensions in the delta rule, and these have {key_dim}"
            )));
        }
        let per_token = (rule.value_heads * key_dim.max(CHUNK) * TERMS)
            .max(rule.v.shape.columns)
            .max(state_shape(rule).len().div_ceil(CHUNK));
        let length = (self.binding_elements / 2 / per_token).clamp(1, MOST_TOKENS);
        let span = |start: usize| Span { gpu: self, rule, tokens: start..rule.tokens().min(start + length) };
        Ok((0..rule.tokens()).step_by(length).map(span).collect())
    }

    pub(super) fn delta_rule(&'static self, rule: DeltaRule) -> Result<Tensor> {
        let output = self.zeros(rule.v.shape, Kind::Values)?;
        let state = self.zeros(state_shape(rule), Kind::Values)?;
        let no_boundaries = self.zeros(Shape::new(1, 1), Kind::Values)?;
        for span in self.spans(rule)? {
            span.scan(Scan::Outputs, rule.v, &state, &no_boundaries, span.rows(&output))?;
        }
        Ok(output)
    }

    pub(super) fn delta_rule_gradients(
        &'static self,
        rule: DeltaRule,
        gradient: &Tensor,
    ) -> Result<[Tensor; 5]> {
        let zeros = |shape: Shape| self.zeros(shape, Kind::Values);
        let spans = self.spans(rule)?;
        let longest = spans[0].tokens.len();
        let by_chunk = Shape::new(longest.div_ceil(CHUNK), state_shape(rule).len());
        let by_token = |per_head: usize| zeros(Shape::new(longest, rule.value_heads * per_head));
        let scratch = Scratch {
            states: zeros(by_chunk)?,
            d_states: zeros(by_chunk)?,
            residuals: by_token(rule.value_dim())?,
            d_updates: by_token(rule.value_dim())?,
            pair_terms: by_token(CHUNK * TERMS)?,
            state_terms: by_token(rule.key_dim() * TERMS)?,
        };

        let mut entering = vec![zeros(state_shape(rule))?];
        for (index, span) in spans[..spans.len() - 1].iter().enumerate() {
            let state = self.slice(&entering[index], (0, 0), state_shape(rule))?;
            span.recompute(&state, &scratch)?;
            entering.push(state);
        }

        let gradients = [
            zeros(rule.q.shape)?,
            zeros(rule.k.shape)?,
            zeros(rule.v.shape)?,
            zeros(rule.log_decay.shape)?,
            zeros(rule.beta.shape)?,
        ];
        let d_state = zeros(state_shape(rule))?;
        for (span, state) in spans.iter().zip(&entering).rev() {
            span.recompute(state, &scratch)?;
            span.scan(
                Scan::UpdateGradients,
                gradient,
                &d_state,
                &scratch.d_states,
                whole(&scratch.d_updates),
            )?;
            span.write_gradients(gradient, &scratch, &gradients)?;
        }
        Ok(gradients)
    }
}

impl Span<'_> {
    /// Carries `state` across the span, in place.
    fn scan(
        &self,
        scan: Scan,
        like_v: &Tensor,
        state: &Tensor,
        boundaries: &Tensor,
        output: Binding,
    ) -> Result<()> {
        let rule = self.rule;
        let mut bindings =
            Vec::from([rule.q, rule.k, like_v, rule.log_decay, rule.beta].map(|x| self.rows(x)));
        bindings.extend([whole(state), whole(boundaries), output]);
        let work = Shape::new(rule.value_heads, rule.value_dim().div_ceil(SCAN_COLUMNS));
        let arguments = [&self.arguments()[..], &[scan as usize]].concat();
        let reads = self.tokens.len() * rule.key_dim() * SCAN_COLUMNS;
        self.gpu.launch(kernels::DELTA_SCAN.reading(reads), work, &bindings, &arguments)
    }

    fn recompute(&self, state: &Tensor, scratch: &Scratch) -> Result<()> {
        self.scan(Scan::Residuals, self.rule.v, state, &scratch.states, whole(&scratch.residuals))
    }

    fn write_gradients(&self, d_output: &Tensor, scratch: &Scratch, gradients: &[Tensor; 5]) -> Result<()> {
        let DeltaRule { q, k, log_decay, beta, value_heads, .. } = self.rule;
        let Scratch { states, d_states, residuals, d_updates, pair_terms, state_terms } = scratch;
        let [dq, dk, dv, d_log_decay, d_beta] = gradients;
        self.by_token(
            kernels::DELTA_PAIRS,
            value_heads * CHUNK,
            &[q, k, log_decay, beta, d_output],
            &[residuals, d_updates, pair_terms],
        )?;
        self.by_token(
            kernels::DELTA_STATES,
            value_heads * self.rule.key_dim(),
            &[log_decay, beta, d_output],
            &[residuals, d_updates, states, d_states, state_terms],
        )?;
        let terms = [pair_terms, state_terms];
        self.by_token(kernels::DELTA_KEYS, k.shape.columns, &[q, k, dq, dk], &terms)?;
        self.by_token(kernels::DELTA_DECAYS, value_heads, &[q, k, d_log_decay], &terms)?;
        self.by_token(kernels::DELTA_VALUES, value_heads, &[beta, dv, d_beta], &[residuals, d_updates])
    }

    /// Launches `columns` invocations a token. The tensors of the whole sequence are bound first.
    fn by_token(
        &self,
        kernel: Kernel,
        columns: usize,
        sequence: &[&Tensor],
        scratch: &[&Tensor],
    ) -> Result<()> {
        let bindings: Vec<_> =
            sequence.iter().map(|x| self.rows(x)).chain(scratch.iter().map(|x| whole(x))).collect();
        let kernel = kernel.reading(2 * (self.rule.key_dim() + self.rule.value_dim()));
        self.gpu.launch(kernel, Shape::new(self.tokens.len(), columns), &bindings, &self.arguments())
    }

    fn rows(&self, x: &Tensor) -> Binding {
        Binding::fixed(x, self.tokens.clone())
    }

    /// As `delta.wgsl` names them.
    fn arguments(&self) -> [usize; 7] {
        let Self { rule, tokens, .. } = self;
        [
            tokens.start,
            tokens.len(),
            rule.key_heads,
            rule.value_heads,
            rule.key_dim(),
            rule.value_dim(),
            CHUNK,
        ]
    }
}
