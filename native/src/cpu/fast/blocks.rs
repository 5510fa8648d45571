//! Cutting a product into blocks for the caches and the threads.
//!
//! A slab of the first factor is packed once, by all threads. Each task then owns a block of the output. For
//! each run it packs its own columns of the second factor, which stay in the second cache while the slab's
//! strips pass through the first.

use std::cell::RefCell;

use faer::{Accum, MatMut, MatRef};
use rayon::prelude::*;

use super::{
    Encoding, Kernel, Tile,
    codes::{Bf16, Code, F16, Int16},
    packing::{MOST_LINES, ROW_STRIDE, RUN, prefetch},
};
use crate::cpu::{
    rows::vectorized,
    spares,
    tiles::{pieces, row_of},
};

/// Of a block.
pub const MOST_COLUMNS: usize = MOST_LINES;
/// Blocks start at multiples of these, which every kernel's height and width divide.
const ROW_STEP: usize = 96;
const COLUMN_STEP: usize = 32;
/// Of a slab. The second factor is packed again for each band of this many.
const MOST_ROWS: usize = 22 * ROW_STEP;
/// Of a slab, which should stay in the third cache.
const MOST_WORDS: usize = 1 << 20;
/// With more than one, a thread that is held up leaves some of its share to the others.
const TASKS_PER_THREAD: usize = 3;
const CACHE_LINE_WORDS: usize = 16;

/// Which of the output's elements must be right.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Whole,
    /// The diagonal and what lies below it. Some of the rest is overwritten.
    Lower,
}

thread_local! {
    /// A block's panels, and the sums of one strip of it.
    static SCRATCH: RefCell<Vec<u32>> = RefCell::default();
}

fn aligned(words: &mut [u32]) -> &mut [u32] {
    let skipped = words.as_ptr().align_offset(CACHE_LINE_WORDS * size_of::<u32>());
    &mut words[skipped..]
}

/// Pieces of nearly equal length, which is at most `most` and a multiple of `step`.
fn even_pieces(length: usize, most: usize, step: usize) -> impl Iterator<Item = (usize, usize)> {
    pieces(length, length.div_ceil(length.div_ceil(most)).next_multiple_of(step))
}

/// Each factor has its rows or its columns in one piece, and the output has its rows so. None is empty.
pub fn multiply(
    kernel: &Kernel,
    mut output: MatMut<f32>,
    part: Part,
    accumulate: Accum,
    a: MatRef<f32>,
    b: MatRef<f32>,
) {
    let runs: Vec<_> = even_pieces(a.ncols(), RUN, 32).collect();
    for (top, height) in even_pieces(a.nrows(), MOST_ROWS, ROW_STEP) {
        let width = if part == Part::Lower { top + height } else { b.ncols() };
        let lines = height.next_multiple_of(ROW_STEP);
        let runs_at_once = (MOST_WORDS / (lines * ROW_STRIDE)).clamp(1, runs.len());
        // Few lengths, so that a spare buffer usually fits.
        let length = (runs_at_once * lines * ROW_STRIDE + CACHE_LINE_WORDS).next_power_of_two();
        let mut buffer = spares::take::<f32>(length);
        let mut scales = vec![0.0; runs_at_once * lines];
        for runs in runs.chunks(runs_at_once) {
            let words =
                &mut aligned(bytemuck::cast_slice_mut(&mut buffer))[..runs.len() * lines * ROW_STRIDE];
            pack_slab(kernel, a.subrows(top, height), runs, words, &mut scales);
            let slab = Slab { kernel, part, accumulate, b, runs, top, lines, words, scales: &scales };
            let blocks = cut(output.as_mut().submatrix_mut(top, 0, height, width));
            blocks.into_par_iter().with_max_len(1).for_each(|block| slab.add_to(block));
        }
        spares::give(buffer);
    }
}

fn pack_slab(
    kernel: &Kernel,
    a: MatRef<f32>,
    runs: &[(usize, usize)],
    words: &mut [u32],
    scales: &mut [f32],
) {
    let groups = a.nrows().div_ceil(ROW_STEP);
    let tasks = words.par_chunks_mut(ROW_STEP * ROW_STRIDE).zip(scales.par_chunks_mut(ROW_STEP));
    tasks.enumerate().for_each(|(task, (words, scales))| {
        let (first, depth) = runs[task / groups];
        let top = task % groups * ROW_STEP;
        kernel.pack_rows(a.submatrix(top, first, ROW_STEP.min(a.nrows() - top), depth), words, scales);
    });
}

struct Block<'a> {
    output: MatMut<'a, f32>,
    /// Within the slab.
    top: usize,
    left: usize,
}

/// Cuts across columns, and across rows only if that leaves threads idle, since such blocks pack the same columns.
fn cut(mut output: MatMut<f32>) -> Vec<Block> {
    let (rows, columns) = output.shape();
    let threads = rayon::current_num_threads();
    let wanted = if threads == 1 { 1 } else { TASKS_PER_THREAD * threads };
    let across = columns.div_ceil(MOST_COLUMNS).max(wanted).next_multiple_of(threads);
    let width = columns.div_ceil(across).next_multiple_of(COLUMN_STEP).max(2 * COLUMN_STEP);
    let height = rows.div_ceil(wanted.div_ceil(columns.div_ceil(width))).next_multiple_of(ROW_STEP);
    let mut blocks = Vec::new();
    for (left, width) in pieces(columns, width) {
        let mut rest;
        (rest, output) = output.split_at_col_mut(width);
        for (top, height) in pieces(rows, height) {
            let own;
            (own, rest) = rest.split_at_row_mut(height);
            blocks.push(Block { output: own, top, left });
        }
    }
    blocks
}

/// Some runs of a band of the first factor's rows, packed, and what they are multiplied by.
struct Slab<'a> {
    kernel: &'a Kernel,
    part: Part,
    accumulate: Accum,
    b: MatRef<'a, f32>,
    /// The first term and the length of each.
    runs: &'a [(usize, usize)],
    top: usize,
    /// The packed rows of each run, padding included.
    lines: usize,
    words: &'a [u32],
    scales: &'a [f32],
}

impl Slab<'_> {
    fn add_to(&self, mut block: Block) {
        let kernel = self.kernel;
        let (rows, columns) = block.output.shape();
        SCRATCH.with_borrow_mut(|scratch| {
            scratch.resize((RUN / 2 + kernel.height) * MOST_COLUMNS + CACHE_LINE_WORDS, 0);
            let (panels, sums) = aligned(scratch).split_at_mut(RUN / 2 * MOST_COLUMNS);
            let mut column_scales = [0.0; MOST_COLUMNS];
            // SAFETY: only an available kernel is handed out.
            unsafe { (kernel.begin)() };
            for (run, &(first, depth)) in self.runs.iter().enumerate() {
                kernel.pack_columns(
                    self.b.submatrix(first, block.left, depth, columns),
                    panels,
                    &mut column_scales,
                );
                let store = store_for(kernel.encoding, first > 0 || self.accumulate == Accum::Add);
                for (top, height) in pieces(rows, kernel.height) {
                    let width = match self.part {
                        Part::Whole => columns,
                        Part::Lower => {
                            (self.top + block.top + top + height).saturating_sub(block.left).min(columns)
                        }
                    };
                    if width > 0 {
                        let line = run * self.lines + block.top + top;
                        let output = block.output.as_mut().submatrix_mut(top, 0, height, width);
                        self.sum_strip(line, panels, kernel.pairs(depth), sums, output.as_ref());
                        store(output, sums, &self.scales[line..], &column_scales);
                    }
                }
            }
            // SAFETY: as above.
            unsafe { (kernel.end)() };
        });
    }

    /// Meanwhile it fetches the strip's `output` and the next strip, a little with each tile.
    fn sum_strip(&self, line: usize, panels: &[u32], pairs: usize, sums: &mut [u32], output: MatRef<f32>) {
        let kernel = self.kernel;
        let (strip, later) = self.words[line * ROW_STRIDE..].split_at(kernel.height * ROW_STRIDE);
        let tiles = output.ncols().div_ceil(kernel.width);
        let mut next_rows = later.chunks(ROW_STRIDE).take(kernel.height);
        let rows_per_tile = kernel.height.div_ceil(tiles);
        for ((left, width), panel) in
            pieces(output.ncols(), kernel.width).zip(panels.chunks(pairs * kernel.width))
        {
            for row in next_rows.by_ref().take(rows_per_tile) {
                prefetch(&row[..pairs]);
            }
            (0..output.nrows()).for_each(|row| prefetch(&row_of(output, row)[left..left + width]));
            // SAFETY: only an available kernel is handed out, and it has begun.
            unsafe { (kernel.sum)(Tile { strip, panel, sums: &mut sums[left..] }) };
        }
    }
}

/// Scales a strip's sums, and puts them in the output or adds them to it.
type Store = fn(output: MatMut<f32>, sums: &[u32], row_scales: &[f32], column_scales: &[f32]);

fn store_for(encoding: Encoding, adds: bool) -> Store {
    match (encoding, adds) {
        (Encoding::Int16, true) => store::<Int16, true>,
        (Encoding::Int16, false) => store::<Int16, false>,
        (Encoding::Bf16, true) => store::<Bf16, true>,
        (Encoding::Bf16, false) => store::<Bf16, false>,
        (Encoding::F16, true) => store::<F16, true>,
        (Encoding::F16, false) => store::<F16, false>,
    }
}

fn store<C: Code, const ADDS: bool>(
    mut output: MatMut<f32>,
    sums: &[u32],
    row_scales: &[f32],
    column_scales: &[f32],
) {
    vectorized(
        #[inline(always)]
        || {
            for ((row, sums), &row_scale) in
                (0..output.nrows()).zip(sums.chunks(MOST_COLUMNS)).zip(row_scales)
            {
                let place =
                    output.as_mut().row_mut(row).try_as_row_major_mut().expect("its rows are in one piece");
                for ((place, &sum), &column_scale) in
                    place.as_slice_mut().iter_mut().zip(sums).zip(column_scales)
                {
                    let value = C::decode(sum, row_scale, column_scale);
                    *place = if ADDS { *place + value } else { value };
                }
            }
        },
    );
}
