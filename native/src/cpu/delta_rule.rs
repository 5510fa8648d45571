//! The gated delta rule, a value head per task and a chunk of tokens at a time, as in "Gated Delta
//! Networks: Improving Mamba2 with Delta Rule". Unrolled over a chunk that starts from the state S,
//! the recurrence of [`DeltaRule`] is a few matrix products and one triangular solve:
//!
//! ```text
//! Γ[i, j] = the decay after token j up to token i, or 0 if j > i
//! γ[i]    = the decay from the start of the chunk up to token i
//! e[j]    = the decay after token j up to the end of the chunk
//! A = Γ ∘ K Kᵀ below the diagonal,  B = Γ ∘ Q Kᵀ
//!
//! R  = V - γ K S - A U,  U = β R      the residuals and the updates, by forward substitution
//! O  = γ Q S + B U
//! S' = γ[last] S + Kᵀ (e U)
//! ```
//!
//! The way back keeps the state that enters each chunk, and recomputes the rest from it. Every
//! decay is the exponential of its own sum of logarithms, never a ratio or a difference of two
//! running totals, so a token that forgets everything costs its neighbours no precision.

use std::ops::Range;

use faer::{MatMut, MatRef};
use rayon::prelude::*;

use super::{block::Block, math, rows, spares, threads};
use crate::{
    ops::DeltaRule,
    tensor::{Shape, Tensor},
};

const CHUNK: usize = 64;

/// A smaller decay counts as zero. It is far below the precision of f32, and products with it
/// would soon be subnormal, which many CPUs take a hundred times longer over.
const LEAST_LOG_DECAY: f32 = -40.0;

/// One value head's columns of each input.
struct Head<'a> {
    q: MatRef<'a, f32>,
    k: MatRef<'a, f32>,
    v: MatRef<'a, f32>,
    log_decay: MatRef<'a, f32>,
    beta: MatRef<'a, f32>,
}

/// Γ, γ and e.
struct Decays {
    between: Block,
    from_start: Vec<f32>,
    to_end: Vec<f32>,
    whole: f32,
}

/// Some tokens of one head, solved for the state that enters them.
struct Chunk<'a> {
    /// [key_dim, value_dim]
    state: &'a Block,
    /// [tokens, key_dim]
    k: Block,
    beta: Vec<f32>,
    decays: Decays,
    /// [tokens, tokens]. Its diagonal is never read.
    a: Block,
    /// [tokens, value_dim]
    residuals: Block,
    updates: Block,
}

impl Decays {
    fn new(log_decay: &[f32]) -> Self {
        let tokens = log_decay.len();
        let mut between = Block::zeros(tokens, tokens);
        let mut from_start = vec![0.0; tokens];
        rows::vectorized(
            #[inline(always)]
            || {
                let mut since_token = vec![0.0; tokens];
                let mut since_start = 0.0;
                for (i, row) in between.values.chunks_mut(tokens).enumerate() {
                    since_token[..i].iter_mut().for_each(|sum| *sum += log_decay[i]);
                    since_start += log_decay[i];
                    for (place, &sum) in row.iter_mut().zip(&since_token) {
                        *place = decay(sum);
                    }
                    row[i + 1..].fill(0.0);
                    from_start[i] = decay(since_start);
                }
            },
        );
        Self { to_end: between.row(tokens - 1).to_vec(), whole: from_start[tokens - 1], between, from_start }
    }
}

#[inline(always)]
fn decay(log_decay: f32) -> f32 {
    if log_decay < LEAST_LOG_DECAY { 0.0 } else { math::exp(log_decay) }
}

impl Chunk<'_> {
    fn b(&self, q: &Block) -> Block {
        Block::product(q.view(), self.k.transposed()).times(&self.decays.between)
    }

    fn output(&self, q: &Block) -> Block {
        Block::product(q.view(), self.state.view())
            .scale_rows(|i| self.decays.from_start[i])
            .plus_product(self.b(q).view(), self.updates.view())
    }

    /// e U: what is left of each update at the end of the chunk.
    fn lasting_updates(&self) -> Block {
        self.updates.clone().scale_rows(|j| self.decays.to_end[j])
    }

    fn next_state(&self) -> Block {
        let kept = self.state.clone().scale_rows(|_| self.decays.whole);
        kept.plus_product(self.k.transposed(), self.lasting_updates().view())
    }

    /// From the gradients of O and S', those of q, k, v, the log decay and β, and that of S.
    fn backward(&self, q: &Block, d_output: &Block, d_next: &Block) -> ([Block; 5], Block) {
        let Self { state, k, beta, decays, a, residuals, updates } = self;
        let b = self.b(q);

        // dU = e K dS' + Bᵀ dO - Aᵀ dR, where dR = β dU, which is dV too.
        let d_updates = Block::product(k.view(), d_next.view())
            .scale_rows(|j| decays.to_end[j])
            .plus_product(b.transposed(), d_output.view())
            .solve_upper(|j, i| a.row(i)[j] * beta[i]);
        let d_beta = d_updates.row_dots(residuals);
        let dv = d_updates.scale_rows(|i| beta[i]);

        // The gradients of Q S and K S, and what reaches q and k through the two states.
        let d_qs = d_output.clone().scale_rows(|i| decays.from_start[i]);
        let d_ks = dv.clone().scale_rows(|i| -decays.from_start[i]);
        let dq_reading = Block::product(d_qs.view(), state.transposed());
        let dk_reading = Block::product(d_ks.view(), state.transposed());
        let dk_writing = Block::product(self.lasting_updates().view(), d_next.transposed());
        let d_state = (d_next.clone().scale_rows(|_| decays.whole))
            .plus_product(q.transposed(), d_qs.view())
            .plus_product(k.transposed(), d_ks.view());

        let db = Block::product(d_output.view(), updates.transposed());
        let mut da = Block::product(dv.view(), updates.transposed()).scale_rows(|_| -1.0);
        da.values.iter_mut().step_by(k.rows() + 1).for_each(|diagonal| *diagonal = 0.0);

        let d_log_decay = LogDecayGradients {
            between: da.clone().times(a).plus(&b.times(&db)),
            from_start: [q.row_dots(&dq_reading), k.row_dots(&dk_reading)],
            to_end: k.row_dots(&dk_writing),
            whole: decays.whole * state.row_dots(d_next).iter().sum::<f32>(),
        }
        .by_token();

        let d_qk = db.times(&decays.between);
        let d_kk = da.times(&decays.between);
        let dq = dq_reading.plus_product(d_qk.view(), k.view());
        let dk = (dk_reading.plus(&dk_writing))
            .plus_product(d_qk.transposed(), q.view())
            .plus_product(d_kk.view(), k.view())
            .plus_product(d_kk.transposed(), k.view());
        let column = |values| Block { values, columns: 1 };
        ([dq, dk, dv, column(d_log_decay), column(d_beta)], d_state)
    }
}

/// The gradient of the logarithm of each of the [`Decays`].
struct LogDecayGradients {
    between: Block,
    /// Through the queries, and through the keys.
    from_start: [Vec<f32>; 2],
    to_end: Vec<f32>,
    whole: f32,
}

impl LogDecayGradients {
    /// A token collects from every decay that spans it.
    fn by_token(&self) -> Vec<f32> {
        let mut gradients = Vec::new();
        let mut to_end = self.whole;
        for i in 0..self.to_end.len() {
            gradients.push(to_end);
            to_end += self.to_end[i];
            let mut up_to_i = self.from_start[0][i] + self.from_start[1][i];
            for (gradient, between) in gradients.iter_mut().zip(self.between.row(i)) {
                *gradient += up_to_i;
                up_to_i += between;
            }
        }
        gradients
    }
}

impl<'a> Head<'a> {
    fn new(rule: DeltaRule<'a>, index: usize) -> Self {
        let key_head = index / rule.group();
        Self {
            q: rows::head_of(rule.q, key_head, rule.key_dim()),
            k: rows::head_of(rule.k, key_head, rule.key_dim()),
            v: rows::head_of(rule.v, index, rule.value_dim()),
            log_decay: rows::head_of(rule.log_decay, index, 1),
            beta: rows::head_of(rule.beta, index, 1),
        }
    }

    fn chunks(&self) -> impl Iterator<Item = Range<usize>> {
        let tokens = self.q.nrows();
        (0..tokens).step_by(CHUNK).map(move |start| start..tokens.min(start + CHUNK))
    }

    fn zero_state(&self) -> Block {
        Block::zeros(self.k.ncols(), self.v.ncols())
    }

    fn solve<'s>(&self, tokens: &Range<usize>, state: &'s Block) -> Chunk<'s> {
        let [k, v, log_decay, beta] =
            [self.k, self.v, self.log_decay, self.beta].map(|x| Block::from_rows(x, tokens.clone()));
        let beta = beta.values;
        let decays = Decays::new(&log_decay.values);
        let a = Block::product(k.view(), k.transposed()).times(&decays.between);
        let recalled = Block::product(k.view(), state.view()).scale_rows(|i| decays.from_start[i]);
        let residuals = v.minus(&recalled).solve_lower(|i, j| a.row(i)[j] * beta[j]);
        let updates = residuals.clone().scale_rows(|i| beta[i]);
        Chunk { state, k, beta, decays, a, residuals, updates }
    }

    fn forward(&self, mut output: MatMut<f32>) {
        let mut state = self.zero_state();
        for tokens in self.chunks() {
            let chunk = self.solve(&tokens, &state);
            chunk.output(&Block::from_rows(self.q, tokens.clone())).write_to(&mut output, tokens.start);
            state = chunk.next_state();
        }
    }

    fn backward(&self, d_output: MatRef<f32>, mut gradients: [MatMut<f32>; 5]) {
        let mut entering: Vec<(Range<usize>, Block)> = Vec::new();
        for tokens in self.chunks() {
            let state = match entering.last() {
                Some((before, state)) => self.solve(before, state).next_state(),
                None => self.zero_state(),
            };
            entering.push((tokens, state));
        }
        let mut d_state = self.zero_state();
        for (tokens, state) in entering.into_iter().rev() {
            let [q, d_output] = [self.q, d_output].map(|x| Block::from_rows(x, tokens.clone()));
            let own;
            (own, d_state) = self.solve(&tokens, &state).backward(&q, &d_output, &d_state);
            own.iter().zip(&mut gradients).for_each(|(own, all)| own.write_to(all, tokens.start));
        }
    }
}

/// Makes tensors with heads of these widths side by side. `fill` writes all of one head's columns.
fn by_heads<const N: usize>(
    rule: DeltaRule,
    widths: [usize; N],
    fill: impl Fn(usize, [MatMut<f32>; N]) + Sync,
) -> [Tensor; N] {
    let mut outputs = widths.map(|width| {
        let shape = Shape::new(rule.tokens(), rule.value_heads * width);
        Tensor::from_values(shape, spares::take(shape.len()))
    });
    let mut heads_of = outputs.each_mut().map(|output| {
        let Shape { rows, columns } = output.shape;
        let whole = MatMut::from_row_major_slice_mut(output.values_mut(), rows, columns);
        whole.par_col_chunks_mut(columns / rule.value_heads).collect::<Vec<_>>().into_iter()
    });
    let tasks: Vec<_> = (0..rule.value_heads)
        .map(|_| heads_of.each_mut().map(|heads| heads.next().expect("each output has every head")))
        .collect();
    drop(heads_of);
    threads::rouse();
    tasks.into_par_iter().enumerate().with_max_len(1).for_each(|(index, columns)| fill(index, columns));
    outputs
}

/// Adds up the value heads that share a key head.
fn sum_groups(rule: DeltaRule, by_value_head: Tensor) -> Tensor {
    if rule.group() == 1 {
        return by_value_head;
    }
    let width = rule.key_dim();
    let values = rows::build(
        rule.k.shape,
        by_value_head.shape.columns,
        #[inline(always)]
        |(): &mut (), row, output: &mut [f32]| {
            output.fill(0.0);
            let heads = rows::row_of(by_value_head.values(), by_value_head.shape, row).chunks(width);
            for (index, head) in heads.enumerate() {
                let sums = &mut output[index / rule.group() * width..];
                sums.iter_mut().zip(head).for_each(|(sum, value)| *sum += value);
            }
        },
    );
    Tensor::from_values(rule.k.shape, values)
}

pub fn forward(rule: DeltaRule) -> Tensor {
    let [output] =
        by_heads(rule, [rule.value_dim()], |index, [output]| Head::new(rule, index).forward(output));
    output
}

pub fn backward(rule: DeltaRule, gradient: &Tensor) -> [Tensor; 5] {
    let widths = [rule.key_dim(), rule.key_dim(), rule.value_dim(), 1, 1];
    let [dq, dk, dv, d_log_decay, d_beta] = by_heads(rule, widths, |index, gradients| {
        Head::new(rule, index).backward(rows::head_of(gradient, index, rule.value_dim()), gradients);
    });
    [sum_groups(rule, dq), sum_groups(rule, dk), dv, d_log_decay, d_beta]
}
