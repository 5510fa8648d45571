//! Row-by-row execution, which gives every CPU kernel its threads and its SIMD.

use faer::MatRef;
use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::{
    spares::{self, Spare},
    threads,
};
use crate::{
    ops::Spread,
    tensor::{Shape, Tensor},
};

/// Below this many elements, waking another thread costs more than it saves.
const TASK_ELEMENTS: usize = 1 << 15;

/// Builds a matrix by calling `fill(scratch, row, output)` for each row, in parallel.
///
/// `fill` must be `#[inline(always)]`, to be [`vectorized`]. `cost` is the number of elements one call reads.
pub fn build<T, Scratch>(
    shape: Shape,
    cost: usize,
    fill: impl Fn(&mut Scratch, usize, &mut [T]) + Sync,
) -> Vec<T>
where
    T: Spare,
    Scratch: Default,
{
    let mut output = spares::take(shape.len());
    threads::rouse();
    let rows_per_task = TASK_ELEMENTS.div_ceil(cost.max(1));
    output.par_chunks_mut(rows_per_task * shape.columns).enumerate().for_each(|(task, rows)| {
        let mut scratch = Scratch::default();
        vectorized(
            #[inline(always)]
            || {
                for (offset, row) in rows.chunks_mut(shape.columns).enumerate() {
                    fill(&mut scratch, task * rows_per_task + offset, row);
                }
            },
        );
    });
    output
}

/// Runs `work`, which must be `#[inline(always)]`, on the widest instruction set this CPU has.
pub fn vectorized(work: impl FnMut()) {
    // pulp takes closures too, but calls them through a shim that is compiled for the baseline.
    struct Inlined<Work>(Work);

    impl<Work: FnMut()> WithSimd for Inlined<Work> {
        type Output = ();

        #[inline(always)]
        fn with_simd<S: Simd>(mut self, _: S) {
            (self.0)();
        }
    }

    dispatch(Inlined(work));
}

/// Calls `work` with the widest instruction set this CPU has.
#[inline(always)]
pub fn dispatch<Work: WithSimd>(work: Work) -> Work::Output {
    // pulp would compile every kernel a second time, for an arm64 without NEON.
    #[cfg(target_arch = "aarch64")]
    return Simd::vectorize(pulp::aarch64::Neon::try_new().expect("every arm64 processor has NEON"), work);
    #[cfg(not(target_arch = "aarch64"))]
    pulp::Arch::new().dispatch(work)
}

/// Calls `work(length)`, which must be `#[inline(always)]`. The usual lengths of a block become
/// constants in it: setting up a loop of unknown length costs more than running one so short.
#[inline(always)]
pub fn unrolled(length: usize, work: impl FnOnce(usize)) {
    match length {
        16 => work(16),
        32 => work(32),
        _ => work(length),
    }
}

#[inline(always)]
pub fn row_of<T>(elements: &[T], shape: Shape, row: usize) -> &[T] {
    &elements[shape.span(row..row + 1)]
}

/// The columns of one head, where heads of this width lie side by side.
pub fn head_of(x: &Tensor, head: usize, width: usize) -> MatRef<'_, f32> {
    MatRef::from_row_major_slice(x.values(), x.shape.rows, x.shape.columns).subcols(head * width, width)
}

/// Widens one value per block to one per column, so that kernels are plain loops over a row.
#[derive(Default)]
pub struct Widener {
    widened: Vec<f32>,
    source_row: Option<usize>,
}

impl Widener {
    #[inline(always)]
    pub fn row<'a>(
        &'a mut self,
        blocks: &'a Tensor,
        spread: Spread,
        row: usize,
        columns: usize,
    ) -> &'a [f32] {
        let source_row = spread.rows_over(row..row + 1).start;
        let source = row_of(blocks.values(), blocks.shape, source_row);
        if spread.block.columns == 1 {
            return source;
        }
        if self.source_row.replace(source_row) != Some(source_row) {
            let length = spread.block.columns.min(columns);
            self.widened.resize(columns.next_multiple_of(length), 0.0);
            unrolled(
                length,
                #[inline(always)]
                |length| {
                    for (block, &value) in self.widened.chunks_exact_mut(length).zip(source) {
                        block.fill(value);
                    }
                },
            );
        }
        &self.widened[..columns]
    }
}
