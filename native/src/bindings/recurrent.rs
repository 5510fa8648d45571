//! The ops of recurrent mixers: the gated delta rule, and the short convolution ahead of it.

use napi::{Error, Result};
use napi_derive::napi;

use super::{Handle, require};
use crate::{
    ops::{DeltaRule, Direction},
    tensor::Shape,
};

#[napi(object)]
#[derive(Clone, Copy)]
pub struct DeltaHeads {
    pub key_heads: u32,
    pub value_heads: u32,
}

impl DeltaHeads {
    fn rule<'a>(self, inputs: &[&'a Handle]) -> Result<DeltaRule<'a>> {
        let &[q, k, v, log_decay, beta] = inputs else {
            return Err(Error::from_reason("the delta rule has five inputs"));
        };
        let q = q.values()?;
        let rule = DeltaRule {
            q,
            k: k.values_beside(q)?,
            v: v.values_beside(q)?,
            log_decay: log_decay.values_beside(q)?,
            beta: beta.values_beside(q)?,
            key_heads: self.key_heads as usize,
            value_heads: self.value_heads as usize,
        };
        let fits = rule.k.shape == q.shape
            && rule.v.shape.rows == q.shape.rows
            && q.shape.columns.is_multiple_of(rule.key_heads)
            && rule.v.shape.columns.is_multiple_of(rule.value_heads);
        require(fits, "the queries, keys and values do not fit the heads")?;
        require(
            rule.value_heads.is_multiple_of(rule.key_heads),
            "the value heads do not share the key heads in equal groups",
        )?;
        let gates = Shape::new(rule.tokens(), rule.value_heads);
        require(
            rule.log_decay.shape == gates && rule.beta.shape == gates,
            "each token needs a decay and a beta for each value head",
        )?;
        Ok(rule)
    }
}

/// The inputs are q, k, v, the log decay and beta.
#[napi(catch_unwind)]
pub fn gated_delta_rule(inputs: Vec<&Handle>, heads: DeltaHeads) -> Result<Handle> {
    let rule = heads.rule(&inputs)?;
    Handle::wrap(rule.q.device().gated_delta_rule(rule))
}

#[napi(catch_unwind)]
pub fn gated_delta_rule_backward(
    inputs: Vec<&Handle>,
    heads: DeltaHeads,
    gradient: &Handle,
) -> Result<Vec<Handle>> {
    let rule = heads.rule(&inputs)?;
    let gradient = gradient.values_beside(rule.v)?;
    require(gradient.shape == rule.v.shape, "the gradient does not fit the values")?;
    let gradients = rule.q.device().gated_delta_rule_backward(rule, gradient).map_err(Error::from_reason)?;
    gradients.into_iter().map(|tensor| Handle::wrap(Ok(tensor))).collect()
}

#[napi(catch_unwind)]
pub fn convolve(x: &Handle, taps: &Handle, direction: Direction) -> Result<Handle> {
    let x = x.values()?;
    let taps = taps.values_beside(x)?;
    require(taps.shape.columns == x.shape.columns, "each channel needs its taps")?;
    Handle::wrap(x.device().convolve(x, taps, direction))
}
