//! The op set: everything a device must be able to do.

use std::{borrow::Cow, ops::Range};

use napi_derive::napi;

use crate::tensor::{Elements, Kind, Shape, Tensor};

pub type Result<T> = std::result::Result<T, String>;

/// The shaders switch on these in declaration order.
#[napi(string_enum = "camelCase")]
#[derive(Clone, Copy)]
pub enum Reducer {
    Min,
    Max,
    /// The first value of the largest magnitude. NaN outranks infinity, so neither gets lost.
    Extreme,
    /// The root of the sum of squares. Unlike the sum itself, it cannot leave the range of f32.
    Norm,
    First,
    Sum,
    LogSumExp,
}

/// The shaders switch on these in declaration order.
#[napi(string_enum = "camelCase")]
#[derive(Clone, Copy)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Min,
    Max,
    /// `a`, moved away from zero until its magnitude is at least `b`.
    AtLeast,
    /// `a` if it is finite, else `b`.
    FiniteOr,
    /// One or zero.
    Equal,
}

/// The shaders switch on these in declaration order. A slope is a derivative.
#[napi(string_enum = "camelCase", js_name = "ElementFunction")]
#[derive(Clone, Copy)]
pub enum Function {
    Abs,
    Square,
    Sqrt,
    Exp,
    Log,
    /// Turns uniform noise into Gumbel noise.
    Gumbel,
    Tanh,
    TanhSlope,
    Relu,
    ReluSlope,
    Silu,
    SiluSlope,
    Gelu,
    GeluSlope,
    GeluTanh,
    GeluTanhSlope,
    Sigmoid,
    SigmoidSlope,
    Softplus,
    SoftplusSlope,
}

/// How a small tensor is laid over a large one: each of its values covers one block.
#[derive(Clone, Copy)]
pub struct Spread {
    pub block: Shape,
    /// The large tensor may be a band that starts at this row of the blocked matrix.
    pub first_row: usize,
}

impl Spread {
    /// Each value covers this many columns of one row.
    pub fn over(columns: usize) -> Self {
        Self { block: Shape::new(1, columns), first_row: 0 }
    }

    /// The rows of the small tensor that cover these rows of the large one.
    pub fn rows_over(self, rows: Range<usize>) -> Range<usize> {
        let (start, end) = (self.first_row + rows.start, self.first_row + rows.end);
        start / self.block.rows..end.div_ceil(self.block.rows)
    }
}

/// weight = (element - zero) * scale, with one scale and zero point per block.
pub struct Scaling<'a> {
    pub scales: &'a Tensor,
    pub zeros: Option<&'a Tensor>,
    pub spread: Spread,
}

/// A rounding rule. A value takes `codes[i]`, where i counts the boundaries at or below it.
pub struct Grid<'a> {
    /// Ascending, as [`rank`]s.
    pub boundaries: &'a [i32],
    pub codes: &'a [u16],
}

/// An integer that sorts as the float does, with -0 below +0. Comparing ranks is exact on every
/// device, where comparing floats depends on how subnormals are treated.
#[inline(always)]
pub fn rank(value: f32) -> i32 {
    let bits = value.to_bits() as i32;
    bits ^ ((bits >> 31) & i32::MAX)
}

/// Ranking is its own inverse.
#[inline(always)]
pub fn unrank(ranked: i32) -> f32 {
    f32::from_bits(rank(f32::from_bits(ranked as u32)) as u32)
}

/// Equal bins from `low` to `high`. Finite values beyond them fall into the end bins.
#[derive(Clone, Copy)]
pub struct Bins {
    pub low: f32,
    pub high: f32,
    pub count: usize,
}

impl Bins {
    pub fn per_unit(self) -> f32 {
        self.count as f32 / (self.high - self.low)
    }
}

/// A rectangle of `shape`, taken at `from` and put at `to`. Both are (row, column).
#[derive(Clone, Copy)]
pub struct Transfer {
    pub shape: Shape,
    pub from: (usize, usize),
    pub to: (usize, usize),
}

#[derive(Clone, Copy)]
pub struct Normalization {
    /// The length of a run. It divides the width.
    pub width: usize,
    pub epsilon: f32,
}

/// How exactly a matrix product must be computed.
#[napi(string_enum = "lowercase")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Precision {
    /// The factors may be rounded to 16 bits. Long sums keep 32, and tiny factors must not vanish.
    Fast,
    F32,
}

/// One side of a matrix product.
#[derive(Clone, Copy)]
pub struct Factor<'a> {
    pub tensor: &'a Tensor,
    pub transposed: bool,
}

impl Factor<'_> {
    pub fn shape(self) -> Shape {
        let Shape { rows, columns } = self.tensor.shape;
        if self.transposed { Shape::new(columns, rows) } else { Shape::new(rows, columns) }
    }
}

#[derive(Clone, Copy)]
pub struct Attention {
    pub head_dim: usize,
    pub scale: f32,
    /// How many keys a query sees, its own included.
    pub window: usize,
    /// Scores are squashed by tanh to lie within this.
    pub cap: Option<f32>,
}

impl Attention {
    pub fn keys_seen_by(self, queries: Range<usize>) -> Range<usize> {
        (queries.start + 1).saturating_sub(self.window)..queries.end
    }
}

/// One sequence: a row per token, with heads side by side. Query heads share keys in equal groups.
#[derive(Clone, Copy)]
pub struct AttentionInputs<'a> {
    pub q: &'a Tensor,
    pub k: &'a Tensor,
    pub v: &'a Tensor,
    /// A row with a score for each query head. It takes a share of the softmax, and has no value.
    pub sinks: Option<&'a Tensor>,
    pub spec: Attention,
}

/// The gated delta rule over one sequence: a row per token, with heads side by side. Each value head
/// has a state S of `key_dim` by `value_dim`, zero at first, and a token does this:
///
/// ```text
/// S *= exp(log_decay);  S += k (beta (v - Sᵀ k))ᵀ;  output = Sᵀ q
/// ```
#[derive(Clone, Copy)]
pub struct DeltaRule<'a> {
    pub q: &'a Tensor,
    pub k: &'a Tensor,
    pub v: &'a Tensor,
    /// These two have a column for each value head.
    pub log_decay: &'a Tensor,
    pub beta: &'a Tensor,
    pub key_heads: usize,
    pub value_heads: usize,
}

impl DeltaRule<'_> {
    pub fn tokens(self) -> usize {
        self.q.shape.rows
    }

    pub fn key_dim(self) -> usize {
        self.k.shape.columns / self.key_heads
    }

    pub fn value_dim(self) -> usize {
        self.v.shape.columns / self.value_heads
    }

    /// How many neighbouring value heads share a key head.
    pub fn group(self) -> usize {
        self.value_heads / self.key_heads
    }
}

/// The shaders switch on these in declaration order.
#[napi(string_enum = "camelCase")]
#[derive(Clone, Copy)]
pub enum Direction {
    /// A row reads those before it.
    Forward,
    /// A row reads those after it, which carries a gradient back.
    Backward,
}

/// List i is `rows[starts[i]..starts[i + 1]]`.
#[derive(Clone, Copy)]
pub struct RowLists<'a> {
    pub starts: &'a [u32],
    pub rows: &'a [u32],
}

pub trait Device: Sync {
    fn zeros(&'static self, shape: Shape, kind: Kind) -> Result<Tensor>;
    fn upload(&'static self, shape: Shape, elements: Elements) -> Result<Tensor>;
    fn download<'a>(&self, x: &'a Tensor) -> Result<Cow<'a, Elements>>;

    fn copy(&self, source: &Tensor, target: &mut Tensor, transfer: Transfer) -> Result<()>;
    fn slice(&'static self, x: &Tensor, corner: (usize, usize), shape: Shape) -> Result<Tensor> {
        let mut slice = self.zeros(shape, x.kind())?;
        self.copy(x, &mut slice, Transfer { shape, from: corner, to: (0, 0) }).map(|()| slice)
    }
    /// The same elements in the same order, as another shape.
    fn reshape(&'static self, x: &Tensor, shape: Shape) -> Result<Tensor>;
    fn transpose(&'static self, x: &Tensor) -> Result<Tensor>;
    fn combine(&'static self, operator: Operator, a: &Tensor, b: &Tensor, spread: Spread) -> Result<Tensor>;

    /// Times `factor`, which has the same shape.
    fn map(&'static self, function: Function, x: &Tensor, factor: Option<&Tensor>) -> Result<Tensor>;

    /// Divides each run by its RMS. Given the gradient at that result, it gives the one at `x`.
    fn normalize(&'static self, x: &Tensor, spec: Normalization, gradient: Option<&Tensor>)
    -> Result<Tensor>;
    /// Noise on (0, 1), the same on every device.
    fn uniform(&'static self, shape: Shape, seed: u32) -> Result<Tensor>;

    fn product(&'static self, a: Factor, b: Factor, precision: Precision) -> Result<Tensor>;
    fn add_product(&self, sum: &mut Tensor, a: Factor, b: Factor, precision: Precision) -> Result<()>;
    /// Adds xᵀ x to a symmetric sum.
    fn add_gram(&self, sum: &mut Tensor, x: &Tensor, precision: Precision) -> Result<()> {
        let [a, b] = [true, false].map(|transposed| Factor { tensor: x, transposed });
        self.add_product(sum, a, b, precision)
    }
    fn attend(&'static self, inputs: AttentionInputs) -> Result<Tensor>;
    /// The gradients of q, k and v.
    fn attend_backward(&'static self, inputs: AttentionInputs, gradient: &Tensor) -> Result<[Tensor; 3]>;
    /// Turns column i of each head with column i + n, by a row of `angles`: n cosines, then n sines.
    fn rotate(&'static self, x: &Tensor, angles: &Tensor, head_dim: usize, direction: f32) -> Result<Tensor>;

    fn gated_delta_rule(&'static self, rule: DeltaRule) -> Result<Tensor>;
    /// The gradients of q, k, v, the log decay and beta.
    fn gated_delta_rule_backward(&'static self, rule: DeltaRule, gradient: &Tensor) -> Result<[Tensor; 5]>;
    /// Convolves each column with that column of `taps`, whose last row weighs the row itself.
    fn convolve(&'static self, x: &Tensor, taps: &Tensor, direction: Direction) -> Result<Tensor>;

    /// A row for each list: the sum of the rows that it names. Gathering and scattering are both this.
    fn collect_rows(&'static self, x: &Tensor, lists: RowLists) -> Result<Tensor>;
    /// From each row of `x`, the values at that row's `columns`.
    fn pick(&'static self, x: &Tensor, columns: &Tensor) -> Result<Tensor>;
    /// The columns of each row's largest values, largest first, and of equals the leftmost first.
    fn top(&'static self, x: &Tensor, count: usize) -> Result<Tensor>;

    /// One value per block: scale statistics, error sums and heatmap tiles are all this.
    fn pool(&'static self, x: &Tensor, block: Shape, reducer: Reducer) -> Result<Tensor>;
    /// The count of each bin, then of NaNs, then of infinities.
    fn histogram(&'static self, x: &Tensor, bins: Bins) -> Result<Vec<u32>>;

    fn encode(&'static self, x: &Tensor, scaling: &Scaling, grid: &Grid) -> Result<Tensor>;
    /// A code past the end of the table takes its last value.
    fn decode(&'static self, codes: &Tensor, scaling: &Scaling, table: &[f32]) -> Result<Tensor>;
}
