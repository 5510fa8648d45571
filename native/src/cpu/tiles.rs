//! A matrix product on one thread, a tile of registers at a time. With a transposed first factor,
//! as in Hessians and gradients, it is faster than faer's.

use std::{cell::RefCell, hint::black_box, time::Instant};

use faer::{Accum, MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::{rows::dispatch, transposition::transpose_into};

/// A tile is this many rows by this many vectors, which fills the 16 registers of AVX2 or the 32 of NEON. Its shape
/// does not change the order of any sum, so both give the same bits.
const HEIGHT: usize = 6;
const VECTORS: usize = if cfg!(target_arch = "aarch64") { 4 } else { 2 };
/// The most terms summed before a tile is stored. A strip of `a` then stays in the first cache.
const DEPTH: usize = 384;
/// The columns of `b` that are packed at once, to stay in the second.
const WIDTH: usize = 96;
/// The rows of a transposed `a` that are packed at once.
const BAND: usize = 64 * HEIGHT;
const CACHE_LINE: usize = 64;

thread_local! {
    static PACKED: RefCell<(Vec<[f32; HEIGHT]>, Vec<f32>)> = RefCell::default();
}

/// Each factor has its rows or its columns in one piece, and the output has its rows so.
pub fn multiply(output: MatMut<f32>, accumulate: Accum, a: MatRef<f32>, b: MatRef<f32>) {
    PACKED.with_borrow_mut(|(strips, panels)| {
        panels.resize(DEPTH * WIDTH + CACHE_LINE, 0.0);
        let aligned = panels.as_ptr().align_offset(CACHE_LINE);
        dispatch(Product { output, accumulate, a, b, strips, panels: &mut panels[aligned..] });
    });
}

struct Product<'a> {
    output: MatMut<'a, f32>,
    accumulate: Accum,
    a: MatRef<'a, f32>,
    b: MatRef<'a, f32>,
    strips: &'a mut Vec<[f32; HEIGHT]>,
    panels: &'a mut [f32],
}

#[inline(always)]
pub fn row_of(x: MatRef<'_, f32>, row: usize) -> &[f32] {
    x.row(row).try_as_row_major().expect("its rows are in one piece").as_slice()
}

#[inline(always)]
fn is_row_major(x: MatRef<f32>) -> bool {
    x.col_stride() == 1
}

/// The start and the length of each piece.
#[inline(always)]
pub fn pieces(length: usize, most: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..length).step_by(most).map(move |start| (start, most.min(length - start)))
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let (rows, terms, columns) = (self.a.nrows(), self.a.ncols(), self.b.ncols());
        let is_packed = !is_row_major(self.a);
        for (top, height) in pieces(rows, if is_packed { BAND } else { rows }) {
            for (first, depth) in pieces(terms, terms.div_ceil(terms.div_ceil(DEPTH).max(1)).max(1)) {
                let a = self.a.submatrix(top, first, height, depth);
                if is_packed {
                    pack_strips(a, self.strips);
                }
                for (left, width) in pieces(columns, WIDTH) {
                    pack_panels::<S>(self.b.submatrix(first, left, depth, width), self.panels);
                    let output = self.output.as_mut().submatrix_mut(top, left, height, width);
                    let adds = first > 0 || self.accumulate == Accum::Add;
                    fill(simd, output, adds, a, is_packed.then_some(self.strips), self.panels);
                }
            }
        }
    }
}

const fn tile_width<S: Simd>() -> usize {
    VECTORS * size_of::<S::f32s>() / size_of::<f32>()
}

/// For each strip of rows, its values term by term.
#[inline(always)]
fn pack_strips(a: MatRef<f32>, strips: &mut Vec<[f32; HEIGHT]>) {
    let depth = a.ncols();
    strips.resize(strips.len().max(a.nrows().div_ceil(HEIGHT) * depth), [0.0; HEIGHT]);
    for term in 0..depth {
        let (whole, rest) = row_of(a.transpose(), term).as_chunks();
        for (place, values) in strips[term..].iter_mut().step_by(depth).zip(whole) {
            *place = *values;
        }
        if !rest.is_empty() {
            strips[whole.len() * depth + term][..rest.len()].copy_from_slice(rest);
        }
    }
}

/// For each tile's columns, their values term by term. What lies past the last column is never stored.
#[inline(always)]
fn pack_panels<S: Simd>(b: MatRef<f32>, panels: &mut [f32]) {
    let (depth, full) = (b.nrows(), tile_width::<S>());
    for ((left, width), panel) in pieces(b.ncols(), full).zip(panels.chunks_mut(depth * full)) {
        let own = b.subcols(left, width);
        if is_row_major(b) {
            for (term, place) in panel.chunks_exact_mut(full).enumerate() {
                match row_of(own, term) {
                    values if width == full => place.copy_from_slice(&values[..full]),
                    values => place[..width].copy_from_slice(values),
                }
            }
        } else {
            let place = MatMut::from_row_major_slice_mut(panel, depth, full).subcols_mut(0, width);
            transpose_into(place, own.transpose());
        }
    }
}

#[inline(always)]
fn fill<S: Simd>(
    simd: S,
    mut output: MatMut<f32>,
    adds: bool,
    a: MatRef<f32>,
    strips: Option<&[[f32; HEIGHT]]>,
    panels: &[f32],
) {
    let (depth, full) = (a.ncols(), tile_width::<S>());
    for (strip, (top, height)) in pieces(a.nrows(), HEIGHT).enumerate() {
        let own = match strips {
            Some(strips) => Strip::Packed(&strips[strip * depth..]),
            None => Strip::Rows(std::array::from_fn(|row| row_of(a, top + row.min(height - 1)))),
        };
        for ((left, width), panel) in pieces(output.ncols(), full).zip(panels.chunks(depth * full)) {
            let panel = &S::as_simd_f32s(panel).0.as_chunks().0[..depth];
            let sums = tile(simd, panel, own);
            for (row, sums) in sums.iter().enumerate().take(height) {
                let place = output.as_mut().row_mut(top + row).subcols_mut(left, width);
                let place = place.try_as_row_major_mut().expect("its rows are in one piece").as_slice_mut();
                store(simd, place, sums, adds);
            }
        }
    }
}

/// The rows of `a` that one tile needs.
#[derive(Clone, Copy)]
enum Strip<'a> {
    Rows([&'a [f32]; HEIGHT]),
    Packed(&'a [[f32; HEIGHT]]),
}

type Tile<S> = [[<S as Simd>::f32s; VECTORS]; HEIGHT];

/// It is a function apart so that its loop has every register to itself.
#[inline(never)]
fn tile<S: Simd>(simd: S, panel: &[[S::f32s; VECTORS]], strip: Strip) -> Tile<S> {
    struct Sum<'a, S: Simd>(S, &'a [[S::f32s; VECTORS]], Strip<'a>);
    impl<S: Simd> WithSimd for Sum<'_, S> {
        type Output = Tile<S>;

        #[inline(always)]
        fn with_simd<Same: Simd>(self, _: Same) -> Tile<S> {
            let Sum(simd, panel, strip) = self;
            let (mut sums, depth) = ([[simd.splat_f32s(0.0); VECTORS]; HEIGHT], panel.len());
            match strip {
                Strip::Packed(strip) => {
                    for (&factors, &vectors) in strip.iter().zip(panel) {
                        add_term(simd, &mut sums, factors, vectors);
                    }
                }
                Strip::Rows([a, b, c, d, e, f]) => {
                    // Cut to one length, they need no bounds checks.
                    let [a, b, c, d, e, f] =
                        [&a[..depth], &b[..depth], &c[..depth], &d[..depth], &e[..depth], &f[..depth]];
                    for (i, &vectors) in panel.iter().enumerate() {
                        add_term(simd, &mut sums, [a[i], b[i], c[i], d[i], e[i], f[i]], vectors);
                    }
                }
            }
            sums
        }
    }
    simd.vectorize(Sum(simd, panel, strip))
}

#[inline(always)]
fn add_term<S: Simd>(simd: S, sums: &mut Tile<S>, factors: [f32; HEIGHT], vectors: [S::f32s; VECTORS]) {
    for (sums, factor) in sums.iter_mut().zip(factors) {
        let factor = simd.splat_f32s(in_a_lane(factor));
        for (sum, vector) in sums.iter_mut().zip(vectors) {
            *sum = simd.mul_add_e_f32s(factor, vector, *sum);
        }
    }
}

/// NEON multiplies by one lane of a register. If the compiler sees the load, it fills all lanes with `ld1r`, which
/// takes a turn of a vector unit from the multiplications.
#[inline(always)]
fn in_a_lane(factor: f32) -> f32 {
    #[cfg(target_arch = "aarch64")]
    // SAFETY: there is no instruction.
    let factor = unsafe {
        let same;
        std::arch::asm!("// {:s}", inlateout(vreg) factor => same, options(pure, nomem, nostack, preserves_flags));
        same
    };
    factor
}

#[inline(always)]
fn store<S: Simd>(simd: S, place: &mut [f32], sums: &[S::f32s; VECTORS], adds: bool) {
    if place.len() == tile_width::<S>() {
        for (place, &sum) in S::as_mut_simd_f32s(place).0.iter_mut().zip(sums) {
            *place = if adds { simd.add_f32s(*place, sum) } else { sum };
        }
        return;
    }
    for (place, &sum) in place.iter_mut().zip(bytemuck::cast_slice::<_, f32>(sums)) {
        *place = if adds { *place + sum } else { sum };
    }
}

/// Of this thread, on a tile that never leaves its registers.
pub fn peak_flops() -> f64 {
    const TERMS: usize = 1 << 24;
    struct Probe;
    impl WithSimd for Probe {
        type Output = f64;

        #[inline(always)]
        fn with_simd<S: Simd>(self, simd: S) -> f64 {
            let (half, started) = (black_box(simd.splat_f32s(0.5)), Instant::now());
            let mut sums = black_box([half; VECTORS * HEIGHT]);
            for _ in 0..TERMS {
                sums.iter_mut().for_each(|sum| *sum = simd.mul_add_e_f32s(half, half, *sum));
            }
            black_box(sums.into_iter().reduce(|a, b| simd.add_f32s(a, b)));
            (2 * TERMS * HEIGHT * tile_width::<S>()) as f64 / started.elapsed().as_secs_f64()
        }
    }
    dispatch(Probe)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cpu::math;

    #[test]
    fn every_layout_and_edge_matches_plain_sums() {
        let numbers = |count: usize| (0..count).map(|i| (i * 7 % 11) as f32 - 5.0).collect::<Vec<_>>();
        for (rows, terms, columns) in
            [(1, 1, 1), (7, 1, 17), (5, 390, 1), (1, 9, 33), (BAND + 7, DEPTH + 3, WIDTH + 5)]
        {
            let (a, b) = (numbers(rows * terms), numbers(terms * columns + 1));
            for layout in 0..8 {
                let view = |values, rows, columns, is_transposed| match is_transposed {
                    true => MatRef::from_column_major_slice(values, rows, columns),
                    false => MatRef::from_row_major_slice(values, rows, columns),
                };
                let (a, b) = (
                    view(&a[..], rows, terms, layout & 1 > 0),
                    view(&b[1..], terms, columns, layout & 2 > 0),
                );
                let (accumulate, start) =
                    if layout & 4 > 0 { (Accum::Add, 3.0) } else { (Accum::Replace, 0.0) };
                let mut output = vec![3.0; rows * columns];
                multiply(MatMut::from_row_major_slice_mut(&mut output, rows, columns), accumulate, a, b);
                for (place, &value) in output.iter().enumerate() {
                    let sum: f32 =
                        (0..terms).map(|term| a[(place / columns, term)] * b[(term, place % columns)]).sum();
                    assert_eq!(value, start + sum, "{rows} × {terms} × {columns} in layout {layout}");
                }
            }
        }
    }

    /// So the result has the same bits with AVX2, AVX-512 and NEON.
    #[test]
    fn each_sum_is_fused_and_in_order() {
        #[cfg(target_arch = "x86_64")]
        if pulp::x86::V3::try_new().is_none() {
            return;
        }
        let (rows, terms, columns) = (HEIGHT + 1, DEPTH, 37);
        let noise = |count, seed| (0..count as u32).map(|i| math::uniform(seed, i) - 0.5).collect::<Vec<_>>();
        let (a, b) = (noise(rows * terms, 1), noise(terms * columns, 2));
        let b = MatRef::from_row_major_slice(&b, terms, columns);
        for a in
            [MatRef::from_row_major_slice(&a, rows, terms), MatRef::from_column_major_slice(&a, rows, terms)]
        {
            let mut output = vec![0.0; rows * columns];
            multiply(MatMut::from_row_major_slice_mut(&mut output, rows, columns), Accum::Replace, a, b);
            for (place, &value) in output.iter().enumerate() {
                let add = |sum, term| a[(place / columns, term)].mul_add(b[(term, place % columns)], sum);
                assert_eq!(value, (0..terms).fold(0.0, add));
            }
        }
    }
}
